"""Sums over very many rows, taken in blocks so that no temporary is as long as the data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from penel._typing import Array
from penel.equations._base import Equations, Expansion, Scores

_Method = TypeVar("_Method", bound=Callable[..., Any])
#: A dozen vectors of this many rows stay in cache.
_BLOCK_ROWS = 32_768


def blocks_of(rows: int, columns: int) -> list[slice]:
    """One block, unless the rows are many, and more than the columns."""
    if rows <= max(_BLOCK_ROWS, columns):
        return [slice(None)]
    return [slice(first, first + _BLOCK_ROWS) for first in range(0, rows, _BLOCK_ROWS)]


def summed_in_blocks(method: _Method) -> _Method:
    """For a sum over the units. Arguments with one value for each are cut along with them."""

    @functools.wraps(method)
    def summed(self: Equations, *arguments: Any) -> Any:
        blocks, units = self.blocks(), self.freq.shape
        if len(blocks) == 1:
            return method(self, *arguments)
        parts = [
            method(self.take(rows), *(a[rows] if np.shape(a) == units else a for a in arguments))
            for rows in blocks
        ]
        if isinstance(parts[0], tuple):
            return tuple(map(sum, zip(*parts, strict=True)))
        return sum(parts)

    return cast(_Method, summed)


def expansion_in_blocks(equations: Scores, beta: Array) -> Expansion:
    """The sum of the blocks' expansions, which keeps nothing of their rows."""

    def parts() -> Iterator[Expansion]:
        return (cast(Scores, equations.take(rows)).expand(beta) for rows in equations.blocks())

    def information(columns: Array) -> tuple[Array, Array]:
        observed, safe = np.sum([part.information(columns) for part in parts()], axis=0)
        return observed, observed if np.array_equal(observed, safe) else safe

    deviance, score = 0.0, np.zeros(equations.n_equations)
    for part in parts():
        deviance, score = deviance + part.deviance, score + part.score
    return Expansion(deviance, score, information)
