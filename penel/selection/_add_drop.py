"""Predict, from one fitted support, every support a drop, an add or a swap away."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from penel._linalg import solve_symmetric
from penel._terms import Terms
from penel._typing import Array, Support
from penel.solvers._newton import Subspace
from penel.solvers._point import Point


class Steps(NamedTuple):
    """Terms dropped and added (-1 for none), the objective's change, and the squared distance."""

    dropped: Array
    added: Array
    change: Array
    distance: Array

    def apply(self, support: Support, k: int) -> Support:
        """The support after step ``k``."""
        return tuple(sorted({*support, int(self.added[k])} - {int(self.dropped[k]), -1}))


def sweep(hess: Array, grad: Array, beta: Array, kept: Array) -> tuple[Array, Array]:
    """A quadratic's matrix and slope, swept on the ``kept`` columns (Goodnight 1979).

    With b the swept slope in some columns and S their block of the swept matrix, adding or dropping
    them changes the minimum by -b'S^-1 b / 2.
    """
    inverse = solve_symmetric(hess[kept][:, kept], np.eye(len(kept)))
    loading = inverse @ hess[kept]
    swept = hess - hess[:, kept] @ loading
    swept[kept], swept[:, kept] = loading, loading.T
    swept[np.ix_(kept, kept)] = -inverse
    linear_term = grad - grad[kept] @ loading
    linear_term[kept] = inverse @ grad[kept] - beta[kept]
    return swept, linear_term


def neighbours(terms: Terms, point: Point, support: Support) -> Steps:
    """The quadratic model's forecast for each step."""
    hess = Subspace(np.arange(len(point.beta))).curvature(point)
    swept, linear_term = sweep(hess, point.grad, point.beta, terms.columns(support))

    def change(columns: Array) -> Array:
        block, v = swept[columns[:, :, None], columns[:, None, :]], linear_term[columns]
        if columns.shape[1] == 1:
            return -(v[:, 0] ** 2) / block[:, 0, 0] / 2
        try:
            return -(v * np.linalg.solve(block, v[:, :, None])[:, :, 0]).sum(axis=1) / 2
        except np.linalg.LinAlgError:
            return np.full(len(columns), np.inf)

    inside = np.zeros(len(terms), dtype=bool)
    inside[list(support)] = True
    parts, outside = [], list(by_width(terms, np.flatnonzero(~inside)))
    for chosen, columns in outside:
        gain = change(columns)
        parts.append((np.full(len(chosen), -1), chosen, gain, -2 * gain))
    for chosen, columns in by_width(terms, np.flatnonzero(inside)):
        loss = change(columns)
        parts.append((chosen, np.full(len(chosen), -1), loss, 2 * loss))
        for others, theirs in outside:
            a, b = np.divmod(np.arange(len(chosen) * len(others)), len(others))
            net = change(np.hstack([columns[a], theirs[b]]))
            parts.append((chosen[a], others[b], net, 4 * loss[a] - 2 * net))
    dropped, added, changes, distance = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Steps(dropped, added, np.where(np.isfinite(changes), changes, np.inf), np.abs(distance))


def by_width(terms: Terms, among: Array) -> Iterator[tuple[Array, Array]]:
    """Terms of one width at a time, with their columns as a matrix."""
    widths = terms.widths[among]
    for width in set(widths.tolist()):
        alike = among[widths == width]
        yield alike, np.array([terms.members[term] for term in alike])
