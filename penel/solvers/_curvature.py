"""The Hessian of W at one point, computed for just the columns that a solver asks about."""

from __future__ import annotations

import numpy as np

from penel._linalg import gram, inverse_root, submatrix
from penel._typing import Array
from penel.el._dual import Dual
from penel.el._large import whitener_of
from penel.equations._base import Equations


class LazyCurvature:
    """It costs n r k for k columns, after one n r^2 for the dual's own Hessian."""

    def __init__(self, equations: Equations, beta: Array, dual: Dual) -> None:
        self.equations, self.beta, self.dual = equations, beta, dual
        self.nearest_whitener = dual.whitener
        self._columns: Array | None = None
        self._is_exact = False

    def __call__(self, columns: Array) -> tuple[Array, Array]:
        if self._columns is None or not np.isin(columns, self._columns).all():
            self._compute(np.union1d(columns, np.flatnonzero(self.beta)))
        assert self._columns is not None
        at = np.searchsorted(self._columns, columns)
        return submatrix(self._best, at), submatrix(self._safe, at)

    def _compute(self, columns: Array, *, exactly: bool = False) -> None:
        equations, dual = self.equations, self.dual
        part = equations.restrict(columns, np.arange(equations.n_equations))
        if self._columns is None or exactly:
            g = part.values(self.beta[columns])
            whitener = whitener_of(g, dual.second, exactly=exactly)
            self.nearest_whitener = (
                inverse_root(gram(g, g, dual.second)) if whitener is None else whitener
            )
        cross, own = part.second_order(
            self.beta[columns], dual.multipliers, dual.first, dual.second
        )
        white = self.nearest_whitener @ cross
        self._safe = white.T @ white
        self._best = self._safe if own is None else self._safe + own
        self._columns, self._drift = columns, self.nearest_whitener.T @ white

    def drift(self) -> Array:
        """The slope of the multipliers in every parameter, in full precision."""
        if not self._is_exact:
            self._compute(np.arange(len(self.beta)), exactly=True)
            self._is_exact = True
        return self._drift

    def start_for(self, beta: Array) -> Array:
        """The multipliers at a nearby ``beta``, to first order where that is known."""
        if self._columns is None:
            return self.dual.multipliers
        return self.dual.multipliers + self._drift @ (beta - self.beta)[self._columns]
