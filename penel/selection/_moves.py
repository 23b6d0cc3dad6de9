"""Predict, from one fitted support, every support a drop, an add or a swap away."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from penel._linalg import solve_symmetric
from penel._typing import Array, Support
from penel.solvers._layout import Layout
from penel.solvers._newton import Subspace
from penel.solvers._objectives import Point


class Moves(NamedTuple):
    """Terms dropped and added (-1 for none), the objective's change, and the squared distance."""

    dropped: Array
    added: Array
    change: Array
    distance: Array

    def apply(self, support: Support, k: int) -> Support:
        """The support after move ``k``."""
        return tuple(sorted({*support, int(self.added[k])} - {int(self.dropped[k]), -1}))


def sweep(hess: Array, grad: Array, beta: Array, kept: Array) -> tuple[Array, Array]:
    """A quadratic's matrix and slope, swept on the ``kept`` columns (Goodnight 1979).

    Adding or dropping some columns changes the minimum by ``-pull @ inv(swept) @ pull / 2`` there.
    """
    inverse = solve_symmetric(hess[kept][:, kept], np.eye(len(kept)))
    loading = inverse @ hess[kept]
    swept = hess - hess[:, kept] @ loading
    swept[kept], swept[:, kept] = loading, loading.T
    swept[np.ix_(kept, kept)] = -inverse
    pull = grad - grad[kept] @ loading
    pull[kept] = inverse @ grad[kept] - beta[kept]
    return swept, pull


def neighbours(layout: Layout, point: Point, support: Support) -> Moves:
    """The quadratic model's forecast for each move."""
    hess = Subspace(np.arange(len(point.beta))).curvature(point)
    swept, pull = sweep(hess, point.grad, point.beta, layout.columns(support))

    def change(columns: Array) -> Array:
        block, v = swept[columns[:, :, None], columns[:, None, :]], pull[columns]
        if columns.shape[1] == 1:
            return -(v[:, 0] ** 2) / block[:, 0, 0] / 2
        try:
            return -(v * np.linalg.solve(block, v[:, :, None])[:, :, 0]).sum(axis=1) / 2
        except np.linalg.LinAlgError:
            return np.full(len(columns), np.inf)

    inside = np.zeros(layout.n_terms, dtype=bool)
    inside[list(support)] = True
    parts, outside = [], list(by_width(layout, np.flatnonzero(~inside)))
    for terms, columns in outside:
        gain = change(columns)
        parts.append((np.full(len(terms), -1), terms, gain, -2 * gain))
    for terms, columns in by_width(layout, np.flatnonzero(inside)):
        loss = change(columns)
        parts.append((terms, np.full(len(terms), -1), loss, 2 * loss))
        for others, theirs in outside:
            a, b = np.divmod(np.arange(len(terms) * len(others)), len(others))
            net = change(np.hstack([columns[a], theirs[b]]))
            parts.append((terms[a], others[b], net, 4 * loss[a] - 2 * net))
    dropped, added, changes, distance = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Moves(dropped, added, np.where(np.isfinite(changes), changes, np.inf), np.abs(distance))


def by_width(layout: Layout, terms: Array) -> Iterator[tuple[Array, Array]]:
    """Terms of one width at a time, with their columns as a matrix."""
    widths = layout.widths[terms]
    for width in set(widths.tolist()):
        alike = terms[widths == width]
        yield alike, np.array([layout.members[term] for term in alike])
