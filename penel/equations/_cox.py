"""Cox's proportional hazards model."""

from __future__ import annotations

from typing import Any

import numpy as np

from penel._linalg import gram
from penel._typing import Array
from penel.equations._base import Equations, Expansion, Scores, Traits, pick_columns
from penel.equations._clusters import Clusters
from penel.equations._hazards import Hazards
from penel.equations._risk import RiskSets, Spells


class Cox(Hazards, Scores):
    """Score residuals (Lin and Wei 1989) or Schoenfeld terms, summed within subjects.

    There is one step for each event. With Efron's rule the k-th of d tied steps leaves out the
    share k/d of the tied rows; with Breslow's it leaves out none.
    """

    traits = Traits(can_separate=True)

    def __init__(
        self,
        x: Array,
        spells: Spells,
        clusters: Clusters,
        offset: Array,
        *,
        efron: bool,
        schoenfeld: bool,
    ) -> None:
        super().__init__(x, spells, clusters)
        self.offset, self.efron, self.schoenfeld = offset, efron, schoenfeld
        events = np.flatnonzero(spells.event)
        self.risk = RiskSets(spells, spells.stop[events], spells.strata[events])
        self.events = events[np.argsort(self.risk.last[events], kind="stable")]
        self.cell = self.risk.last[self.events]
        self.opens = np.flatnonzero(np.diff(self.cell, prepend=-1))
        self.ties = np.bincount(self.cell)[self.cell]
        self.tied = len(self.opens) < len(self.cell)
        self.share = self.efron * (np.arange(len(self.cell)) - self.opens[self.cell]) / self.ties

    def _over_ties(self, values: Array) -> Array:
        """For each step, the sum over the steps tied with it."""
        return np.add.reduceat(values, self.opens)[self.cell] if self.tied else values

    def _at_risk(self, values: Array) -> Array:
        """Rows to steps: sums over the risk set."""
        sums = self.risk.gather(values)
        if not self.tied:
            return sums
        return sums[self.cell] - (self.share * self._over_ties(values[self.events]).T).T

    def _exposed(self, values: Array) -> Array:
        """Steps to rows: the transpose of :meth:`_at_risk`."""
        if not self.tied:
            return self.risk.spread(values)
        sums = self.risk.spread(np.add.reduceat(values, self.opens))
        sums[self.events] -= self._over_ties((self.share * values.T).T)
        return sums

    def _risks(self, beta: Array) -> tuple[Array, Array, Array]:
        """The linear predictor less its maximum, its exponential, and each step's hazard."""
        eta = self.x @ beta + self.offset
        eta -= eta.max()
        risk = np.exp(eta)
        return eta, risk, 1 / self._at_risk(risk)

    def _means(self, columns: Array, risk: Array, hazard: Array) -> Array:
        means = self._at_risk(columns * risk[:, None])
        means *= hazard[:, None]
        return means

    def values(self, beta: Array) -> Array:
        _, risk, hazard = self._risks(beta)
        means = self._means(self.z, risk, hazard)
        if self.schoenfeld:
            rows = np.zeros(self.z.shape)
        else:
            rows = self._exposed(means * hazard[:, None])
            rows -= self.z * self._exposed(hazard)[:, None]
            rows *= risk[:, None]
        rows[self.events] += self.z[self.events] - self._over_ties(means) / self.ties[:, None]
        return self.clusters.sum(rows)

    def jacobian(self, beta: Array, weights: Array) -> Array:
        _, risk, hazard = self._risks(beta)
        weights = weights[self.clusters.codes]
        z_mean = self._means(self.z, risk, hazard)
        x_mean = z_mean if self.x is self.z else self._means(self.x, risk, hazard)
        mass = self._over_ties(weights[self.events]) / self.ties
        if self.schoenfeld:
            own = gram(self.z, self.x, risk * self._exposed(mass * hazard))
            return gram(z_mean, x_mean, mass) - own
        tilted = weights * risk
        level = hazard * self._at_risk(tilted)
        z_tilt = self._means(self.z, tilted, hazard)
        x_tilt = z_tilt if self.x is self.z else self._means(self.x, tilted, hazard)
        own = risk * self._exposed((mass - level) * hazard) + tilted * self._exposed(hazard)
        between = gram(z_mean, x_mean, mass - 2 * level) + z_tilt.T @ x_mean + z_mean.T @ x_tilt
        return between - gram(self.z, self.x, own)

    def expand(self, beta: Array) -> Expansion:
        eta, risk, hazard = self._risks(beta)
        expected = risk * self._exposed(hazard)

        def information(columns: Array) -> tuple[Array, Array]:
            x = pick_columns(self.x, columns)
            means = self._means(x, risk, hazard)
            block = gram(x, x, expected) - means.T @ means
            return block, block

        deviance = -2 * float(eta[self.events].sum() + np.log(hazard).sum())
        return Expansion(deviance, (self.spells.event - expected) @ self.z, information)

    def dispersion(self, beta: Array, fitted: int) -> Any:
        return 1.0

    def take(self, units: Array) -> Equations:
        rows, clusters = self.clusters.take(units)
        x, z = self._design_rows(rows)
        spells, offset = self.spells.take(rows), self.offset[rows]
        other = Cox(x, spells, clusters, offset, efron=self.efron, schoenfeld=self.schoenfeld)
        return other.with_design(x, z)

    def martingale_residuals(self, beta: Array) -> Array:
        _, risk, hazard = self._risks(beta)
        return self.spells.event - risk * self._exposed(hazard)

    def cumulative_hazard(self, beta: Array, eta: Array, cells: Array) -> Array:
        largest = (self.x @ beta + self.offset).max()  # _risks measures hazards at this predictor
        steps = np.add.reduceat(self._risks(beta)[2], self.opens) * np.exp(-largest)
        return np.outer(self.risk.accumulate(steps)[cells], np.exp(eta))
