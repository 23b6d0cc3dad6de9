"""Any equations, summed within clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from penel._typing import Array
from penel.equations._base import Equations, Expansion, Scores
from penel.equations._clusters import Clusters
from penel.equations._restricted import Wrapper


def grouped(equations: Equations, clusters: Clusters, has_working_model: bool) -> Equations:
    """One unit for each cluster; few of them can fall back on a working model, if there is one."""
    if isinstance(equations, Scores):
        return _GroupedScores(equations, clusters, has_working_model)
    return Grouped(equations, clusters, has_working_model)


def ungrouped(equations: Equations) -> Equations:
    """The equations of the rows."""
    return equations.parent if isinstance(equations, Grouped) else equations


class Grouped(Wrapper):
    """The parent's units are rows, and ``clusters`` are the independent units."""

    def __init__(self, parent: Equations, clusters: Clusters, has_working_model: bool) -> None:
        super().__init__(parent)
        self.clusters, self.has_working_model = clusters, has_working_model
        self.n_params, self.n_equations = parent.n_params, parent.n_equations
        self.freq, self.absorbed = np.ones(len(clusters.sizes)), None
        unit: Any = "cluster" if has_working_model else "row"
        self.traits = replace(parent.traits, exact_hessian=False, unit=unit)

    def _of(self, parent: Equations) -> Equations:
        return (
            self
            if parent is self.parent
            else grouped(parent, self.clusters, self.has_working_model)
        )

    def _sum(self, rows: Array) -> Array:
        return self.clusters.sum(rows * self.parent.freq[:, None])

    def _by_row(self, weights: Array) -> Array:
        return weights[self.clusters.codes] * self.parent.freq

    @property
    def n_rows(self) -> float:
        return self.parent.n_rows

    def values(self, beta: Array) -> Array:
        return self._sum(self.parent.values(beta))

    def total(self, beta: Array) -> Array:
        return self.parent.total(beta)

    def jacobian(self, beta: Array, weights: Array) -> Array:
        return self.parent.jacobian(beta, self._by_row(weights))

    def gradient(self, beta: Array, t: Array, weights: Array) -> Array:
        return self.parent.gradient(beta, t, self._by_row(weights))

    def bread(self, beta: Array) -> Array:
        return self.parent.bread(beta)

    def second_order(
        self, beta: Array, t: Array, first: Array, second: Array, dtype: type = np.float64
    ) -> tuple[Array, Array | None]:
        return self.jacobian(beta, first), None

    def unit_slopes(self, beta: Array, errors: Array) -> Iterator[Array]:
        return map(self._sum, self.parent.unit_slopes(beta, errors))

    def unit_changes(self, beta: Array, moves: Array) -> Array:
        return self._sum(self.parent.unit_changes(beta, moves[self.clusters.codes]))

    def crosses_kink(self, start: Array, end: Array) -> bool:
        return self.parent.crosses_kink(start, end)

    def restrict(self, params: Array, rows: Array) -> Equations:
        return self._of(self.parent.restrict(params, rows))

    def own_rows(self) -> Array:
        return self.parent.own_rows()

    def rows_of(self, params: Array) -> Array:
        return self.parent.rows_of(params)

    def spare_equations(self, penalized: Array) -> int:
        """A parent that pools one variance over its equations cannot do so over clusters."""
        if self.traits.smooth:
            return self.parent.spare_equations(penalized)
        return super().spare_equations(penalized)

    def start(self) -> Array:
        return self.parent.start()

    def take(self, units: Array) -> Equations:
        rows, clusters = self.clusters.take(units)
        return grouped(self.parent.take(rows), clusters, self.has_working_model)

    def resample(self, rng: np.random.Generator) -> Equations:
        return Equations.resample(self, rng)

    def anchored(self, beta: Array) -> Equations:
        return self._of(self.parent.anchored(beta))

    def differentiable(self, root: Array) -> Equations:
        return self._of(self.parent.differentiable(root))

    def is_perfect(self, beta: Array) -> bool:
        return self.parent.is_perfect(beta)

    def dispersion(self, beta: Array, fitted: int) -> Any:
        return self.parent.dispersion(beta, fitted)

    def prediction_error(self, beta: Array) -> float | None:
        return self.parent.prediction_error(beta)

    def pearson_statistic(self, beta: Array) -> float | None:
        return self.parent.pearson_statistic(beta)

    def lone_columns(self) -> Array:
        return self.parent.lone_columns()

    def smallest_level(self, columns: Array) -> float:
        """At least one cluster for each cluster's worth of the level's rows."""
        return self.parent.smallest_level(columns) * self.nobs / self.parent.nobs

    def noise_variance(self, beta: Array, fitted: int) -> float | None:
        return self.parent.noise_variance(beta, fitted)

    def model_covariance(self, beta: Array) -> Array | None:
        return self.parent.model_covariance(beta)


class _GroupedScores(Grouped, Scores):
    """The likelihood is that of independent rows, as a working model."""

    parent: Scores

    def __init__(self, parent: Scores, clusters: Clusters, has_working_model: bool) -> None:
        super().__init__(parent, clusters, has_working_model)
        self.free_dispersion, self.quadratic = parent.free_dispersion, parent.quadratic

    def expand(self, beta: Array) -> Expansion:
        return self.parent.expand(beta)

    def deviance(self, beta: Array) -> float:
        return self.parent.deviance(beta)
