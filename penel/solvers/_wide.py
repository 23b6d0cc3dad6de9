"""Least squares on a few of many columns, as a path over wide data needs it."""

from __future__ import annotations

import numpy as np

from penel._linalg import column_squares, embed, submatrix
from penel._typing import Array
from penel.equations._base import Expansion
from penel.equations._index import Linear
from penel.solvers._likelihood import Likelihood


class _UsedColumns:
    """The columns of ``x`` that have been asked for so far, and their weighted cross-products."""

    def __init__(self, x: Array, weights: Array) -> None:
        self.x, self.weights = x, weights
        self._place_of = np.full(x.shape[1], -1)
        self._gathered = np.zeros((0, len(x)))  # a row for each column
        self._cross = np.zeros((0, 0))

    def times(self, beta: Array) -> Array:
        """``x @ beta``."""
        used = np.flatnonzero(beta)
        places = self._places(used)
        return embed(beta[used], places, len(self._gathered)) @ self._gathered

    def information(self, columns: Array) -> tuple[Array, Array]:
        """Their block of the cross-products, as the observed and as the positive information."""
        places = self._places(columns)
        block = submatrix(self._cross, places)
        return block, block

    def _places(self, columns: Array) -> Array:
        """Where these columns are among those gathered, which any new ones now join."""
        new, known = columns[self._place_of[columns] < 0], len(self._gathered)
        if len(new):
            entering = self.x.take(new, axis=1).T
            self._gathered = np.concatenate([self._gathered, entering])
            products = (entering * self.weights) @ self._gathered.T
            self._cross = np.block([[self._cross, products[:, :known].T], [products]])
            self._place_of[new] = np.arange(known, len(self._gathered))
        return self._place_of[columns]


class WideLeastSquares(Likelihood):
    """A column is gathered, and multiplied by the others, only the first time it is used.

    The idea is that of Friedman, Hastie and Tibshirani's (2010) covariance updates.
    """

    def __init__(self, equations: Linear, dispersion: float) -> None:
        super().__init__(equations, dispersion)
        self._x, self._response = equations.x, equations.y - equations.offset
        self._weights = equations.freq * equations.weights
        self._used = _UsedColumns(self._x, self._weights)

    def diagonal(self, fixed: Array) -> tuple[Array, Array]:
        """The Hessian's diagonal, and its rows ``fixed``."""
        weights = self._weights / self.dispersion
        return column_squares(self._x, weights), (self._x[:, fixed].T * weights) @ self._x

    def _expand(self, beta: Array) -> Expansion:
        residual = self._response - self._used.times(beta)
        weighted = self._weights * residual
        return Expansion(float(weighted @ residual), weighted @ self._x, self._used.information)
