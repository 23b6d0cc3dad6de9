"""The negative binomial likelihood, with the variance mu + alpha mu^2 and alpha >= 0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._multi_index import Information, MultiIndex

#: Below this, closed forms lose their digits by cancellation, and the series below have them all.
_SMALL = 0.02
_LOG_RATIO_SERIES = Polynomial([(-1) ** k / (k + 1) for k in range(12)])
#: The error of Stirling's formula for log Gamma(1 / u).
_STIRLING_SERIES = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680])
#: Near zero, the information about alpha can be vast, and Newton's steps away from it are short.
_LEAST_START = 0.05
#: The bound's multiplier has settled when it moves by this many standard errors of the score.
_SETTLED = 1e-9


def _log_ratio(t: Array, order: int) -> Array:
    """log(1 + t) / t, or its first or second derivative."""
    found = np.log1p(t) / t
    if order >= 1:
        found = (1 / (1 + t) - found) / t
    if order == 2:
        found = -(1 / (1 + t) ** 2 + 2 * found) / t
    small = t < _SMALL
    found[small] = _LOG_RATIO_SERIES.deriv(order)(t[small])
    return found


def _log_rising(counts: Array, alpha: float, order: int) -> Array:
    """The sum of log(1 + alpha j) over j < count, or its first or second derivative in alpha."""
    y, places = np.unique(counts, return_inverse=True)
    if alpha < _SMALL:
        return _log_rising_by_stirling(y, alpha, order)[places]
    size = 1 / alpha
    if order == 0:
        return (special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha))[places]
    digammas = special.digamma(y + size) - special.digamma(size)
    if order == 1:
        return (size * (y - size * digammas))[places]
    trigammas = special.polygamma(1, y + size) - special.polygamma(1, size)
    return (size**2 * (size**2 * trigammas + 2 * size * digammas - y))[places]


def _log_rising_by_stirling(y: Array, alpha: float, order: int) -> Array:
    shrink, error = 1 / (1 + alpha * y), _STIRLING_SERIES.deriv(order)
    shared = y ** (order + 1) * _log_ratio(alpha * y, order) - error(alpha)
    shared += error(alpha * shrink) * shrink ** (2 * order)
    if order == 0:
        return shared + (y - 0.5) * np.log1p(alpha * y) - y
    if order == 1:
        return shared + (y - 0.5) * y * shrink
    chain = 2 * y * shrink**3 * _STIRLING_SERIES.deriv()(alpha * shrink)
    return shared - (y - 0.5) * (y * shrink) ** 2 - chain


class NegativeBinomialScores(MultiIndex):
    """The predictors are log(mu) and alpha.

    Below zero, the log-likelihood is continued by a concave quadratic in alpha, so that a solver
    may pass there. The bound is kept by its Lagrange ``multiplier``, which is a plug-in nuisance:
    it is positive for counts that are not over-dispersed, whose fit is then Poisson's.
    """

    traits = replace(MultiIndex.traits, response="count")

    def __init__(self, y: Array, x: Array, offset: Array, freq: Array, weights: Array) -> None:
        super().__init__(y, [x, np.ones((len(y), 1))], offset, freq, weights)
        self.multiplier = 0.0

    def _parts(self, eta: Array) -> tuple[Array, float, float]:
        """The means, and the parts of alpha above and below zero."""
        return np.exp(eta[0]), max(eta[1, 0], 0.0), min(eta[1, 0], 0.0)

    def _in_alpha(self, mu: Array, alpha: float, order: int) -> Array:
        """The first or second derivative in alpha, at or above zero."""
        of_mean = mu ** (order + 1) * _log_ratio(alpha * mu, order)
        return (
            _log_rising(self.y, alpha, order) + self.y * (-mu / (1 + alpha * mu)) ** order - of_mean
        )

    def _loglike(self, eta: Array) -> Array:
        y, (mu, alpha, below) = self.y, self._parts(eta)
        loglike = _log_rising(y, alpha, 0) - special.gammaln(y + 1) + self.multiplier * eta[1]
        loglike += y * (eta[0] - np.log1p(alpha * mu)) - mu * _log_ratio(alpha * mu, 0)
        return loglike + below * ((y - mu) ** 2 - y) / 2 - (below * mu) ** 2 / 4

    def _scores(self, eta: Array) -> Array:
        y, (mu, alpha, below) = self.y, self._parts(eta)
        of_mean = (y - mu) * (1 / (1 + alpha * mu) - below * mu) - (below * mu) ** 2 / 2
        of_alpha = self._in_alpha(mu, alpha, 1) - below * mu**2 / 2 + self.multiplier
        return np.array([of_mean, of_alpha])

    def _information(self, eta: Array) -> Information:
        y, (mu, alpha, below) = self.y, self._parts(eta)
        rate = mu / (1 + alpha * mu) ** 2
        return {
            (0, 0): rate * (1 + alpha * y) + below * mu * (y - 2 * mu + below * mu),
            (0, 1): rate * (y - mu) + below * mu**2,
            (1, 1): mu**2 / 2 if below else -self._in_alpha(mu, alpha, 2),
        }

    def _positive_information(self, eta: Array) -> Information:
        """Expected for the mean and observed for alpha, as in MASS; the two are orthogonal."""
        mu, alpha, _ = self._parts(eta)
        expected, of_alpha = mu / (1 + alpha * mu), self._information(eta)[1, 1]
        if not (self.freq * self.weights) @ of_alpha > 0:
            of_alpha = expected**2 / 2  # what normal responses of this variance would give
        return {(0, 0): expected, (1, 1): of_alpha}

    def _null_predictors(self) -> Array:
        counts, exposure = self.freq * self.weights, np.exp(self.offset)
        rate = counts @ self.y / (counts @ exposure)
        mu = rate * exposure
        alpha = counts @ ((self.y - mu) ** 2 - mu) / (counts @ mu**2)
        return np.array([np.log(rate), np.clip(alpha, _LEAST_START, 1.0)])

    def with_nuisance(self, beta: Array) -> Equations:
        mu, alpha, _ = self._parts(self.predictors(beta))
        counts, at_zero = self.freq * self.weights, self._in_alpha(mu, 0.0, 1)
        multiplier = max(-float(np.average(at_zero, weights=counts)), 0.0)
        if alpha > 0 and not self.multiplier:  # the bound is not in play
            return self
        error = np.sqrt(counts @ at_zero**2) / counts.sum()
        if not abs(multiplier - self.multiplier) > _SETTLED * error:
            return self
        return self.replace(multiplier=multiplier)

    def pearson_statistic(self, beta: Array) -> float:
        mu, alpha, _ = self._parts(self.predictors(beta))
        return float((self.freq * self.weights) @ ((self.y - mu) ** 2 / (mu + alpha * mu**2)))

    def rarer_outcomes(self) -> float:
        return float(self.freq @ (self.y > 0))
