"""The problem of penalized empirical likelihood."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from penel._linalg import embed
from penel._typing import Array, Support
from penel.el._dual import adjusted_bound
from penel.el._large import dominated_share
from penel.equations._base import Equations
from penel.selection._metric import layout_at
from penel.selection._problem import Problem, price_of
from penel.selection._settings import Fault, Settings, Terms
from penel.solvers._newton import LOOSE, TIGHT, Rule, Solution, Subspace, predict_move, unreachable
from penel.solvers._objectives import EmpiricalLikelihood, Point, Quadratic
from penel.solvers._penalized import Proximal
from penel.solvers._saddle import glide, guide_at
from penel.solvers._unpenalized import Root, fit_root, maximise_el

#: Up to this share of its bound, adjusted EL still tells a worse model from a better one.
_RESPONSIVE_SHARE = 0.5
#: W's quadratic model holds over this squared distance for each unit, in standard errors.
_QUADRATIC_REACH = 0.05
#: A curvature serves forecasts from another point within this squared distance for each unit.
_GUIDE_REACH = 0.005
#: Above this share of n, W has flattened so far that distant rivals often win.
_FLAT_PER_UNIT = 1 / 6
#: Where single rows dominate more than this share of the equations, an old Hessian misleads, and
#: which minimum is reached depends on the steps taken.
_MOST_DOMINATED = 1 / 20


class ELProblem(Problem):
    """W on every equation, plus the penalty."""

    convex = False

    def reported(self, support: Support, refit: Solution) -> Array:
        if self.settings.all_equations or not self.equations.traits.paired:
            return refit.beta
        columns = self.layout.columns(support)
        own = self.equations.restrict(columns, self.equations.own_rows()[columns])
        return embed(fit_root(own, refit.beta[columns]).beta, columns, len(refit.beta))


class AdjustedELProblem(ELProblem):
    """Adjusted EL, whose 2W levels off below a bound that may be less than two terms' price."""

    def hidden_misfit(self, support: Support, beta: Array | None = None) -> float:
        """The excess of n log(1 + Wald / n) over the level at which 2W stops responding."""
        assert self.surrogate is not None
        if beta is None:
            wald = 2 * self.surrogate.rise_over(self.layout.columns(support))
        else:
            wald = 2 * self.surrogate.evaluate(beta).value
        unbounded = self.nobs * np.log1p(wald / self.nobs)
        return max(float(unbounded) - _RESPONSIVE_SHARE * adjusted_bound(self.nobs), 0.0)


class LargeELProblem(ELProblem):
    """So many equations that the steps are taken on old Hessians, as long as those serve."""

    takes_shortcuts = True

    def without_shortcuts(self) -> Problem:
        objective = EmpiricalLikelihood(self.equations, shortcuts=False)
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        parts.update(objective=objective, origin=maximise_el(objective, self.origin.beta))
        return ELProblem(**parts)

    def for_forecasts(self, point: Point) -> tuple[Point, float]:
        guide = guide_at(point, _GUIDE_REACH * self.nobs)
        return replace(point, blocks=guide), guide.distance_to(point.beta)

    def profile(
        self, support: Support, near: Point, tol: float = TIGHT, ceiling: float = np.inf
    ) -> Solution:
        space = Subspace(self.layout.columns(support))
        beta, shift = near.beta, space.zeroing(near.beta)
        if shift.any():
            beta = predict_move(replace(near, blocks=guide_at(near)), space, shift)
        elif tol <= TIGHT and near.feasible:  # a leader's forecasts will need this anyway
            guide_at(near, _GUIDE_REACH * self.nobs)
        found = glide(self.equations, near, beta, Rule(space), tol, ceiling)
        if found is not None:
            return found
        near = self._exact(near)
        return super().profile(support, near, tol, ceiling) if near.feasible else unreachable(beta)

    def penalize(self, lam: float, start: Point) -> Solution:
        rule = Proximal(self.layout, lam)
        found = glide(self.equations, start, start.beta, rule, self.path_tol)
        return found or super().penalize(lam, self._exact(start))

    def challenge(self, lam: float, holder: Solution, beta: Array) -> Solution:
        """Near the holder, W's quadratic model tells which rivals slide back to it."""
        point, columns = holder.point, np.arange(len(beta))
        if point.value > _FLAT_PER_UNIT * self.nobs:
            return super().challenge(lam, holder, beta)
        hess = Subspace(columns).curvature(replace(point, blocks=guide_at(point)))

        def is_near(rival: Array) -> bool:
            gap = rival - point.beta
            return bool(gap @ hess @ gap < _QUADRATIC_REACH * self.nobs)

        if not is_near(beta):
            rule = Proximal(self.layout, lam)
            found = glide(self.equations, point, beta, rule, LOOSE, holder.total, until=is_near)
            if found is None or not is_near(found.beta):
                return found or super().challenge(lam, holder, beta)
            beta = found.beta
        grad = point.grad + hess @ (beta - point.beta)
        end = self.layout.minimise(beta, grad, hess, columns, [lam], tol=1e-6)[0]
        slides_back = np.array_equal(end == 0, point.beta == 0)
        return holder if slides_back else super().challenge(lam, holder, beta)

    def _exact(self, point: Point) -> Point:
        """A line search needs more digits than a loose glide leaves."""
        return self.objective.evaluate(point.beta, point) if point.lags else point


def _origin(objective: EmpiricalLikelihood, root: Root) -> Solution:
    """With one equation for each parameter it is the root, whose derivatives are known."""
    is_root = objective.equations is root.equations and root.solution.converged
    if is_root and root.information is not None:
        point = objective.at_root(root.beta, root.meat, root.information)
        if point is not None:
            return Solution(point, 0.0, True, root.solution.violation)
    return maximise_el(objective, root.beta)


def _is_dominated(equations: Equations, point: Point) -> bool:
    matrix, factor, _ = equations.factored(point.beta)
    whitener = guide_at(point).whitener
    return dominated_share(matrix, factor, equations.freq, whitener) > _MOST_DOMINATED


def el_problem(root: Root, terms: Terms, settings: Settings) -> ELProblem:
    """The problem around the maximum EL estimate, which is sought from ``root``."""
    equations = root.equations.differentiable(root.beta)
    objective = EmpiricalLikelihood(equations, settings.adjusted)
    origin = _origin(objective, root)
    if objective.is_large and origin.converged and _is_dominated(equations, origin.point):
        objective = EmpiricalLikelihood(equations, shortcuts=False)
        origin = _origin(objective, root)
    if equations.traits.paired and not root.solution.converged:
        origin = replace(origin, converged=False)
    if origin.point.feasible:
        curvature = origin.point.blocks(np.arange(equations.n_params))[1]
    else:
        curvature = equations.precision(root.beta)
    kind = AdjustedELProblem if settings.adjusted else ELProblem
    if objective.is_large and origin.converged:
        kind = LargeELProblem
    return kind(
        equations=equations,
        terms=terms,
        settings=settings,
        objective=objective,
        origin=origin,
        surrogate=Quadratic(origin.beta, curvature),
        layout=layout_at(origin.beta, curvature, terms, settings, equations.nobs),
        price=price_of(equations, terms, settings),
        faults=() if origin.point.feasible else (Fault("hull"),),
    )
