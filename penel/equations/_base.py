"""The interface between a model and the engine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeGuard, TypeVar

import numpy as np

from penel._compile import for_kernel
from penel._linalg import gram, inverse_root, nonzero, solve, solve_symmetric
from penel._typing import Array
from penel.equations._clusters import Clusters
from penel.equations._leverage import MOST_LEVERAGE_CELLS, leverages, with_leverage

_E = TypeVar("_E", bound="Equations")

#: A forward difference over this share of a move has an error far below the move's own.
_DIFFERENCE_SHARE = 1e-4


@dataclass(frozen=True)
class Traits:
    """What the solvers may assume of some equations. A wrapper passes them on as one value."""

    #: False for step functions, which are solved by fixed-point iteration with ``bread``.
    smooth: bool = True
    #: True when each equation belongs to one parameter, so that both can be dropped together.
    paired: bool = True
    #: True when ``second_order`` leaves nothing out.
    exact_hessian: bool = False
    #: True when the slope rests on few rows, so that one point's Hessian says little of another's.
    rugged: bool = False
    #: True when there is a deviance that can keep falling as parameters go to infinity.
    can_separate: bool = False
    #: What one independent unit is, where that offers something to fall back on when they are few:
    #: a ``"measurement"`` or a ``"count"`` with a variance function, or a ``"cluster"`` of rows.
    unit: Literal["row", "measurement", "count", "cluster"] = "row"


class Factored(NamedTuple):
    """g_i as ``factor[i] * matrix[i]``, which a regression gives without forming g.

    ``gradient(t, matrix @ t, weights)`` is that of the equations, at the same parameters.
    """

    matrix: Array
    factor: Array
    gradient: Callable[[Array, Array, Array], Array]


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
    #: Each unit's leverage on fixed effects that were swept out of the data.
    absorbed: Array | None = None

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

    @property
    def n_absorbed(self) -> float:
        """The number of fixed effects that were swept out."""
        return 0.0 if self.absorbed is None else float(self.freq @ self.absorbed)

    @property
    def n_rows(self) -> float:
        """The number of rows of data, which is more than ``nobs`` when units are clusters."""
        return self.nobs

    def factored(self, beta: Array) -> Factored:
        """The values, in the form that is cheapest to multiply by."""
        g = for_kernel(self.values(beta))
        return Factored(g, np.ones(len(g)), lambda t, _, weights: self.gradient(beta, t, weights))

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
        self, beta: Array, t: Array, first: Array, second: Array, dtype: type = np.float64
    ) -> tuple[Array, Array | None]:
        """The (t, beta) and (beta, beta) second derivatives of sum log(1 + t'g_i).

        ``first`` and ``second`` are as in the dual solution. The default drops the terms that
        vanish with t, which leaves the Jacobian and ``None``. The precision ``dtype`` will do.
        """
        return self.jacobian(beta, first), None

    def unit_changes(self, beta: Array, moves: Array) -> Array:
        """Row i is ``dg_i/dbeta @ moves[i]``, for small ``moves`` (units, p)."""
        changes = np.zeros((len(moves), self.n_equations))
        for j, slope in enumerate(self.unit_slopes(beta, np.abs(moves).max(axis=0))):
            changes += slope * moves[:, [j]]
        return changes

    def unit_slopes(self, beta: Array, errors: Array) -> Iterator[Array]:
        """Each unit's dg_i/dbeta_j, shape (units, r), for one parameter after another.

        ``errors`` are rough standard errors, which set the scale of the differences.
        """
        g = self.values(beta)
        for j, step in enumerate(_DIFFERENCE_SHARE * nonzero(errors)):
            yield (self.values(beta + step * (np.arange(len(beta)) == j)) - g) / step

    def leave_one_out(self, beta: Array, pull: Array, influence: Array) -> Array:
        """How far the estimate moves, by one Newton step, when each unit is left out.

        ``pull`` (p, r) turns a change in U into a change in the estimate, and ``influence``
        (units, p) is the move to first order. The rest is the unit's own share of the slope.
        """
        if influence.size * len(beta) > MOST_LEVERAGE_CELLS:
            return influence - self.unit_changes(beta, influence) @ pull.T
        slopes = self.unit_slopes(beta, np.sqrt(self.freq @ influence**2))
        return with_leverage(influence, (-slope @ pull.T for slope in slopes))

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

    @property
    def largest_regression(self) -> int:
        """The most equations that share one regression; all of them, unless there is a chain."""
        return self.spare_equations(np.ones(self.n_params, dtype=bool))

    def blocks(self) -> list[Any]:
        """Slices for ``take``; several if the units are many and none depends on the others."""
        return [slice(None)]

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

    def pearson_statistic(self, beta: Array) -> float | None:
        """The sum of squared Pearson residuals, if there is a variance function."""
        return None

    def lone_columns(self) -> Array:
        """Parameters that a single unit determines, where the meat would not show it."""
        return np.zeros(0, dtype=int)

    def smallest_level(self, columns: Array) -> float:
        """The units in the rarest level of the term with these columns: one over its leverage."""
        return self.nobs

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

    def smallest_level(self, columns: Array) -> float:
        return float(1 / leverages(self.x[:, columns], self.freq).max())

    def _design_rows(self, rows: Array) -> tuple[Array, Array]:
        """These rows of x and of z, which stay one array if they are one now."""
        x = self.x[rows]
        return x, x if self.x is self.z else self.z[rows]


class Clustered(Regression):
    """A regression whose rows are summed within ``clusters``, the independent units."""

    clusters: Clusters

    @property
    def n_rows(self) -> float:
        return len(self.x)

    def smallest_level(self, columns: Array) -> float:
        by_row = leverages(self.x[:, columns], np.ones(len(self.x)))
        return float(1 / self.clusters.sum(by_row).max())


_R = TypeVar("_R", bound=Regression)


def pick_columns(matrix: Array, columns: Array) -> Array:
    """``matrix[:, columns]`` in row-major order, with no copy when all are asked for in order."""
    whole = len(columns) == matrix.shape[1] and bool((columns[1:] > columns[:-1]).all())
    return matrix if whole else matrix.take(columns, axis=1)
