"""Sums over very many rows, taken in blocks so that no temporary is as long as the data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from penel import _limits
from penel._typing import Array
from penel.equations._base import Equations, Expansion, Scores

_Method = TypeVar("_Method", bound=Callable[..., Any])


def blocks_of(equations: Equations) -> list[Any]:
    """Slices for ``take``: one, unless the rows are separable, many, and more than the columns."""
    rows, size = len(equations.freq), _limits.BLOCK_ROWS
    is_long = rows > max(size, equations.n_params, equations.n_equations)
    if not (is_long and equations.traits.separable):
        return [slice(None)]
    return [slice(first, first + size) for first in range(0, rows, size)]


def summed_in_blocks(method: _Method) -> _Method:
    """For a sum over the units. Arguments with one value for each are cut along with them."""

    @functools.wraps(method)
    def summed(self: Equations, *arguments: Any) -> Any:
        blocks, units = blocks_of(self), self.freq.shape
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
        return (cast(Scores, equations.take(rows)).expand(beta) for rows in blocks_of(equations))

    def information(columns: Array) -> tuple[Array, Array]:
        observed, positive = np.sum([part.information(columns) for part in parts()], axis=0)
        return observed, observed if np.array_equal(observed, positive) else positive

    deviance, score = 0.0, np.zeros(equations.n_equations)
    for part in parts():
        deviance, score = deviance + part.deviance, score + part.score
    return Expansion(deviance, score, information)
