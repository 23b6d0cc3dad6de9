"""The interface between a model and the engine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from penel._linalg import embed, gram, nonzero, solve, solve_symmetric, submatrix
from penel._typing import Array

_E = TypeVar("_E", bound="Equations")


class Equations(ABC):
    """r estimating functions of p parameters, on independent units.

    A subclass sets ``n_params``, ``n_equations`` and ``freq`` (each unit's frequency) and defines
    the four abstract methods. Every other member has a working default.
    """

    n_params: int
    n_equations: int
    freq: Array

    #: False for step functions, which are solved by fixed-point iteration with :meth:`bread`.
    smooth = True
    #: True when g is continuous but its Jacobian jumps.
    kinked = False
    #: True when :meth:`second_order` leaves nothing out.
    exact = False
    #: True when each equation belongs to one parameter, so that both can be dropped together.
    paired = True
    #: True when the model's errors are identically distributed, so one variance serves them all.
    pooled = False
    #: True when there is a deviance that can keep falling as parameters go to infinity.
    can_separate = False
    #: The number of events, in a hazard model.
    n_events: int | None = None

    @abstractmethod
    def values(self, beta: Array) -> Array:
        """g_i(beta), shape (units, r)."""

    @abstractmethod
    def jacobian(self, beta: Array, weights: Array) -> Array:
        """The sum of ``weights[i] * dg_i/dbeta``, shape (r, p)."""

    @abstractmethod
    def start(self) -> Array:
        """Parameters at which g is defined, from the data alone."""

    @abstractmethod
    def take(self, units: Array) -> Equations:
        """The same model on these units, which may repeat."""

    @property
    def nobs(self) -> float:
        """The number of independent observations."""
        return float(self.freq.sum())

    def total(self, beta: Array) -> Array:
        """U(beta), the sum of g over the observations."""
        return self.freq @ self.values(beta)

    def bread(self, beta: Array) -> Array:
        """Minus the slope of U, shape (r, p)."""
        return -self.jacobian(beta, self.freq)

    def meat(self, beta: Array) -> Array:
        """The sum of g g' over the observations."""
        g = self.values(beta)
        return gram(g, g, self.freq)

    def gradient(self, beta: Array, t: Array, weights: Array) -> Array:
        """``t @ jacobian(beta, weights)``."""
        return t @ self.jacobian(beta, weights)

    def second_order(
        self, beta: Array, t: Array, first: Array, second: Array
    ) -> tuple[Array, Array | None]:
        """The (t, beta) and (beta, beta) second derivatives of sum log(1 + t'g_i).

        ``first`` and ``second`` are as in the dual solution. The default drops the terms that
        vanish with t, which leaves the Jacobian and ``None``.
        """
        return self.jacobian(beta, first), None

    def response(self, beta: Array, moves: Array) -> Array:
        """Row i is ``dg_i/dbeta @ moves[i]``, for small ``moves`` (units, p)."""
        g, total = self.values(beta), np.zeros((len(moves), self.n_equations))
        for j, step in enumerate(1e-3 * nonzero(np.abs(moves).max(axis=0))):
            moved = self.values(beta + step * (np.arange(len(beta)) == j))
            total += (moved - g) * (moves[:, [j]] / step)
        return total

    def restrict(self, params: Array, rows: Array) -> Equations:
        """The equations ``rows`` as functions of ``params``, the other parameters being zero."""
        return Restricted(self, params, rows)

    def leads(self) -> Array:
        """For each parameter, one equation that determines it."""
        return np.arange(self.n_params)

    def rows_of(self, params: Array) -> Array:
        """The equations that belong to ``params``; all of them when none is paired."""
        return params if self.paired else np.arange(self.n_equations)

    def spare_equations(self, penalized: Array) -> int:
        """How many equations share one regression, beyond those of its unpenalized parameters."""
        return self.n_equations - int((~penalized).sum())

    def resample(self, rng: np.random.Generator) -> Equations:
        """The model on a bootstrap sample."""
        return self.take(rng.integers(len(self.freq), size=len(self.freq)))

    def anchored(self, beta: Array) -> Equations:
        """The equations with a plug-in nuisance (a scale, say) estimated at ``beta``.

        Returns ``self`` when there is none, or when it no longer moves.
        """
        return self

    def differentiable(self, root: Array) -> Equations:
        """A smooth stand-in for step functions near their root."""
        return self

    def is_perfect(self, beta: Array) -> bool:
        """Whether every residual is zero up to rounding."""
        return False

    def dispersion(self, beta: Array, fitted: int) -> Any:
        """The divisor that makes U score-like (its slope equals its variance), per equation.

        ``fitted`` counts the parameters estimated in ``beta``.
        """
        slope = self.differentiable(beta).bread(beta).diagonal()
        return nonzero(self.meat(beta).diagonal() / nonzero(slope))

    def prediction_error(self, beta: Array) -> float | None:
        """The mean squared error or deviance behind GCV, if the model has one."""
        return None

    def model_covariance(self, beta: Array) -> Array | None:
        """The covariance that trusts the working model, if there is one."""
        return None

    def _with(self: _E, **changes: Any) -> _E:
        other = copy.copy(self)
        vars(other).update(changes)
        return other


@dataclass
class Expansion:
    """A deviance, its score, and ``information(columns)`` giving (observed, safe) blocks."""

    deviance: float
    score: Array
    information: Callable[[Array], tuple[Array, Array]]


class Scores(Equations):
    """Equations whose sum is minus half the gradient of a deviance."""

    #: True when the dispersion is estimated rather than fixed at one.
    free_dispersion = False
    #: True when the deviance is exactly quadratic.
    quadratic = False
    #: False when ``information`` only approximates the deviance's curvature.
    exact_information = True

    @abstractmethod
    def expand(self, beta: Array) -> Expansion:
        """The deviance and its derivatives; the deviance is infinite outside the domain."""

    def deviance(self, beta: Array) -> float:
        """Minus twice the log-likelihood, up to a constant, at dispersion one."""
        return self.expand(beta).deviance

    def dispersion(self, beta: Array, fitted: int) -> Any:
        return 1.0

    def prediction_error(self, beta: Array) -> float | None:
        return self.deviance(beta) / self.nobs

    def model_covariance(self, beta: Array) -> Array | None:
        information = self.expand(beta).information(np.arange(self.n_params))[1]
        inverse = solve_symmetric(information, np.eye(self.n_params))
        return self.dispersion(beta, self.n_params) * inverse


class Regression(Equations):
    """Equations built from regressors ``x`` and instruments ``z``; at first they are one array."""

    x: Array
    z: Array

    def _set_design(self, x: Array, z: Array | None = None) -> None:
        self.x, self.z = x, x if z is None else z
        self.n_params, self.n_equations = self.x.shape[1], self.z.shape[1]

    def restrict(self, params: Array, rows: Array) -> Equations:
        other = self._with()
        x = pick_columns(self.x, params)
        same = self.x is self.z and np.array_equal(params, rows)
        other._set_design(x, x if same else pick_columns(self.z, rows))
        return other

    def dispersion(self, beta: Array, fitted: int) -> Any:
        """One divisor for all equations, from traces that no recoding of x changes."""
        ratio = solve(self.differentiable(beta).bread(beta), self.meat(beta))
        return abs(float(np.trace(ratio))) / max(self.n_params, 1) or 1.0

    def _on_rows(self: _R, rows: Array, **changes: Any) -> _R:
        other = self._with(**changes)
        other._set_design(self.x[rows], None if self.x is self.z else self.z[rows])
        return other


_R = TypeVar("_R", bound=Regression)


def pick_columns(matrix: Array, columns: Array) -> Array:
    """``matrix[:, columns]`` in row-major order, with no copy when all are asked for in order."""
    whole = len(columns) == matrix.shape[1] and bool((columns[1:] > columns[:-1]).all())
    return matrix if whole else matrix.take(columns, axis=1)


class Restricted(Equations):
    """Some equations of a parent, as functions of some of its parameters."""

    def __init__(self, parent: Equations, params: Array, rows: Array) -> None:
        self.parent, self.params, self.rows = parent, params, rows
        self.n_params, self.n_equations, self.freq = len(params), len(rows), parent.freq
        self.paired, self.smooth = parent.paired, parent.smooth

    def embed(self, beta: Array) -> Array:
        """The parent's parameters."""
        return embed(beta, self.params, self.parent.n_params)

    def values(self, beta: Array) -> Array:
        return self.parent.values(self.embed(beta)).take(self.rows, axis=1)

    def jacobian(self, beta: Array, weights: Array) -> Array:
        return submatrix(self.parent.jacobian(self.embed(beta), weights), self.rows, self.params)

    def bread(self, beta: Array) -> Array:
        return submatrix(self.parent.bread(self.embed(beta)), self.rows, self.params)

    def differentiable(self, root: Array) -> Equations:
        if self.smooth:
            return self
        return self.parent.differentiable(self.embed(root)).restrict(self.params, self.rows)

    def start(self) -> Array:
        return self.parent.start()[self.params]

    def take(self, units: Array) -> Equations:
        return self.parent.take(units).restrict(self.params, self.rows)

    def model_covariance(self, beta: Array) -> Array | None:
        full = self.parent.model_covariance(self.embed(beta))
        if full is None:
            return None
        information = submatrix(solve_symmetric(full, np.eye(len(full))), self.params)
        return solve_symmetric(information, np.eye(self.n_params))
