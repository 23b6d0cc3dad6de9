"""Huber's robust regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from penel._linalg import solve_symmetric
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._index import SingleIndex

_NORMAL_MAD = 0.6744897501960817  # the median absolute value of a standard normal


class Huber(SingleIndex):
    """Huber's (1964) psi with corner ``tuning`` and a plug-in MAD scale."""

    def __init__(self, y: Array, x: Array, tuning: float) -> None:
        super().__init__(y, x, None, None)
        self.tuning = tuning
        self.floor = 1e-10 * float(np.ptp(y)) or 1.0
        self.scale = float(np.std(y)) or 1.0

    def _residual(self, eta: Array) -> Array:
        corner = self.tuning * self.scale
        return np.clip(self.y - eta, -corner, corner)

    def _slopes(self, eta: Array) -> tuple[Array, Array]:
        excess = np.abs(self.y - eta) / (self.tuning * self.scale)
        return (excess <= 1).astype(float), 1 / np.maximum(excess, 1)

    def _deviance(self, eta: Array) -> float:
        psi = self._residual(eta)
        return float(self.freq @ (psi * (2 * (self.y - eta) - psi)))

    def crosses_kink(self, start: Array, end: Array) -> bool:
        """The slope jumps where a residual passes the corner."""
        before, after = [self._slopes(self._eta(beta))[0] for beta in (start, end)]
        return not np.array_equal(before, after)

    def start(self) -> Array:
        return self._level(float(np.median(self.y)))

    def resample(self, rng: np.random.Generator) -> Equations:
        return Equations.resample(self, rng)  # the median needs the rows themselves

    def anchored(self, beta: Array) -> Equations:
        scale = max(float(np.median(np.abs(self.y - self._eta(beta)))) / _NORMAL_MAD, self.floor)
        settled = abs(scale - self.scale) <= 1e-9 * self.scale
        return self if settled else self.replace(scale=scale)

    def is_perfect(self, beta: Array) -> bool:
        return bool(np.median(np.abs(self.y - self._eta(beta))) <= 100 * self.floor)

    def dispersion(self, beta: Array, fitted: int) -> Any:
        eta = self._eta(beta)
        inside = max(self._slopes(eta)[0].mean(), 1 / self.nobs)
        return float((self._residual(eta) ** 2).sum() / max(self.nobs - fitted, 1) / inside)

    def model_covariance(self, beta: Array) -> Array | None:
        """Huber's H1 formula, the default of statsmodels."""
        inside = max(self._slopes(self._eta(beta))[0].mean(), 1 / self.nobs)
        correction = 1 + self.n_params / self.nobs * (1 - inside) / inside
        inverse = solve_symmetric(self.x.T @ self.x, np.eye(self.n_params))
        return correction**2 * self.dispersion(beta, self.n_params) / inside * inverse
