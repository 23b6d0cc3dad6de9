"""Equations made from other equations."""

from __future__ import annotations

from typing import Any

import numpy as np

from penel._linalg import embed, solve_symmetric, submatrix
from penel._typing import Array
from penel.equations._base import Equations

#: Members that follow from a wrapper's own values and slopes, or that ``Wrapper`` passes on.
_INHERITED = {
    "traits",
    "n_events",
    "absorbed",
    "n_absorbed",
    "nobs",
    "largest_regression",
    "factored",
    "blocks",
    "total",
    "meat",
    "gradient",
    "precision",
    "unit_slopes",
    "unit_changes",
    "leave_one_out",
    "restrict",
    "replace",
}


class Wrapper(Equations):
    """Equations that change those of a ``parent``.

    A default of :class:`Equations` would quietly replace the parent's own behaviour, so a subclass
    that leaves a member undefined is refused when it is declared.
    """

    def __init__(self, parent: Equations) -> None:
        self.parent, self.traits, self.n_events = parent, parent.traits, parent.n_events
        self.absorbed = parent.absorbed

    def __init_subclass__(cls) -> None:
        members = {name for name in vars(Equations) if not name.startswith("_")}
        own = (vars(kind) for kind in cls.__mro__[: cls.__mro__.index(Wrapper)])
        undefined = sorted(members.difference(_INHERITED, *own))
        if undefined:
            raise TypeError(f"{cls.__name__} must say what becomes of its parent's {undefined}.")


class Restricted(Wrapper):
    """The equations ``rows`` of a parent, as functions of its parameters ``params``."""

    def __init__(self, parent: Equations, params: Array, rows: Array) -> None:
        super().__init__(parent)
        self.params, self.rows = params, rows
        self.n_params, self.n_equations, self.freq = len(params), len(rows), parent.freq

    def _whole(self, beta: Array) -> Array:
        """The parent's parameters."""
        return embed(beta, self.params, self.parent.n_params)

    def _of(self, parent: Equations) -> Equations:
        """The same restriction of another parent."""
        return self if parent is self.parent else parent.restrict(self.params, self.rows)

    @property
    def n_rows(self) -> float:
        return self.parent.n_rows

    def values(self, beta: Array) -> Array:
        return self.parent.values(self._whole(beta)).take(self.rows, axis=1)

    def jacobian(self, beta: Array, weights: Array) -> Array:
        return submatrix(self.parent.jacobian(self._whole(beta), weights), self.rows, self.params)

    def bread(self, beta: Array) -> Array:
        return submatrix(self.parent.bread(self._whole(beta)), self.rows, self.params)

    def second_order(
        self, beta: Array, t: Array, first: Array, second: Array, dtype: type = np.float64
    ) -> tuple[Array, Array | None]:
        multipliers = embed(t, self.rows, self.parent.n_equations)
        cross, own = self.parent.second_order(self._whole(beta), multipliers, first, second, dtype)
        own = None if own is None else submatrix(own, self.params)
        return submatrix(cross, self.rows, self.params), own

    def crosses_kink(self, start: Array, end: Array) -> bool:
        return self.parent.crosses_kink(self._whole(start), self._whole(end))

    def own_rows(self) -> Array:
        return np.searchsorted(self.rows, self.parent.own_rows()[self.params])

    def rows_of(self, params: Array) -> Array:
        return np.flatnonzero(np.isin(self.rows, self.parent.rows_of(self.params[params])))

    def spare_equations(self, penalized: Array) -> int:
        whole = self.parent.spare_equations(self._whole(penalized).astype(bool))
        return min(whole, super().spare_equations(penalized))

    def start(self) -> Array:
        return self.parent.start()[self.params]

    def take(self, units: Array) -> Equations:
        return self._of(self.parent.take(units))

    def resample(self, rng: np.random.Generator) -> Equations:
        return self._of(self.parent.resample(rng))

    def anchored(self, beta: Array) -> Equations:
        return self._of(self.parent.anchored(self._whole(beta)))

    def differentiable(self, root: Array) -> Equations:
        return self._of(self.parent.differentiable(self._whole(root)))

    def is_perfect(self, beta: Array) -> bool:
        return self.parent.is_perfect(self._whole(beta))

    def dispersion(self, beta: Array, fitted: int) -> Any:
        divisor = self.parent.dispersion(self._whole(beta), fitted)
        return divisor[self.rows] if np.ndim(divisor) else divisor

    def prediction_error(self, beta: Array) -> float | None:
        return self.parent.prediction_error(self._whole(beta))

    def pearson_statistic(self, beta: Array) -> float | None:
        return self.parent.pearson_statistic(self._whole(beta))

    def lone_columns(self) -> Array:
        return np.flatnonzero(np.isin(self.params, self.parent.lone_columns()))

    def smallest_level(self, columns: Array) -> float:
        return self.parent.smallest_level(self.params[columns])

    def noise_variance(self, beta: Array, fitted: int) -> float | None:
        return self.parent.noise_variance(self._whole(beta), fitted)

    def model_covariance(self, beta: Array) -> Array | None:
        whole = self.parent.model_covariance(self._whole(beta))
        if whole is None:
            return None
        information = submatrix(solve_symmetric(whole, np.eye(len(whole))), self.params)
        return solve_symmetric(information, np.eye(self.n_params))
