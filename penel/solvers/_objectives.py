"""The data-fit terms that the solvers minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array
from penel.el._dual import Dual, adjustment, solve_dual
from penel.el._large import solve_large_dual
from penel.equations._base import Equations, Scores
from penel.solvers._curvature import LazyCurvature

#: From these numbers of equations and rows, the n r^2 of a Hessian outweighs all else.
_MANY_EQUATIONS, _MANY_ROWS = 50, 1000
#: Columns -> (the best Hessian block known, a positive semi-definite stand-in).
Blocks = Callable[[Array], tuple[Array, Array]]


@dataclass
class Dense:
    """Hessian blocks cut from whole matrices."""

    best: Array
    safe: Array

    def __call__(self, columns: Array) -> tuple[Array, Array]:
        best = submatrix(self.best, columns)
        return best, best if self.safe is self.best else submatrix(self.safe, columns)


def _empty() -> Array:
    return np.zeros(0)


@dataclass
class Point:
    """An objective's value and derivatives at ``beta``; only the value when that is infinite.

    For EL, ``dual`` is the inner solution, ``drift`` the slope of its multipliers in beta, and
    ``weights`` the row weights under which the equations sum to zero. Unless the Hessian is
    ``exact``, the solver refines it with secants.
    """

    beta: Array
    value: float
    grad: Array = field(default_factory=_empty)
    blocks: Blocks = field(default_factory=lambda: Dense(_empty(), _empty()))
    dual: Dual | None = None
    drift: Array | None = None
    weights: Array | None = None
    exact: bool = True

    def whole_drift(self) -> Array:
        """``drift``, which a large problem computes only now."""
        if isinstance(self.blocks, LazyCurvature):
            return self.blocks.drift()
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


class Likelihood(Objective):
    """Half the deviance, over the dispersion."""

    def __init__(self, equations: Scores, dispersion: float) -> None:
        self.equations, self.dispersion = equations, dispersion

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        local, unit = self.equations.expand(beta), self.dispersion
        if not (np.isfinite(local.deviance) and np.isfinite(local.score).all()):
            return Point(beta, np.inf)
        known: dict[bytes, tuple[Array, Array]] = {}

        def blocks(columns: Array) -> tuple[Array, Array]:
            key = columns.tobytes()
            if key not in known:
                observed, safe = local.information(columns)
                best = observed / unit
                known.clear()
                known[key] = best, best if safe is observed else safe / unit
            return known[key]

        value, grad = local.deviance / (2 * unit), -local.score / unit
        return Point(beta, value, grad, blocks, exact=local.exact)


class EmpiricalLikelihood(Objective):
    """W(beta) = max over t of sum log(1 + t'g_i(beta)), plain or adjusted."""

    def __init__(self, equations: Equations, adjusted: bool = False) -> None:
        self.equations, self.adjusted = equations, adjusted
        many = equations.n_equations >= _MANY_EQUATIONS and equations.traits.exact_hessian
        self._is_large = many and len(equations.freq) >= _MANY_ROWS and not adjusted

    def crosses_kink(self, start: Array, end: Array) -> bool:
        return self.equations.crosses_kink(start, end)

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        equations, start = self.equations, None
        if self._is_large:
            return self._evaluate_large(beta, near, ceiling)
        if near is not None and near.dual is not None and near.drift is not None:
            start = near.dual.multipliers + near.drift @ (beta - near.beta)
        dual = solve_dual(*self._rows(beta), start, ceiling)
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
        white = dual.whitener @ cross
        safe = white.T @ white
        if not np.isfinite(safe).all():
            return Point(beta, np.inf)
        blocks = Dense(safe if own is None else safe + own, safe)
        drift, exact = dual.whitener.T @ white, equations.traits.exact_hessian and not self.adjusted
        return Point(beta, dual.value, grad, blocks, dual, drift, weights, exact)

    def _evaluate_large(self, beta: Array, near: Point | None, ceiling: float) -> Point:
        """Most points are judged by their value, so their curvature is left until it is needed."""
        start = whitener = None
        if near is not None and isinstance(near.blocks, LazyCurvature):
            start, whitener = near.blocks.start_for(beta), near.blocks.nearest_whitener
        dual = solve_large_dual(*self._rows(beta), start, whitener, ceiling)
        if not np.isfinite(dual.value):
            return Point(beta, np.inf)
        grad = self.equations.gradient(beta, dual.multipliers, dual.first)
        curvature = LazyCurvature(self.equations, beta, dual)
        return Point(beta, dual.value, grad, curvature, dual, None, dual.first)

    def _extra(self) -> Array:
        """The weights that form adjusted EL's extra row."""
        nobs = self.equations.nobs
        return -adjustment(nobs) / nobs * self.equations.freq

    def _rows(self, beta: Array) -> tuple[Array, Array]:
        g, freq = self.equations.values(beta), self.equations.freq
        if self.adjusted:
            return np.vstack([g, self._extra() @ g]), np.append(freq, 1.0)
        return g, freq
