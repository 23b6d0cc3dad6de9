"""Move the parameters and the multipliers together, on an old curvature.

With many equations, a Hessian costs several such steps. Each solves the dual only as far as its
own length warrants. A step that raises the objective is halved. Where that recurs, or the steps do
not shrink even on a new curvature, the answer is None and the damped Newton loop takes over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penel._typing import Array
from penel.el._dual import Dual
from penel.el._large import Climber
from penel.equations._base import Equations
from penel.solvers._curvature import Curvature, LazyCurvature
from penel.solvers._newton import Rule, Solution, Subspace
from penel.solvers._objectives import Point

#: The multipliers may lag by this share of the squared step that led to them, and at the start,
#: where the parameters are about to move anyway, by a standard error.
_LAG, _FIRST_LAG = 0.02, 1.0
#: A new curvature costs about a step for this many equations, and needs a few steps of its own.
_EQUATIONS_PER_STEP, _FEWEST_STEPS = 16, 6
_MOST_STEPS, _MOST_CURVATURES, _MOST_RETREATS = 60, 4, 2
#: A lag or an old curvature can raise the objective by less than this; an overshoot does by more.
_MOST_RISE = 2.0


def guide_at(point: Point, within: float = np.inf) -> Curvature:
    """The latest curvature behind a point of a large problem.

    If that was not taken ``within`` this squared distance, the point gets its own.
    """
    if isinstance(point.blocks, Curvature):
        return point.blocks
    assert isinstance(point.blocks, LazyCurvature)
    guide = point.blocks.nearest()
    if guide is None or guide.distance_to(point.beta) > within:
        return point.blocks.own()
    return guide


def glide(
    equations: Equations,
    near: Point,
    beta: Array,
    rule: Rule,
    tol: float,
    ceiling: float = np.inf,
    *,
    until: Callable[[Array], bool] = lambda _: False,
) -> Solution | None:
    """Minimise W plus the rule's penalty from ``beta``, as :func:`descend` would.

    It stops early, unconverged, once ``until`` holds of the parameters.
    """
    if not near.feasible:
        return None
    walk = _Walk(equations, near, guide_at(near))
    if beta is near.beta:
        beta = walk.propose(rule)[0]
    worth_renewing = max(equations.n_equations / _EQUATIONS_PER_STEP, _FEWEST_STEPS)
    accepted, lowest, distance = beta, np.inf, np.inf
    renewals = retreats = 0
    for steps in range(_MOST_STEPS):
        if not walk.move_to(beta, least_lag=tol / 2 if steps else _FIRST_LAG):
            return None
        total = walk.point.value + rule.penalty(beta)
        if not total < lowest + _MOST_RISE:
            retreats += 1
            if retreats > _MOST_RETREATS:
                return None
            beta, distance = (beta + accepted) / 2, np.inf
            continue
        accepted, lowest = beta, min(lowest, total)
        point, (beta, decrement) = walk.point, walk.propose(rule)
        previous, distance = distance, decrement + walk.lag
        if distance < tol and np.array_equal(beta == 0, point.beta == 0):
            return walk.solution(rule, distance, converged=True)
        best_case = total - 2 * distance - 1
        if until(point.beta) or best_case > ceiling:
            return walk.solution(rule, distance, converged=False)
        if _steps_left(previous, distance, tol) > worth_renewing:
            renewals += 1
            if renewals > _MOST_CURVATURES:
                return None
            walk.renew()
            beta, distance = walk.propose(rule)[0], np.inf
    return None


def _steps_left(previous: float, distance: float, tol: float) -> float:
    """How many more steps the present rate needs; zero while there is no rate yet."""
    if previous == np.inf or distance <= tol:
        return 0.0
    if not distance < previous:
        return np.inf
    return math.log(distance / tol) / math.log(previous / distance)


class _Walk:
    """A point whose multipliers are ``lag`` short of their maximum, in squared standard errors.

    Its value and gradient are corrected to that maximum, which is forecast to lie at ``ahead``.
    """

    def __init__(self, equations: Equations, start: Point, guide: Curvature) -> None:
        assert start.dual is not None
        self.equations, self.point, self.guide = equations, replace(start, blocks=guide), guide
        self.dual, self.ahead, self.lag = start.dual, start.dual.multipliers, np.inf
        self.space: Subspace | None = None
        self.hess = guide.best

    def move_to(self, beta: Array, least_lag: float) -> bool:
        """False if the multipliers cannot follow."""
        guide, step = self.guide, beta - self.point.beta
        rows = self.equations.factored(beta)
        forecast = self.ahead + guide.drift @ step
        climber = Climber(rows.matrix, rows.factor, self.equations.freq, forecast)
        allowed = max(_LAG * (step @ guide.safe @ step), least_lag)
        has_followed = climber.climb(guide.whitener, allowed)
        if not has_followed and np.isfinite(climber.value) and not climber.is_unbounded:
            guide = self._take_curvature(beta, climber.as_dual(climber.value, guide.whitener))
            has_followed = climber.climb(guide.whitener, allowed)
        if not has_followed or climber.is_unbounded:
            return False
        rest = climber.slope @ guide.whitener
        self.lag, self.ahead = float(climber.slope @ climber.slope), climber.t + rest
        self.dual = climber.as_dual(max(climber.value + self.lag / 2, 0.0), guide.whitener)
        grad = rows.gradient(climber.t, climber.projected, climber.first)
        grad += climber.gradient @ guide.drift
        self.point = Point(beta, self.dual.value, grad, guide)
        return True

    def propose(self, rule: Rule) -> tuple[Array, float]:
        """The model's minimiser, and its squared distance."""
        space = rule.free(self.point)
        if self.space is None or not np.array_equal(space.columns, self.space.columns):
            self.space, self.hess = space, space.curvature(self.point)
        beta = rule.propose(self.point, space, self.hess)
        step = space.reduce(beta - self.point.beta)
        return beta, abs(float(step @ self.hess @ step))

    def renew(self) -> None:
        """Take the curvature here."""
        self.point.blocks = self._take_curvature(self.point.beta, self.dual)

    def _take_curvature(self, beta: Array, dual: Dual) -> Curvature:
        self.guide, self.space = LazyCurvature(self.equations, beta, dual, None).own(), None
        return self.guide

    def solution(self, rule: Rule, distance: float, *, converged: bool) -> Solution | None:
        """None if the weights do not sum to one, as when the multipliers run away."""
        beta, dual = self.point.beta, self.dual
        lost = dual.first.sum() - self.equations.nobs
        if converged and lost**2 > 10 * (distance + 1e-12) * (1 + 2 * dual.value):
            return None
        curvature = LazyCurvature(self.equations, beta, dual, self.guide)
        point = Point(
            beta, dual.value, self.point.grad, curvature, dual, None, dual.first, lags=True
        )
        return Solution(point, point.value + rule.penalty(beta), converged, distance**0.5)
