"""The interface between a model and the engine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard, TypeVar

import numpy as np

from penel._linalg import gram, inverse_root, nonzero, solve, solve_symmetric
from penel._typing import Array

_E = TypeVar("_E", bound="Equations")

#: A forward difference over this share of a move has an error far below the move's own.
_DIFFERENCE_SHARE = 1e-3


@dataclass(frozen=True)
class Traits:
    """What the solvers may assume of some equations. A wrapper passes them on as one value."""

    #: False for step functions, which are solved by fixed-point iteration with ``bread``.
    smooth: bool = True
    #: True when each equation belongs to one parameter, so that both can be dropped together.
    paired: bool = True
    #: True when ``second_order`` leaves nothing out.
    exact_hessian: bool = False
    #: True when there is a deviance that can keep falling as parameters go to infinity.
    can_separate: bool = False


class Equations(ABC):
    """r estimating functions of p parameters, on independent units.

    A subclass sets ``n_params``, ``n_equations`` and ``freq`` (each unit's frequency) and defines
    the four abstract methods. Every other member has a working default.
    """

    n_params: int
    n_equations: int
    freq: Array

    traits = Traits()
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

    def unit_changes(self, beta: Array, moves: Array) -> Array:
        """Row i is ``dg_i/dbeta @ moves[i]``, for small ``moves`` (units, p)."""
        g, changes = self.values(beta), np.zeros((len(moves), self.n_equations))
        steps = _DIFFERENCE_SHARE * nonzero(np.abs(moves).max(axis=0))
        for j, step in enumerate(steps):
            moved = self.values(beta + step * (np.arange(len(beta)) == j))
            changes += (moved - g) * (moves[:, [j]] / step)
        return changes

    def crosses_kink(self, start: Array, end: Array) -> bool:
        """Whether the Jacobian jumps on the way from one value of the parameters to another."""
        return False

    def precision(self, beta: Array) -> Array:
        """The inverse of the root's covariance: by default J'V^-1 J, from the sandwich."""
        smooth = self.differentiable(beta)
        white = inverse_root(smooth.meat(beta)) @ smooth.bread(beta)
        return white.T @ white

    def restrict(self, params: Array, rows: Array) -> Equations:
        """The equations ``rows`` as functions of ``params``, the other parameters being zero."""
        from penel.equations._restricted import Restricted  # which subclasses this class

        return Restricted(self, params, rows)

    def own_rows(self) -> Array:
        """For each parameter, one equation that determines it."""
        return np.arange(self.n_params)

    def rows_of(self, params: Array) -> Array:
        """The equations that belong to ``params``; all of them when none is paired."""
        return params if self.traits.paired else np.arange(self.n_equations)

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

    def noise_variance(self, beta: Array, fitted: int) -> float | None:
        """The variance of a new observation around its mean, where that is constant."""
        return None

    def model_covariance(self, beta: Array) -> Array | None:
        """The covariance that trusts the working model, if there is one."""
        return None

    def replace(self: _E, **changes: Any) -> _E:
        """A copy with some attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other


@dataclass
class Expansion:
    """A deviance, its score, and ``information(columns)`` giving (observed, safe) blocks.

    It is not ``exact`` when ``information`` only bounds the curvature; ``bread`` then gives it.
    """

    deviance: float
    score: Array
    information: Callable[[Array], tuple[Array, Array]]
    exact: bool = True


class Scores(Equations):
    """Equations whose sum is minus half the gradient of a deviance."""

    #: True when the dispersion is estimated rather than fixed at one.
    free_dispersion = False
    #: True when the deviance is exactly quadratic.
    quadratic = False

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


def has_likelihood(equations: Equations) -> TypeGuard[Scores]:
    """Whether the equations are the whole score of a deviance."""
    return isinstance(equations, Scores) and equations.n_equations == equations.n_params


class Regression(Equations):
    """Equations built from regressors ``x`` and instruments ``z``; at first they are one array."""

    x: Array
    z: Array

    def _set_design(self, x: Array, z: Array | None = None) -> None:
        self.x, self.z = x, x if z is None else z
        self.n_params, self.n_equations = self.x.shape[1], self.z.shape[1]

    def with_design(self: _R, x: Array, z: Array, **changes: Any) -> _R:
        """A copy with other regressors and instruments."""
        return self.replace(x=x, z=z, n_params=x.shape[1], n_equations=z.shape[1], **changes)

    def restrict(self, params: Array, rows: Array) -> Equations:
        x = pick_columns(self.x, params)
        same = self.x is self.z and np.array_equal(params, rows)
        return self.with_design(x, x if same else pick_columns(self.z, rows))

    def dispersion(self, beta: Array, fitted: int) -> Any:
        """One divisor for all equations, from traces that no recoding of x changes."""
        ratio = solve(self.differentiable(beta).bread(beta), self.meat(beta))
        return abs(float(np.trace(ratio))) / max(self.n_params, 1) or 1.0

    def _design_rows(self, rows: Array) -> tuple[Array, Array]:
        """These rows of x and of z, which stay one array if they are one now."""
        x = self.x[rows]
        return x, x if self.x is self.z else self.z[rows]


_R = TypeVar("_R", bound=Regression)


def pick_columns(matrix: Array, columns: Array) -> Array:
    """``matrix[:, columns]`` in row-major order, with no copy when all are asked for in order."""
    whole = len(columns) == matrix.shape[1] and bool((columns[1:] > columns[:-1]).all())
    return matrix if whole else matrix.take(columns, axis=1)
