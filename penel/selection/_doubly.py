"""Doubly penalized EL: the support and nu are chosen together, on a working set of terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import gram, inverse_root, solve_symmetric
from penel._typing import Array, Support
from penel.equations._base import Equations
from penel.selection._criteria import price
from penel.selection._forward import Forward, OwnFit
from penel.selection._metric import raw_layout
from penel.selection._problems import Problem
from penel.selection._settings import Outcome, Settings, Terms
from penel.solvers._multipliers import SparseEmpiricalLikelihood
from penel.solvers._newton import LOOSE, Rule, Solution, Subspace, descend, unreachable
from penel.solvers._roots import wald_curvature

_NU_GRID = (0.5, 0.7, 1.0, 1.4)  # in units of sqrt(log(r) / n)


class DoublyPenalizedProblem(Problem):
    """A forward search proposes supports and a pilot fit; the criterion picks one, and nu.

    The equations are scaled by their spread at the pilot, not at each candidate: a wrong model
    would inflate its own scale and hide its misfit. The multipliers of a support's own equations
    and of the pilot's are not penalized, so there are always as many equations as parameters.
    """

    objective: SparseEmpiricalLikelihood

    def __init__(self, equations: Equations, terms: Terms, settings: Settings) -> None:
        self.whole = whole = raw_layout(terms, settings, 1.0)
        self.forward = Forward(equations, whole)
        pilot, candidates = self._propose(settings)
        working = tuple(sorted({term for fit in candidates for term in fit.support}))
        columns, part = whole.columns(working), whole.within(working)
        equations = equations.restrict(columns, np.arange(equations.n_equations))
        for _ in range(3):
            equations = equations.anchored(pilot.beta[columns])
        if equations.is_perfect(pilot.beta[columns]):
            raise PenelError(
                "A few columns fit the response perfectly, so empirical likelihood is not "
                'defined. Remove the column that repeats the response, or use method="likelihood".'
            )
        terms = replace(terms, term_of=part.term_of, weights=part.weights, raw_scale=part.scale)
        equations = equations.differentiable(pilot.beta[columns])
        super().__init__(equations, terms, settings)
        self.columns, self.term_ids = columns, np.array(working, dtype=int)
        self.leads, self.layout = self.forward.leads[columns], part
        g = equations.values(pilot.beta[columns])
        spread = np.sqrt(equations.freq @ (g - equations.freq @ g / self.nobs) ** 2 / self.nobs)
        self.scale = np.where(spread > 1e-10 * np.median(spread), spread, np.inf)
        self.trusted = self.forward.leads[whole.columns(pilot.support)]
        self._choose(candidates, pilot)
        own = equations.restrict(np.arange(len(columns)), self.leads)
        self._measure(wald_curvature(own, self.origin.beta))
        if self.origin.point.feasible:  # the origin is sparse, so the surrogate has a slope there
            step = solve_symmetric(self.surrogate.hess, self.origin.point.grad)
            self.surrogate.centre = self.origin.beta - step
        self.hopeless = self.nobs / 3

    def _propose(self, settings: Settings) -> tuple[OwnFit, list[OwnFit]]:
        forward = self.forward
        if settings.penalty is None:
            full = forward.fit(tuple(range(self.whole.n_terms)))
            if full is None:
                raise PenelError("The unpenalized model has no finite fit. Give a penalty.")
            return full, [full]
        growing = forward.grow()
        shrinking = forward.shrink(growing[-1])
        pilot = shrinking[-1]
        kept = pilot.support
        smaller = [forward.fit(kept[:k] + kept[k + 1 :], pilot.beta) for k in range(len(kept))]
        larger = [
            forward.fit(tuple(sorted((*kept, term))), pilot.beta)
            for term in growing[-1].support
            if term not in kept
        ]
        fits = {fit.support: fit for fit in [*shrinking[::-1], *smaller, *larger] if fit}
        return pilot, list(fits.values())

    def _choose(self, candidates: list[OwnFit], pilot: OwnFit) -> None:
        """Minimise twice the objective + n nu^2 + price * df; slack has its price too."""
        settings, r = self.settings, self.equations.n_equations
        unit = np.sqrt(np.log(max(r, 3)) / self.nobs)
        grid = unit * np.array(_NU_GRID) if settings.nu is None else np.unique(settings.nu)
        exempt = int(self.whole.widths[list(pilot.support)].sum())
        size, events = int(self.whole.widths.sum()), self.equations.n_events
        self.price = price(settings.criterion, self.nobs, exempt, size, events)
        self.lowest, best = np.inf, (candidates[0], float(grid[-1]))
        for fit in candidates:
            for nu in grid[::-1].tolist():
                fixed = self.nobs * nu**2 + self.price * len(self.whole.columns(fit.support))
                if fixed < self.lowest:
                    found = self._solve(fit, nu, LOOSE / 10, (self.lowest - fixed) / 2)
                    if found.converged and 2 * found.total + fixed < self.lowest:
                        self.lowest, best = 2 * found.total + fixed, (fit, nu)
                    elif not found.point.feasible:
                        break  # less slack cannot help
        self.origin = self._solve(*best, 1e-11, np.inf)

    def _solve(self, fit: OwnFit, nu: float, tol: float, ceiling: float) -> Solution:
        self.support: Support = tuple(np.searchsorted(self.term_ids, fit.support).tolist())
        columns, beta = self.layout.columns(self.support), fit.beta[self.columns]
        self.objective = SparseEmpiricalLikelihood(
            self.equations,
            self.scale,
            self.settings.nu_penalty,
            nu,
            np.union1d(self.leads[columns], self.trusted),
        )
        point = self.objective.evaluate(beta, ceiling=2 * ceiling + 5)
        if not point.feasible:
            return unreachable(beta)
        return descend(
            self.objective, point, Rule(Subspace(columns)), tol=tol, ceiling=ceiling, max_iter=60
        )

    def complete(self, outcome: Outcome, solution: Solution) -> Outcome:
        """Add the selected equations, bias and covariance, in the whole model's parameters."""
        columns, p = self.layout.columns(outcome.support), len(self.whole.term_of)
        outcome.nu, outcome.statistic = self.objective.nu, None
        outcome.beta, outcome.bias = np.zeros(p), np.zeros(p)
        outcome.beta[self.columns] = solution.beta
        outcome.covariance = np.full((len(columns), len(columns)), np.nan)
        if solution.point.dual is not None:
            t = solution.point.dual.multipliers
            outcome.equations = rows = np.union1d(self.objective.active(t), self.leads[columns])
            outcome.covariance, bias = self._bias(solution.beta, t[rows], rows, columns)
            outcome.bias[self.columns[columns]] = bias
        if self.settings.bias_correction:
            outcome.beta = outcome.beta - outcome.bias
        outcome.support = tuple(self.term_ids[list(outcome.support)].tolist())
        return outcome

    def _bias(self, beta: Array, t: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
        """(J^-1 / n, J^-1 G' V^-1 eta) with J = G' V^-1 G on the selected equations."""
        freq, objective = self.equations.freq, self.objective
        g = self.equations.values(beta)[:, rows] / self.scale[rows]
        whitener = inverse_root(gram(g, g, freq))
        white = whitener @ objective.slope(beta, rows, freq)[:, columns]
        eta = np.sign(t) * self.settings.nu_penalty.derivative(t, objective.nu)
        eta[np.isin(rows, objective.free)] = 0.0
        cov = solve_symmetric(white.T @ white, np.eye(len(columns)))
        return cov, cov @ white.T @ whitener @ (self.nobs * eta)
