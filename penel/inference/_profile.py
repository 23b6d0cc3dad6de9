"""The profile EL ratio of linear combinations R beta."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from penel._linalg import independent_columns, solve_symmetric
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._leverage import LEAST_REMAINDER
from penel.solvers._layout import Layout
from penel.solvers._newton import Rule, Solution, Subspace, descend, relocate
from penel.solvers._objectives import EmpiricalLikelihood, Point
from penel.solvers._penalized import Constrained, Proximal
from penel.solvers._unpenalized import fit_root, maximise_el

_TOL = 1e-6  # the last Newton step's gain is added without taking it
_CURVED = 0.03  # 2W / n beyond which W may have several valleys


class Surface:
    """W, plus any penalty, with its minimum ``optimum``. All its parameters are in the model."""

    def __init__(
        self,
        equations: Equations,
        beta: Array,
        adjusted: bool = False,
        layout: Layout | None = None,
        lam: float = 0.0,
        *,
        optimum: Solution | None = None,
    ) -> None:
        self.source, self.adjusted, self.layout, self.lam = equations, adjusted, layout, lam
        self.degenerate = False
        if equations.n_equations == equations.n_params and layout is None and optimum is None:
            root = fit_root(equations, None if equations.traits.can_separate else beta)
            equations, beta = root.equations.differentiable(root.beta), root.beta
            self.degenerate = not root.solution.converged or root.equations.is_perfect(beta)
        self.equations, self.objective = equations, EmpiricalLikelihood(equations, adjusted)
        self.everything = Subspace(np.arange(len(beta)))
        if layout is None:
            self.optimum = optimum or maximise_el(self.objective, beta)
        else:
            self.optimum = descend(
                self.objective, self.objective.evaluate(beta), Proximal(layout, lam)
            )
        dual = self.optimum.point.dual
        self.degenerate |= not self.optimum.converged or dual is None or dual.rank < len(beta)
        if not self.degenerate:
            hess = self.optimum.point.blocks(self.everything.columns)[1]
            self.cov = solve_symmetric(hess, np.eye(len(beta)))

    def on(self, equations: Equations) -> Surface:
        """The same surface for other data."""
        return Surface(equations, self.optimum.beta, self.adjusted, self.layout, self.lam)

    @cached_property
    def influence(self) -> tuple[Array, Array]:
        """How beta moves when a unit is left out: to first order, and allowing for its leverage."""
        point = self.optimum.point
        pull = point.whole_drift() @ self.cov
        first = self.equations.values(point.beta) @ pull
        moves = first + self.equations.unit_changes(point.beta, first) @ pull
        if self.equations.absorbed is not None:  # fixed effects take this share of each variance
            moves /= np.sqrt(np.maximum(1 - self.equations.absorbed, LEAST_REMAINDER))[:, None]
        return first, moves


@dataclass
class Ratio:
    """The statistic at one value of R beta, and the restricted fit behind it."""

    statistic: float
    solution: Solution

    @property
    def converged(self) -> bool:
        """False when the restricted fit stopped early; an empty hull is a valid answer."""
        return self.solution.converged or np.isinf(self.statistic)


class Profile:
    """Twice the rise of a surface when ``rows @ beta`` is fixed; the rows are independent."""

    def __init__(self, surface: Surface, rows: Array) -> None:
        self.surface, self.rows = surface, rows
        self.estimate, self.cov = rows @ surface.optimum.beta, rows @ surface.cov @ rows.T
        self.mover = solve_symmetric(self.cov, rows @ surface.cov).T
        columns = surface.everything.columns
        basis = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
        self.rule = Rule(Subspace(columns, basis))
        if surface.layout is not None:
            smallest = 1e-9 * surface.layout.sizes(np.sqrt(surface.cov.diagonal())).min(initial=1)
            self.rule = Constrained(self.rule.space, surface.layout, surface.lam, smallest)

    def _move(self, near: Point, value: Array, stride: float = 1.0) -> Solution:
        shift = self.mover @ (value - self.rows @ near.beta)
        return relocate(self.surface.objective, near, self.rule, shift, tol=_TOL, stride=stride)

    def at(self, value: Array, near: Solution | None = None) -> Ratio:
        """The statistic; far from the estimate, the lower of a jump and a walk in stages."""
        surface = self.surface
        found = self._move((near or surface.optimum).point, value)
        rise = found.total - surface.optimum.total
        if not found.converged or (near is None and 2 * rise > _CURVED * surface.equations.nobs):
            walked = self._move(surface.optimum.point, value, stride=0.25)
            if walked.total < found.total - 1e-7 or (walked.converged and not found.converged):
                found = walked if walked.total < found.total + 1e-3 else found
        untaken = found.violation**2 if found.converged else 0.0
        return Ratio(max(2 * (found.total - surface.optimum.total) - untaken, 0.0), found)

    def test(self, value: Array) -> Ratio:
        """:meth:`at`, leaving out equations that become redundant under the null."""
        ratio, surface = self.at(value), self.surface
        null, full = ratio.solution.point.dual, surface.optimum.point.dual
        if null is None or full is None or null.rank >= full.rank:
            return ratio
        kept = independent_columns(surface.equations.meat(ratio.solution.beta), 1e-10)
        fewer = surface.equations.restrict(surface.everything.columns, np.flatnonzero(kept))
        reduced = surface.on(fewer) if kept.sum() >= fewer.n_params else None
        return ratio if not reduced or reduced.degenerate else Profile(reduced, self.rows).at(value)

    def slope(self, ratio: Ratio) -> Array:
        """The gradient of the statistic in the value of R beta."""
        surface, point = self.surface, ratio.solution.point
        grad = point.grad
        if surface.layout is not None:
            grad = grad + surface.layout.curvature(point.beta, surface.lam) @ point.beta
        return 2 * grad @ self.mover

    def reach(self, direction: Array, critical: float) -> tuple[float, bool]:
        """How far along ``direction`` the statistic first meets ``critical``; and convergence.

        Newton's method on the root of the statistic, which is nearly linear, inside a bracket.
        """
        unit = float(direction @ solve_symmetric(self.cov, direction)) ** -0.5
        target, near, sure = critical**0.5, None, True
        low, high, distance = 0.0, np.inf, unit * critical**0.5
        if not np.isfinite(critical):
            return np.inf, True
        for _ in range(80):
            ratio = self.at(self.estimate + distance * direction, near)
            root, sure = ratio.statistic**0.5, ratio.converged
            if abs(root - target) < 2e-6:
                return distance, sure
            low, high = (distance, high) if root < target else (low, distance)
            if high - low < 1e-9 * unit:
                return distance, sure
            if low > 1e5 * unit:
                return np.inf, True
            step = np.nan
            if ratio.solution.converged:
                near = ratio.solution if root < 1.5 * target else near
                step = (target - root) * 2 * root / (self.slope(ratio) @ direction)
            distance = min(distance + step, 3 * distance)
            if not low < distance < high:
                distance = (low + high) / 2 if np.isfinite(high) else 3 * low
        return distance, False
