"""How well a linear predictor predicts each kind of outcome.

``eta`` is always x'beta, without the offset, which the outcome holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from penel._exceptions import PenelError
from penel._typing import Array
from penel.equations._additive import AdditiveHazards
from penel.equations._base import Equations
from penel.equations._buckley_james import BuckleyJames
from penel.equations._cox import Cox
from penel.equations._hazards import Hazards
from penel.equations._index import generalized_linear
from penel.equations._risk import RiskSets, Spells
from penel.inference._concordance import concordance
from penel.solvers._unpenalized import fit_root

_Outcome = TypeVar("_Outcome", bound="Outcome")


@dataclass(frozen=True)
class Outcome(ABC):
    """What happened to some rows, with their weights and offsets."""

    weights: Array
    offset: Array

    def take(self: _Outcome, rows: Array, counts: Array) -> _Outcome:
        """These rows, each counted so many times."""
        return replace(self, weights=self.weights[rows] * counts, offset=self.offset[rows])

    def measures(self, eta: Array) -> dict[str, float]:
        """Each measure of performance; NaN where these rows do not define it."""
        return self._accuracy(eta) | {"calibration_slope": self._slope(eta)}

    def _slope(self, eta: Array) -> float:
        """The coefficient of ``eta`` when the model is fitted again with no other covariate."""
        if np.ptp(eta) == 0:
            return float("nan")
        try:
            root = fit_root(self.equations_on((eta - eta.mean())[:, None] / eta.std()))
        except PenelError:
            return float("nan")
        return float(root.beta[-1] / eta.std()) if root.solution.converged else float("nan")

    @abstractmethod
    def _accuracy(self, eta: Array) -> dict[str, float]:
        """The measures other than the slope."""

    @abstractmethod
    def equations_on(self, column: Array) -> Equations:
        """The model with this one column, which comes last."""

    @abstractmethod
    def observed(self, time: float | None) -> float:
        """The mean response, or the chance of an event by ``time``."""

    @abstractmethod
    def predicted(
        self: _Outcome, eta: Array, time: float | None, fitted: _Outcome, fitted_eta: Array
    ) -> Array:
        """The same for each row, by a model that was ``fitted`` to other rows."""


@dataclass(frozen=True)
class Measurements(Outcome):
    """Numbers, whose mean follows a statsmodels ``family``."""

    values: Array
    family: Any

    def take(self, rows: Array, counts: Array) -> Measurements:
        return replace(super().take(rows, counts), values=self.values[rows])

    def _means(self, eta: Array) -> Array:
        return self.family.link.inverse(eta + self.offset)

    def _accuracy(self, eta: Array) -> dict[str, float]:
        error = np.average((self.values - self._means(eta)) ** 2, weights=self.weights)
        variance = np.average((self.values - self.observed(None)) ** 2, weights=self.weights)
        r2 = 1 - error / variance if np.ptp(self.values) else np.nan
        return {"r2": float(r2), "rmse": float(np.sqrt(error))}

    def equations_on(self, column: Array) -> Equations:
        x, weights = np.hstack([np.ones_like(column), column]), self.weights / self.weights.mean()
        return generalized_linear(self.values, x, self.family, offset=self.offset, weights=weights)

    def observed(self, time: float | None) -> float:
        return float(np.average(self.values, weights=self.weights))

    def predicted(self, eta: Array, time: float | None, fitted: Any, fitted_eta: Array) -> Array:
        return self._means(eta)


@dataclass(frozen=True)
class Successes(Measurements):
    """Zeros and ones; or shares of trials, each of which counts as a zero or a one."""

    def _accuracy(self, eta: Array) -> dict[str, float]:
        chance, share = self._means(eta), self.values
        errors = share * (1 - chance) ** 2 + (1 - share) * chance**2
        ranks = np.unique(chance, return_inverse=True)[1].ravel()
        ones, zeros = (np.bincount(ranks, self.weights * part) for part in (share, 1 - share))
        auc = ones @ (np.cumsum(zeros) - zeros / 2) / (ones.sum() * zeros.sum())
        return {"auc": float(auc), "brier": float(np.average(errors, weights=self.weights))}


@dataclass(frozen=True)
class EventTimes(Outcome):
    """Censored times, whose hazard rises with ``eta``."""

    spells: Spells

    def take(self, rows: Array, counts: Array) -> EventTimes:
        return replace(super().take(rows, counts), spells=self.spells.take(rows))

    def _accuracy(self, eta: Array) -> dict[str, float]:
        return {"concordance": concordance(self.spells, eta + self.offset, self.weights)}

    def _slope(self, eta: Array) -> float:
        return super()._slope(eta) if self.spells.event.any() else float("nan")

    def observed(self, time: float | None) -> float:
        """One less Kaplan and Meier's estimate; NaN if that ends before ``time``."""
        spells = replace(self.spells, strata=np.zeros(len(self.weights), dtype=np.int64))
        events = spells.event & (spells.stop <= time)
        survival = 1.0
        if events.any():
            risk = RiskSets(spells, spells.stop[events], spells.strata[events])
            deaths = np.bincount(risk.last[events], self.weights[events])
            survival = float(np.prod(1 - deaths / risk.gather(self.weights)))
        is_known = spells.stop.max() >= time or np.isclose(survival, 0)
        return 1 - survival if is_known else float("nan")

    def predicted(self, eta: Array, time: float | None, fitted: Any, fitted_eta: Array) -> Array:
        centre = fitted_eta.mean()  # which keeps the baseline hazard within range
        equations = fitted.equations_on((fitted_eta - centre)[:, None])
        assert isinstance(equations, Hazards)
        hazard = np.zeros(len(eta))
        for stratum in np.unique(self.spells.strata):
            rows = self.spells.strata == stratum
            cells = (equations.risk.strata == stratum) & (equations.risk.times <= time)
            predictors = eta[rows] - centre + self.offset[rows]
            rising = equations.cumulative_hazard(np.ones(1), predictors, cells)
            hazard[rows] = rising.max(axis=0, initial=0.0)
        return -np.expm1(-hazard)


@dataclass(frozen=True)
class ProportionalTimes(EventTimes):
    """Times under Cox's model."""

    efron: bool

    def equations_on(self, column: Array) -> Equations:
        data = column, self.spells, self.offset, self.weights
        return Cox(*data, efron=self.efron, schoenfeld=False)


class AdditiveTimes(EventTimes):
    """Times under additive hazards."""

    def equations_on(self, column: Array) -> Equations:
        return AdditiveHazards(column, self.spells, self.weights)


class AcceleratedTimes(EventTimes):
    """A censored response that rises with ``eta``."""

    def _accuracy(self, eta: Array) -> dict[str, float]:
        return super()._accuracy(-eta)

    def equations_on(self, column: Array) -> Equations:
        x = np.hstack([np.ones_like(column), column])
        return BuckleyJames(
            self.spells.stop, self.spells.event, x, self.weights, has_intercept=True
        )

    def predicted(self, eta: Array, time: float | None, fitted: Any, fitted_eta: Array) -> Array:
        raise PenelError(
            "An accelerated failure time model predicts no chances, so it has no calibration plot. "
            "Read its calibration slope, or use phreg."
        )
