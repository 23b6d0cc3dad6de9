"""Least squares for a right-censored response (Buckley and James 1979)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from penel._linalg import gram, solve, solve_symmetric
from penel._typing import Array
from penel.equations._base import Equations, Regression, Traits
from penel.equations._clusters import Clusters
from penel.equations._leverage import determined_by_one_unit, with_rank_one_leverage
from penel.equations._linearised import linearise


class _Curve(NamedTuple):
    """A Kaplan-Meier curve, row by row in increasing order with events before censored ties."""

    order: Array
    values: Array
    event: Array
    survival: Array
    tail_mean: Array


def _kaplan_meier(values: Array, event: Array) -> _Curve:
    """The largest value counts as an event, so that the mean exists."""
    order = np.lexsort((~event, values))
    values, event = values[order], event[order]
    event |= values == values[-1]
    survival = np.cumprod(1 - event / np.arange(len(values), 0, -1))
    area = np.cumsum((survival[:-1] * np.diff(values))[::-1])[::-1]
    tail_mean = values.copy()
    tail_mean[:-1] += area / survival[:-1]
    return _Curve(order, values, event, survival, tail_mean)


class BuckleyJames(Regression):
    """U = sum z_i (imputed y_i - x_i'beta). The g_i add the effect of estimating the curve."""

    traits = Traits(smooth=False)

    def __init__(self, y: Array, event: Array, x: Array, *, has_intercept: bool) -> None:
        self._set_design(x)
        self.has_intercept = has_intercept  # without one, the errors' mean is left free
        self.y, self.event, self.freq = y, event, np.ones(len(y))

    def _curve(self, beta: Array) -> _Curve:
        return _kaplan_meier(self.y - self.x @ beta, self.event)

    def _imputed(self, curve: _Curve) -> Array:
        resid = np.empty(len(curve.order))
        resid[curve.order] = np.where(curve.event, curve.values, curve.tail_mean)
        return resid if self.has_intercept else resid - resid.mean()

    def residuals(self, beta: Array) -> Array:
        """The residuals, a censored one replaced by the mean of those beyond it."""
        return self._imputed(self._curve(beta))

    def total(self, beta: Array) -> Array:
        return self.residuals(beta) @ self.z

    def values(self, beta: Array) -> Array:
        curve = self._curve(beta)
        at_risk = np.arange(len(self.y), 0, -1)
        inverse = np.where(curve.event, 0.0, 1 / np.maximum(curve.survival, 1e-300))
        earlier = np.cumsum(self.z[curve.order] * inverse[:, None], axis=0)
        gap = (curve.values - curve.tail_mean) * curve.survival / np.maximum(at_risk - 1, 1)
        jump = earlier * (curve.event * gap)[:, None]
        g = self.z * self._imputed(curve)[:, None]
        g[curve.order] += jump - np.cumsum(jump / at_risk[:, None], axis=0)
        return g

    def jacobian(self, beta: Array, weights: Array) -> Array:
        """The slope with the imputed values held fixed, which drives the iteration."""
        return -gram(self.z, self.x, weights)

    def differentiable(self, root: Array) -> Equations:
        return linearise(self, root)

    def leave_one_out(self, beta: Array, pull: Array, influence: Array) -> Array:
        """A row has the leverage of least squares, since it has no slope of its own."""
        left = self.z @ solve(self.bread(beta), np.eye(self.n_equations)).T
        return with_rank_one_leverage(influence, left, self.x)

    def lone_columns(self) -> Array:
        """The others' residuals depend on a lone row through the Kaplan-Meier curve."""
        rows = np.arange(len(self.x))
        return determined_by_one_unit(self.x, Clusters(rows), Clusters(0 * rows))

    def precision(self, beta: Array) -> Array:
        """X'X over one variance, which serves because the errors share a distribution.

        The variance is the one that the sandwich implies on average, with n - p for its divisor.
        """
        cross, p = self.bread(beta), len(beta)
        variance = np.trace(solve_symmetric(super().precision(beta), cross)) / p
        return cross * (1 - p / self.nobs) / variance

    def spare_equations(self, penalized: Array) -> int:
        """:meth:`precision` estimates one variance in place of a matrix."""
        return 1

    def start(self) -> Array:
        return solve_symmetric(self.x.T @ self.x, self.y @ self.x)

    def take(self, units: Array) -> Equations:
        x, z = self._design_rows(units)
        return self.with_design(
            x, z, y=self.y[units], event=self.event[units], freq=np.ones(len(units))
        )

    def is_perfect(self, beta: Array) -> bool:
        return bool(np.abs(self.residuals(beta)).max() <= 1e-8 * np.ptp(self.y))

    def prediction_error(self, beta: Array) -> float | None:
        """Squared errors of the events, weighted by 1 / P(uncensored) (Johnson et al. 2008)."""
        order = np.lexsort((~self.event, self.y))
        event = self.event[order]
        uncensored = np.cumprod(1 - ~event / np.arange(len(order), 0, -1))[event]
        errors = (self.y - self.x @ beta)[order][event]
        errors = (
            errors if self.has_intercept else errors - np.average(errors, weights=1 / uncensored)
        )
        return float(np.average(errors**2, weights=1 / uncensored))
