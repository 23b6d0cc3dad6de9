"""Each method, reduced to what the searches need: score a support, or solve at one level."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array, Support
from penel.equations._base import Equations, Scores
from penel.selection._criteria import price
from penel.selection._metric import adapt, build_layout
from penel.selection._settings import Fault, Settings, Terms
from penel.solvers._layout import Layout
from penel.solvers._newton import TIGHT, Rule, Solution, Subspace, descend, relocate
from penel.solvers._objectives import EmpiricalLikelihood, Likelihood, Objective, Point, Quadratic
from penel.solvers._penalized import Proximal
from penel.solvers._roots import find_penalized_root, wald_curvature
from penel.solvers._unpenalized import Root, fit_root, maximise_el


class Problem:
    """An objective with its penalty.

    ``origin`` is where searches begin: the unpenalized fit when there is one (``has_top``),
    otherwise the model with no penalized term. ``surrogate`` is the objective's quadratic there.
    """

    objective: Objective
    origin: Solution
    layout: Layout
    surrogate: Quadratic
    has_top = True
    #: False when two solutions at one level cannot be ranked by ``Solution.total``.
    ranks_solutions = True
    #: The value of the objective beyond which a path is not worth following.
    hopeless = np.inf

    def __init__(self, equations: Equations, terms: Terms, settings: Settings) -> None:
        self.equations, self.terms, self.settings = equations, terms, settings
        self.nobs = equations.nobs
        self.columns, self.term_ids = np.arange(equations.n_params), np.arange(len(terms.weights))
        penalized = terms.term_of >= 0
        spare = equations.spare_equations(penalized)
        self.price = price(
            settings.criterion, self.nobs, spare, int(penalized.sum()), equations.n_events
        )
        self.faults: list[Fault] = []

    def _measure(self, hess: Array, dispersion: float | Array = 1.0) -> None:
        """Set the surrogate and the layout from the curvature at the unpenalized fit."""
        self.surrogate = Quadratic(self.origin.beta, hess)
        layout = build_layout(
            self.terms, self.settings, self.nobs, lambda cols: submatrix(hess, cols), dispersion
        )
        self.layout = adapt(layout, self.origin.beta, self.terms.adaptive)

    def misfit(self, value: float) -> float:
        """The criterion's data term for a value of the objective."""
        return 2 * value

    def value_at(self, misfit: float) -> float:
        """The inverse of :meth:`misfit`."""
        return misfit / 2

    @cached_property
    def _fixed(self) -> int:
        return int((self.layout.term_of < 0).sum())

    def df(self, support: Support) -> int:
        """The number of parameters in a support, the unpenalized ones included."""
        return self._fixed + int(self.layout.widths[list(support)].sum())

    def score(self, value: float, support: Support) -> float:
        """The information criterion."""
        return self.misfit(value) + self.price * self.df(support)

    def ceiling(self, score: float, support: Support) -> float:
        """The value of the objective at which ``support`` would reach ``score``."""
        return self.value_at(score - self.price * self.df(support))

    def profile(
        self, support: Support, near: Point, tol: float = TIGHT, ceiling: float = np.inf
    ) -> Solution:
        """The objective's minimum with every other term at zero."""
        return self._relocate(self.objective, support, near, tol, ceiling)

    def _relocate(
        self, objective: Objective, support: Support, near: Point, tol: float, ceiling: float
    ) -> Solution:
        columns, shift = self.layout.columns(support), -near.beta
        shift[columns] = 0.0
        rule = Rule(Subspace(columns))
        if not shift.any():
            return descend(objective, near, rule, tol=tol, ceiling=ceiling)
        return relocate(objective, near, rule, shift, tol=tol, ceiling=ceiling)

    def refit(self, support: Support, near: Point) -> Solution:
        """The unpenalized estimate on a support."""
        return self.profile(support, near)

    def penalize(self, lam: float, start: Point) -> Solution:
        """A penalized solution at this level, reached from ``start``."""
        return descend(self.objective, start, Proximal(self.layout, lam))

    def slope(self, solution: Solution, columns: Array) -> Array:
        """The curvature that the penalty competes with, for effective degrees of freedom."""
        return solution.point.blocks(columns)[1]


class ELProblem(Problem):
    """Penalized empirical likelihood."""

    def __init__(self, root: Root, terms: Terms, settings: Settings) -> None:
        super().__init__(root.equations.differentiable(root.beta), terms, settings)
        self.objective = EmpiricalLikelihood(self.equations, settings.adjusted)
        self.origin = maximise_el(self.objective, root.beta)
        if self.origin.point.feasible:
            self._measure(self.origin.point.blocks(self.columns)[1])
        else:
            self._measure(wald_curvature(self.equations, root.beta))


class LikelihoodProblem(Problem):
    """Fan and Li's (2001) penalized likelihood, from the unpenalized fit."""

    equations: Scores

    def __init__(self, root: Root, terms: Terms, settings: Settings) -> None:
        super().__init__(root.equations, terms, settings)
        self._prepare(root, self.equations.n_params)
        self._measure(self._curvature(), self.dispersion)
        self.surrogate.floor = self.origin.point.value
        if self.equations.quadratic or settings.one_step:
            self.objective = self.surrogate
            self.origin.point = self.surrogate.evaluate(root.beta)

    def _prepare(self, root: Root, fitted: int) -> None:
        self.dispersion = self.equations.dispersion(root.beta, fitted) or 1.0
        self.objective = self.likelihood = Likelihood(self.equations, self.dispersion)
        point = self.likelihood.evaluate(root.beta)
        self.origin = Solution(point, point.value, root.solution.converged, root.solution.violation)
        self._logged = self.equations.free_dispersion and self.settings.criterion != "cp"

    def _curvature(self) -> Array:
        beta, kind = self.origin.beta, self.settings.curvature
        if kind == "L":
            return self.equations.meat(beta) / self.dispersion**2
        hess = Subspace(self.columns).curvature(self.origin.point)
        if kind == "Q" or self.equations.exact_information:
            return hess
        observed = self.equations.bread(beta)
        return Subspace(self.columns).curvature(Point(beta, 0.0, blocks=lambda _: (observed, hess)))

    def misfit(self, value: float) -> float:
        """n log(deviance / n) when the dispersion is estimated, otherwise the scaled deviance."""
        if not self._logged:
            return 2 * value - self.nobs * (self.settings.criterion == "cp")
        return self.nobs * math.log(self.dispersion * (max(2 * value, 0) / self.nobs + 1e-18))

    def value_at(self, misfit: float) -> float:
        if not self._logged:
            return (misfit + self.nobs * (self.settings.criterion == "cp")) / 2
        return self.nobs * math.exp(min(misfit / self.nobs, 600.0)) / (2 * self.dispersion)

    def refit(self, support: Support, near: Point) -> Solution:
        if self.settings.one_step:
            start = self.likelihood.evaluate(self.profile(support, near).beta)
            near = start if start.feasible else self.likelihood.evaluate(self.origin.beta)
            return self._relocate(self.likelihood, support, near, TIGHT, np.inf)
        return self.profile(support, near, tol=1e-16)


class WideLikelihoodProblem(LikelihoodProblem):
    """Penalized likelihood with no usable unpenalized fit: sizes are measured at the null model."""

    has_top = False

    def __init__(self, equations: Scores, terms: Terms, settings: Settings) -> None:
        fixed, beta = np.flatnonzero(terms.term_of < 0), np.zeros(equations.n_params)
        null = fit_root(equations.restrict(fixed, fixed))
        beta[fixed] = null.beta
        Problem.__init__(self, equations.anchored(beta), terms, settings)
        self._prepare(Root(self.equations, Solution(Point(beta, 0.0), 0.0, True, 0.0)), len(fixed))
        point = self.origin.point
        self.layout = build_layout(
            terms, settings, self.nobs, lambda cols: point.blocks(cols)[1], self.dispersion
        )

    def refit(self, support: Support, near: Point) -> Solution:
        return self.profile(support, near, tol=1e-16)


class EquationsProblem(Problem):
    """Penalized estimating equations (Johnson, Lin and Zeng 2008).

    They have no objective, so supports are scored by the Wald statistic of what they leave out.
    """

    ranks_solutions = False

    def __init__(self, root: Root, terms: Terms, settings: Settings) -> None:
        super().__init__(root.equations, terms, settings)
        equations, beta = self.equations, root.beta
        wald = wald_curvature(equations.differentiable(beta), beta)
        if equations.pooled:  # one estimated variance in place of a matrix of them
            shape, p = equations.bread(beta), len(beta)
            wald = shape * (1 - p / self.nobs) * p / np.trace(solve_symmetric(wald, shape))
            self.price = price(settings.criterion, self.nobs, 1, int((terms.term_of >= 0).sum()))
        self.objective = Quadratic(beta, np.nan_to_num(wald))
        self.origin = self._scored(root.solution)
        self.dispersion = np.ones(len(beta)) * equations.dispersion(beta, len(beta))
        slope = equations.bread(beta) / self.dispersion[:, None]
        self._measure((slope + slope.T) / 2, self.dispersion)
        self.surrogate.hess = slope

    def _scored(self, solution: Solution) -> Solution:
        solution.point = self.objective.evaluate(solution.beta)
        solution.total = solution.point.value
        return solution

    def refit(self, support: Support, near: Point) -> Solution:
        columns, beta = self.layout.columns(support), np.zeros(len(near.beta))
        start = self.profile(support, near).beta[columns]
        solution = fit_root(self.equations.restrict(columns, columns), start).solution
        beta[columns] = solution.beta
        solution.point = Point(beta, 0.0)
        return self._scored(solution)

    def penalize(self, lam: float, start: Point) -> Solution:
        found = find_penalized_root(self.equations, start.beta, self.layout, lam, self.dispersion)
        return self._scored(found)

    def slope(self, solution: Solution, columns: Array) -> Array:
        return submatrix(self.surrogate.hess, columns)
