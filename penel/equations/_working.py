"""The weighted logistic regressions that serve as working models for missing data."""

from __future__ import annotations

import numpy as np
from scipy import special

from penel._linalg import gram, solve_symmetric
from penel._typing import Array


def bernoulli_loglike(y: Array, eta: Array) -> Array:
    """Each row's log-likelihood under the logit link."""
    return eta * (y - (eta > 0)) - np.log1p(np.exp(-np.abs(eta)))


def logistic_steps(
    y: Array, x: Array, weights: Array, beta: Array, ridge: Array | float = 0.0, steps: int = 1
) -> Array:
    """Newton steps that never lower the log-likelihood less ``sum(ridge * beta**2) / 2``."""

    def value(at: Array) -> float:
        return float(weights @ bernoulli_loglike(y, x @ at) - (ridge * at) @ at / 2)

    for _ in range(steps):
        mu = special.expit(x @ beta)
        score = (weights * (y - mu)) @ x - ridge * beta
        information = gram(x, x, weights * mu * (1 - mu)) + ridge * np.eye(len(beta))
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
