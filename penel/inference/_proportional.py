"""The score test of proportional hazards (Grambsch and Therneau 1994)."""

from __future__ import annotations

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._cox import Cox
from penel.equations._risk import Spells
from penel.inference._score import as_chi_square
from penel.solvers._unpenalized import fit_root

TRANSFORMS = ("km", "rank", "identity", "log")


def trend_statistics(equations: Equations, transform: str, groups: list[Array]) -> list[float]:
    """For each group of columns, the statistic for their products with a function of time."""
    units, cox = equations.units, equations.model
    assert isinstance(cox, Cox)
    beta = fit_root(equations).beta
    timing = _transformed(cox.spells, transform)[cox.events]
    if not np.isfinite(timing).all():
        raise PenelError('An event time is not positive, so it has no log. Use transform="km".')
    timing = timing - timing.mean()
    level, cross, trend = (cox.timed_information(beta, timing**power) for power in range(3))
    loading, scores = solve_symmetric(level, cross), cox.timed_values(beta, timing)
    total, efficient = scores.sum(axis=0), scores - cox.values(beta) @ loading
    variance = efficient.T @ efficient if np.ptp(cox.weights) > 0 else trend - cross @ loading
    found = [
        float(total[at] @ solve_symmetric(submatrix(variance, at), total[at])) for at in groups
    ]
    if units.own_sums(1.0 * cox.spells.event).max() <= 1:
        return found
    # Clusters divide each statistic by its design effect (Rao and Scott 1984). That is taken around
    # the trend, or no statistic could exceed the number of clusters.
    shares = cox.weights * cox.spells.event / (cox.weights @ cox.spells.event)
    centred = efficient - np.outer(shares, total)
    df = max(1 / units.concentration(shares) - 1, 1)
    meat = units.meat(units.sum(centred)) * (df + 1) / df
    for k, at in enumerate(groups):
        effect = np.trace(solve_symmetric(submatrix(variance, at), submatrix(meat, at))) / len(at)
        found[k] = as_chi_square(found[k] / effect, len(at), len(at) * df)
    return found


def _transformed(spells: Spells, transform: str) -> Array:
    """Of each row's stop time; ``"km"`` is one less the Kaplan-Meier curve just before it."""
    stop, ordered = spells.stop, np.sort(spells.stop)
    if transform == "rank":
        return (np.searchsorted(ordered, stop) + np.searchsorted(ordered, stop, "right")) / 2
    if transform != "km":
        return np.log(stop) if transform == "log" else stop
    times, events = np.unique(stop[spells.event], return_counts=True)
    at_risk = np.searchsorted(np.sort(spells.start), times) - np.searchsorted(ordered, times)
    survival = np.append(1.0, np.cumprod(1 - events / at_risk))
    return 1 - survival[np.searchsorted(times, stop)]
