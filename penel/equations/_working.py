"""The weighted logistic and Poisson regressions that serve as working models for missing data."""

from __future__ import annotations

import numpy as np
from scipy import special

from penel._linalg import gram, solve_symmetric
from penel._typing import Array


class Bernoulli:
    """A binary response under the logit link; each function is of the linear predictor."""

    mean = special.expit

    @staticmethod
    def variance(eta: Array) -> Array:
        """Which is also the mean's slope."""
        mean = special.expit(eta)
        return mean * (1 - mean)

    @staticmethod
    def loglike(y: Array, eta: Array) -> Array:
        """Of each row."""
        return eta * (y - (eta > 0)) - np.log1p(np.exp(-np.abs(eta)))


class Poisson:
    """A count under the log link."""

    mean = variance = np.exp

    @staticmethod
    def loglike(y: Array, eta: Array) -> Array:
        """Of each row."""
        return y * eta - np.exp(eta) - special.gammaln(y + 1)


def newton_steps(
    y: Array,
    x: Array,
    weights: Array,
    beta: Array,
    ridge: Array | float = 0.0,
    steps: int = 1,
    distribution: type[Bernoulli | Poisson] = Bernoulli,
) -> Array:
    """Newton steps that never lower the log-likelihood less ``sum(ridge * beta**2) / 2``."""

    def value(at: Array) -> float:
        return float(weights @ distribution.loglike(y, x @ at) - (ridge * at) @ at / 2)

    for _ in range(steps):
        eta = x @ beta
        score = (weights * (y - distribution.mean(eta))) @ x - ridge * beta
        information = gram(x, x, weights * distribution.variance(eta)) + ridge * np.eye(len(beta))
        step = solve_symmetric(information, score)
        gain = score @ step
        if gain > 1e-2 or np.abs(step).max() > 0.1:  # a shorter Newton step is safe as it is
            current = value(beta)
            shorter = (step / 2**k for k in range(30))
            step = next((s for s in shorter if value(beta + s) >= current), 0 * step)
        beta = beta + step
        if not gain > 1e-16:
            break
    return beta
