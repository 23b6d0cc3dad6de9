"""From a unit's influence to its leave-one-out move, which is longer by its leverage."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from penel._linalg import gram, independent_columns, inverse_root
from penel._typing import Array
from penel.equations._clusters import Clusters

#: Beyond this many cells in the units' p x p leverages, there are so many units that the first
#: term of the series for (I - leverage)^-1 is enough.
MOST_LEVERAGE_CELLS = 20_000_000
#: A unit whose leverage is this near one alone determines some direction, in which it then has
#: no residual and so no move that could be measured.
LEAST_REMAINDER = 1e-4
#: The share of a column's sum of squares that rounding alone can leave.
_RANK_TOL = 1e-13


def with_leverage(influence: Array, columns: Iterable[Array]) -> Array:
    """Solve (I - L_i) move_i = influence_i, given column j of every L_i as (units, p)."""
    units, p = influence.shape
    remainder = np.tile(np.eye(p), (units, 1, 1))
    for j, column in enumerate(columns):
        remainder[:, :, j] -= column
    if not (p and np.isfinite(remainder).all()):
        return np.full(influence.shape, np.nan)
    regular = np.abs(np.linalg.det(remainder)) > LEAST_REMAINDER
    moves = np.empty((units, p, 1))
    moves[regular] = np.linalg.solve(remainder[regular], influence[regular, :, None])
    for i in np.flatnonzero(~regular):
        moves[i, :, 0] = _solve_where_determined(remainder[i], influence[i])
    return moves[:, :, 0]


def _solve_where_determined(matrix: Array, right: Array) -> Array:
    """Eigenvalues, unlike singular values, do not depend on the parameters' units."""
    if np.abs(np.linalg.eigvals(matrix)).min() > LEAST_REMAINDER:
        return np.linalg.solve(matrix, right)
    return right


def with_rank_one_leverage(
    influence: Array, left: Array, right: Array, absorbed: Array | None = None
) -> Array:
    """The same where L_i is ``outer(left[i], right[i])``, by the Sherman-Morrison formula.

    ``absorbed`` is each unit's leverage on effects that were swept out.
    """
    if absorbed is not None:
        share = np.maximum(1 - absorbed, LEAST_REMAINDER)[:, None]
        influence, left = influence / share, left / share
    remainder = 1 - np.einsum("ij,ij->i", left, right)
    remainder[np.abs(remainder) < LEAST_REMAINDER] = np.inf
    return influence + left * (np.einsum("ij,ij->i", right, influence) / remainder)[:, None]


def leverages(x: Array, freq: Array) -> Array:
    """The hat values of least squares on x and a constant; zero for a row that is not counted."""
    centred = x - freq @ x / freq.sum()
    white = centred @ inverse_root(gram(centred, centred, freq)).T
    return ((white**2).sum(axis=1) + 1 / freq.sum()) * (freq > 0)


def determined_by_one_unit(x: Array, units: Clusters, strata: Clusters) -> Array:
    """Columns that have no variation of their own, within the strata, once some unit is gone.

    A level with one unit is such a column, whatever its coding and even as the reference.
    """
    within = _within(x, strata)
    cross = within.T @ within
    leverage = ((within @ inverse_root(cross).T) ** 2).sum(axis=1) + 1 / strata.sizes[strata.codes]
    lone, varied = np.zeros(x.shape[1], dtype=bool), independent_columns(cross, _RANK_TOL)
    # A unit that determines a direction has leverages that add up to one or more.
    for unit in np.flatnonzero(units.sum(leverage) > 1 - LEAST_REMAINDER):
        others = units.codes != unit
        codes = np.unique(strata.codes[others], return_inverse=True)[1]
        rest = _within(x[others], Clusters(codes))
        rest[:, (rest**2).sum(axis=0) < _RANK_TOL * cross.diagonal()] = 0.0
        lone |= varied & ~independent_columns(rest.T @ rest, _RANK_TOL)
    return np.flatnonzero(lone)


def _within(x: Array, strata: Clusters) -> Array:
    return x - (strata.sum(x) / strata.sizes[:, None])[strata.codes]
