"""Covariances for too few units to trust a sandwich: the working model's is the floor."""

from __future__ import annotations

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import inverse_root, solve
from penel._typing import Array
from penel.equations._base import Equations
from penel.inference._covariance import Covariance, jackknife, model_based
from penel.inference._estimator import Estimator


def quasi_dispersion(equations: Equations, beta: Array) -> tuple[float, float]:
    """Pearson's dispersion and its degrees of freedom (Wedderburn 1974).

    Counts seldom vary less than their distribution says, so theirs is at least one; it is then
    known, and has infinite degrees of freedom.
    """
    residual_df = equations.nobs - equations.largest_regression - equations.n_absorbed
    pearson = equations.pearson_statistic(beta)
    estimate = pearson / residual_df if pearson is not None and residual_df > 0 else np.nan
    if equations.traits.unit == "measurement" or estimate > 1:
        return estimate, residual_df
    return 1.0, np.inf


def quasi_covariance(estimator: Estimator, own: Equations) -> Covariance:
    """The working model's covariance, raised where the data vary more; tests refer to t."""
    unit, beta = own.traits.unit, estimator.beta
    if unit == "row":
        raise PenelError(
            '"quasi" needs counts, a continuous response or clusters. Use "model" or "jackknife" '
            "for the covariance."
        )
    working = model_based(estimator, own).matrix
    if unit == "cluster":
        return Covariance(_larger(working, jackknife(estimator).matrix), df=max(own.nobs - 1, 1))
    dispersion, df = quasi_dispersion(own, beta)
    return Covariance(working * (dispersion / (own.dispersion(beta, len(beta)) or 1.0)), df=df)


def _larger(floor: Array, other: Array) -> Array:
    """In each direction that the two covariances share as an axis, the larger variance."""
    whitener = inverse_root(floor)
    ratios, axes = np.linalg.eigh(np.nan_to_num(whitener @ other @ whitener.T))
    axes = solve(whitener, axes)
    return (axes * np.maximum(ratios, 1)) @ axes.T
