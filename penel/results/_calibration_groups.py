"""Observed against predicted outcomes, in groups of like predictions."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_count, quiet
from penel._typing import Array
from penel.inference._performance import AcceleratedTimes, EventTimes, Outcome, Successes
from penel.report import _plots
from penel.results._resampled import Bootstrap, Scored

#: Tenths are the custom. A group of under 30 rows shows little but noise.
_MOST_GROUPS, _FEWEST_GROUPS, _ROWS_IN_A_GROUP = 10, 3, 30


@dataclass(frozen=True)
class Calibration:
    """The ``scored`` rows, under the model that was ``fitted`` to them or to others.

    ``refits`` holds the coefficients of each bootstrap sample, which ``at`` applies to the rows.
    """

    response: str
    scored: Scored
    fitted: Scored
    bootstrap: Bootstrap
    draws: int
    alpha: float
    refits: Mapping[int, Array] = field(default_factory=dict)
    at: Callable[[Array], Scored] | None = None

    def with_refits(
        self, refits: Mapping[int, Array], at: Callable[[Array], Scored]
    ) -> Calibration:
        """The same, able to correct for optimism."""
        return replace(self, refits=refits, at=at)

    @quiet
    def plot(self, time: Any, groups: int | None, ax: Any) -> Any:
        """Draw :meth:`table`."""
        outcome, time = self.scored.outcome, self._checked(time)
        if groups is None:
            groups = int(np.clip(len(outcome.weights) // _ROWS_IN_A_GROUP, _FEWEST_GROUPS, None))
            groups = min(groups, _MOST_GROUPS)
        quantity = (
            f"{'probability of' if isinstance(outcome, Successes) else 'mean'} {self.response}"
        )
        if time is not None:
            quantity = f"probability of an event by {self.response} = {time:g}"
        label = f"{'apparent' if self.refits else 'observed'}, {100 * (1 - self.alpha):g}% interval"
        return _plots.calibration(
            self.table(time, check_count("groups", groups, 1)), quantity, label, ax
        )

    def _checked(self, time: Any) -> float | None:
        outcome, fitted = self.scored.outcome, self.fitted.outcome
        if isinstance(outcome, AcceleratedTimes):
            return None  # no time would help, and its predictions say why
        if not (isinstance(outcome, EventTimes) and isinstance(fitted, EventTimes)):
            if time is not None:
                raise PenelError("Only a survival model is calibrated at a time. Leave time= out.")
            return None
        first = outcome.spells.stop.min()
        last = min(outcome.spells.stop.max(), fitted.spells.stop.max())
        if not (isinstance(time, numbers.Real) and first <= float(time) <= last):
            raise PenelError(
                "A survival model is calibrated at a time within the follow-up. Give time= a "
                f"number from {first:g} to {last:g}."
            )
        return float(time)

    def table(self, time: float | None, count: int) -> pd.DataFrame:
        """Each group's ``predicted`` and ``observed`` mean, with its interval and correction."""
        outcome, predicted = self.scored.outcome, _predicted(self.scored, self.fitted, time)
        group = _groups(predicted, outcome.weights, count)
        expected, observed = _means(outcome, predicted, group, count, time)
        resampled = []
        for draw in range(self.draws):
            rows, counts = self.bootstrap.rows_of(self.bootstrap.sample(draw))
            part = outcome.take(rows, counts)
            resampled.append(_means(part, predicted[rows], group[rows], count, time)[1])
        lower, upper = pd.DataFrame(resampled).quantile([self.alpha / 2, 1 - self.alpha / 2]).values
        table = {"predicted": expected, "observed": observed, "lower": lower, "upper": upper}
        if self.refits:
            table["corrected"] = observed - self._optimism(time, count)
        return pd.DataFrame(table).dropna(subset="observed")

    def _optimism(self, time: float | None, count: int) -> Array:
        """For each group, observed less predicted in a refit's sample, less that in the data."""
        assert self.at is not None
        gaps = []
        for draw, values in self.refits.items():
            tested = self.at(values)
            own = self.bootstrap.scored(tested, self.bootstrap.sample(draw))
            gaps.append(_gaps(own, own, count, time) - _gaps(tested, own, count, time))
        return pd.DataFrame(gaps).mean().to_numpy()


def _predicted(scored: Scored, fitted: Scored, time: float | None) -> Array:
    return scored.outcome.predicted(scored.eta, time, fitted.outcome, fitted.eta)


def _groups(predicted: Array, weights: Array, count: int) -> Array:
    """Groups of equal weight, as far as equal predictions allow."""
    ranks = np.unique(predicted, return_inverse=True)[1].ravel()
    mass = np.bincount(ranks, weights)
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.minimum((middle * count).astype(int), count - 1)[ranks]


def _means(
    outcome: Outcome, predicted: Array, group: Array, count: int, time: float | None
) -> Array:
    """The predicted and the observed mean of each group; NaN for an empty one."""
    means = np.full((2, count), np.nan)
    for k in np.unique(group[outcome.weights > 0]):
        rows = np.flatnonzero(group == k)
        part = outcome.take(rows, np.ones(len(rows)))
        means[:, k] = np.average(predicted[rows], weights=part.weights), part.observed(time)
    return means


def _gaps(scored: Scored, fitted: Scored, count: int, time: float | None) -> Array:
    predicted = _predicted(scored, fitted, time)
    group = _groups(predicted, scored.outcome.weights, count)
    expected, observed = _means(scored.outcome, predicted, group, count, time)
    return observed - expected
