"""For too few units to trust a sandwich, the working model's variance is the floor."""

from __future__ import annotations

import numpy as np

from penel._linalg import inverse_root, solve
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._optional import few_units_basis, pearson_statistic


def quasi_dispersion(equations: Equations, beta: Array) -> tuple[float, float]:
    """Pearson's dispersion and its degrees of freedom (Wedderburn 1974).

    Counts seldom vary less than their distribution says, so theirs is at least one; it is then
    known, and has infinite degrees of freedom.
    """
    residual_df = equations.units.residual_df(equations.largest_regression)
    pearson = pearson_statistic(equations, beta)
    estimate = pearson / residual_df if pearson is not None and residual_df > 0 else np.nan
    if few_units_basis(equations) == "measurement" or estimate > 1:
        return estimate, residual_df
    return 1.0, np.inf


def larger_covariance(floor: Array, other: Array) -> Array:
    """In each direction that the two covariances share as an axis, the larger variance."""
    whitener = inverse_root(floor)
    ratios, axes = np.linalg.eigh(np.nan_to_num(whitener @ other @ whitener.T))
    axes = solve(whitener, axes)
    return (axes * np.maximum(ratios, 1)) @ axes.T
