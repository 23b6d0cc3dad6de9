"""What the equations of hazard models offer beyond estimation."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from penel._typing import Array
from penel.equations._base import Clustered
from penel.equations._clusters import Clusters
from penel.equations._leverage import determined_by_one_unit
from penel.equations._risk import RiskSets, Spells


class Hazards(Clustered):
    """Equations on ``spells``, summed within ``clusters``, whose risk sets are ``risk``."""

    risk: RiskSets

    def __init__(self, x: Array, spells: Spells, clusters: Clusters, weights: Array) -> None:
        self._set_design(x)
        self.weights = weights
        self.spells, self.clusters, self.freq = spells, clusters, np.ones(len(clusters.sizes))
        self.n_events = int(spells.event.sum())
        if clusters.sizes.max() > 1:
            self.traits = replace(self.traits, unit="cluster")

    def lone_columns(self) -> Array:
        """The others' residuals depend on a lone subject through the risk sets."""
        strata = Clusters(np.unique(self.spells.strata, return_inverse=True)[1])
        return determined_by_one_unit(self.x, self.clusters, strata)

    def start(self) -> Array:
        return np.zeros(self.n_params)

    @abstractmethod
    def martingale_residuals(self, beta: Array) -> Array:
        """Each row's events less its expected events."""

    @abstractmethod
    def cumulative_hazard(self, beta: Array, eta: Array, cells: Array) -> Array:
        """The cumulative hazard in one stratum's ``cells`` at each linear predictor ``eta``.

        Returns shape (cells, predictors).
        """
