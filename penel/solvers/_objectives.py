"""The data-fit terms that the solvers minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array
from penel.el._dual import Dual, adjustment, solve_dual
from penel.el._large import Climber, whitener_of
from penel.equations._base import Equations
from penel.solvers._curvature import Curvature, Dense, LazyCurvature

#: From these numbers of equations and rows, the n r^2 of a Hessian outweighs all else.
_MANY_EQUATIONS, _MANY_ROWS = 50, 1000
#: Columns -> (the best Hessian block known, a positive semi-definite stand-in).
Blocks = Callable[[Array], tuple[Array, Array]]


def _empty() -> Array:
    return np.zeros(0)


@dataclass
class Point:
    """An objective's value and derivatives at ``beta``; only the value when that is infinite.

    For EL, ``dual`` is the inner solution, ``drift`` the slope of its multipliers in beta, and
    ``weights`` the row weights under which the equations sum to zero. Unless the Hessian is
    ``exact``, the solver refines it with secants. A point ``lags`` if its multipliers are short of
    their maximum.
    """

    beta: Array
    value: float
    grad: Array = field(default_factory=_empty)
    blocks: Blocks = field(default_factory=lambda: Dense(_empty(), _empty()))
    dual: Dual | None = None
    drift: Array | None = None
    weights: Array | None = None
    exact: bool = True
    lags: bool = False

    def whole_drift(self) -> Array:
        """``drift``, which a large problem computes only now."""
        if isinstance(self.blocks, LazyCurvature):
            return self.blocks.exact.drift
        assert self.drift is not None
        return self.drift

    @property
    def feasible(self) -> bool:
        """Whether the objective is finite here."""
        return bool(self.value < np.inf)


class Objective(ABC):
    """A function on the scale of minus a log-likelihood, so that tolerances are unit-free."""

    @abstractmethod
    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        """The point at ``beta``, warm-started from ``near``.

        A value above ``ceiling`` may be reported as infinite.
        """

    def crosses_kink(self, start: Array, end: Array) -> bool:
        """Whether the gradient jumps on the way from ``start`` to ``end``."""
        return False

    def as_quadratic(self) -> Quadratic | None:
        """The objective itself, if it is exactly quadratic."""
        return None


class Quadratic(Objective):
    """``floor + (beta - centre)' hess (beta - centre) / 2``."""

    def __init__(self, centre: Array, hess: Array, floor: float = 0.0) -> None:
        self.centre, self.hess, self.floor = centre, hess, floor

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        gap = beta - self.centre
        grad = self.hess @ gap
        return Point(beta, self.floor + float(gap @ grad) / 2, grad, Dense(self.hess, self.hess))

    def as_quadratic(self) -> Quadratic | None:
        return self

    def rise_over(self, columns: Array) -> float:
        """How far above the floor the minimum lies when every other parameter is zero."""
        gap, pull = -self.centre, self.hess[columns] @ self.centre
        gap[columns] += solve_symmetric(submatrix(self.hess, columns), pull)
        return max(float(gap @ self.hess @ gap) / 2, 0.0)


class EmpiricalLikelihood(Objective):
    """W(beta) = max over t of sum log(1 + t'g_i(beta)), plain or adjusted."""

    def __init__(
        self, equations: Equations, adjusted: bool = False, *, shortcuts: bool = True
    ) -> None:
        self.equations, self.adjusted = equations, adjusted
        many = equations.n_equations >= _MANY_EQUATIONS and len(equations.freq) >= _MANY_ROWS
        steady = equations.traits.exact_hessian and not equations.traits.rugged
        self.is_large = shortcuts and many and steady and not adjusted

    def crosses_kink(self, start: Array, end: Array) -> bool:
        return self.equations.crosses_kink(start, end)

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        equations, start = self.equations, None
        if self.is_large:
            return self._evaluate_large(beta, near, ceiling)
        if near is not None and near.dual is not None and near.drift is not None:
            start = near.dual.multipliers + near.drift @ (beta - near.beta)
        dual = self._solve(beta, start, ceiling)
        if not np.isfinite(dual.value):
            return Point(beta, np.inf)
        t, own, weights = dual.multipliers, None, dual.first
        if self.adjusted:
            weights = weights[:-1] + weights[-1] * self._extra()
            cross = equations.jacobian(beta, weights)
            grad = t @ cross
        else:
            cross, own = equations.second_order(beta, t, dual.first, dual.second)
            grad = t @ cross if own is None else equations.gradient(beta, t, dual.first)
        curvature = Curvature.of(beta, dual.whitener, cross, own)
        if not np.isfinite(curvature.safe).all():
            return Point(beta, np.inf)
        exact = equations.traits.exact_hessian and not self.adjusted
        return Point(beta, dual.value, grad, curvature, dual, curvature.drift, weights, exact)

    def _evaluate_large(self, beta: Array, near: Point | None, ceiling: float) -> Point:
        """Most points are judged by their value, so their curvature is left until it is needed."""
        start = guide = None
        if near is not None and isinstance(near.blocks, LazyCurvature):
            start, guide = near.blocks.dual.multipliers, near.blocks.nearest()
            if guide is not None:
                start = start + guide.drift @ (beta - near.beta)
        matrix, factor, _ = self.equations.factored(beta)
        climber = Climber(matrix, factor, self.equations.freq, start)
        dual = climber.solve(guide.whitener if guide else None, ceiling)
        if not np.isfinite(dual.value):
            return Point(beta, np.inf)
        grad = self.equations.gradient(beta, dual.multipliers, dual.first)
        curvature = LazyCurvature(self.equations, beta, dual, guide)
        return Point(beta, dual.value, grad, curvature, dual, None, dual.first)

    def at_root(self, beta: Array, meat: Array, information: Array) -> Point | None:
        """The minimum, at the root of as many equations as parameters; None if it needs solving."""
        if self.adjusted or not self.equations.traits.exact_hessian:
            return None
        whitener, freq = whitener_of(meat, np.float64), self.equations.freq
        if whitener is None:
            return None
        zero, curvature = np.zeros(len(beta)), Curvature.of(beta, whitener, -information, None)
        dual = Dual(0.0, zero, freq, freq, whitener, len(beta), False)
        if not self.is_large:
            return Point(beta, 0.0, zero, curvature, dual, curvature.drift, freq)
        lazy = LazyCurvature(self.equations, beta, dual, None)
        lazy.exact = curvature
        return Point(beta, 0.0, zero, lazy, dual, None, freq)

    def _extra(self) -> Array:
        """The weights that form adjusted EL's extra row."""
        nobs = self.equations.nobs
        return -adjustment(nobs) / nobs * self.equations.freq

    def _solve(self, beta: Array, start: Array | None, ceiling: float) -> Dual:
        freq = self.equations.freq
        if self.adjusted:
            g = self.equations.values(beta)
            g, freq = np.vstack([g, self._extra() @ g]), np.append(freq, 1.0)
            return solve_dual(g, freq, start, ceiling)
        matrix, factor = self.equations.factored(beta)[:2]
        return solve_dual(matrix, freq, start, ceiling, factor)
