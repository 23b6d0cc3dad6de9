"""The standard error of a predicted cumulative hazard, from each unit's influence on it."""

from __future__ import annotations

import numpy as np

from penel._typing import Array
from penel.equations._additive import AdditiveHazards
from penel.equations._cox import Cox
from penel.units._base import Units

_STEP = 1e-4  # standard errors, for a central difference
_TIMES_AT_ONCE = 50  # whose whole covariance is formed, though only its diagonal is wanted


def hazard_errors(
    equations: Cox | AdditiveHazards,
    units: Units,
    beta: Array,
    influence: Array,
    rows: tuple[Array, Array],
    cells: Array,
) -> Array:
    """The errors, shape (cells, rows), for ``rows`` of engine columns with their offsets.

    ``cells`` are positions in one stratum, and ``influence`` (units, p) is that on ``beta``.
    """
    x, offset = rows
    stratum = equations.risk.strata == equations.risk.strata[cells[0]]
    places = cells - np.argmax(stratum)

    def hazard(at: Array) -> Array:
        return equations.cumulative_hazard(at, x @ at + offset, stratum)[places]

    spread = np.linalg.norm(influence, axis=0)
    free = np.flatnonzero(spread)
    steps = _STEP * spread[free, None] * np.eye(len(beta))[free]
    slopes = [(hazard(beta + step) - hazard(beta - step)) / (2 * step.sum()) for step in steps]
    gradient = np.reshape(slopes, (len(free), len(cells), len(x)))
    relative = np.exp(x @ beta + offset) if isinstance(equations, Cox) else np.ones(len(x))
    errors = np.empty((len(cells), len(x)))
    for first in range(0, len(cells), _TIMES_AT_ONCE):
        block = slice(first, first + _TIMES_AT_ONCE)
        reached = stratum[:, None] & (np.arange(len(stratum))[:, None] <= cells[block])
        baseline = units.sum(_baseline_influence(equations, beta, reached))
        for row in range(len(x)):
            total = relative[row] * baseline + influence[:, free] @ gradient[:, block, row]
            errors[block, row] = np.sqrt(np.abs(units.meat(total).diagonal()))
    return errors


def _baseline_influence(equations: Cox | AdditiveHazards, beta: Array, reached: Array) -> Array:
    """Each row's martingale over the mass at risk, summed over the cells that a time has reached.

    Tied events are taken as Breslow does.
    """
    risk, weights, eta = equations.risk, equations.weights, equations.x @ beta
    relative = np.exp(eta + equations.offset) if isinstance(equations, Cox) else np.ones(len(eta))
    at_risk = risk.gather(weights * relative)
    inverse = np.divide(1, at_risk, out=np.zeros(len(at_risk)), where=at_risk > 0)
    events, scaled = equations.events, reached * inverse[:, None]
    jumps = np.bincount(risk.last[events], weights[events], len(at_risk)) * inverse
    residuals = -relative[:, None] * risk.spread(scaled * jumps[:, None])
    if isinstance(equations, AdditiveHazards):
        exposure = scaled * equations.widths[:, None]
        mean_eta = risk.gather(weights * eta) * inverse
        residuals += risk.spread(exposure * mean_eta[:, None]) - eta[:, None] * risk.spread(
            exposure
        )
    residuals[events] += scaled[risk.last[events]]
    return weights[:, None] * residuals
