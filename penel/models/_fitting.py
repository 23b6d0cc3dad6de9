"""Carry out a plan: suit the method to the data, run the engine, and wrap its answer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import ConvergenceWarning, PenelError
from penel._parallel import Workers
from penel._typing import Support
from penel.models._base import Specification
from penel.models._options import (
    check_combination,
    many_equations,
    too_many_equations,
)
from penel.models._outcomes import alerts, to_estimate
from penel.results._record import Plan
from penel.selection import _subsets
from penel.selection._build import build_problem
from penel.selection._criteria import PREDICTIVE
from penel.selection._problems import Problem
from penel.selection._select import describe, select
from penel.selection._settings import Outcome, Settings


class Fitting(Specification):
    """The steps behind the public methods of :class:`penel.Model`."""

    def _fit(self, plan: Plan, may_switch: bool, workers: Workers) -> Any:
        settings, note = self._suit(plan, may_switch, workers)
        plan = replace(plan, settings=settings)
        with np.errstate(all="ignore"):
            problem = self._problem(plan, workers)
            return self._wrap(plan, problem, select(problem, workers), workers, note)

    def _suit(self, plan: Plan, may_switch: bool, workers: Workers) -> tuple[Settings, list[str]]:
        """The settings, with the method changed if the default cannot cope with the data."""
        settings, notes, equations = plan.settings, [], self._equations(plan.settings, workers)
        r, p, n = equations.n_equations, equations.n_params, equations.nobs
        free = int((self._terms(plan)[0].term_of < 0).sum()) if settings.penalty else p
        if free >= n:
            raise PenelError(
                f"There are {free} unpenalized coefficients and only {n:g} independent "
                "observations. Penalize more of them, or add data."
            )
        crowded = too_many_equations(r, p, n, free < p)
        tuning = settings.tuned and settings.criterion not in PREDICTIVE and free < p
        strained = tuning and settings.method == "pel" and many_equations(r, n)
        switchable = may_switch and settings.method != "likelihood" and not settings.adjusted
        if switchable and (crowded or strained):
            settings = replace(settings, method="pel2")
            notes = [f"With {r} equations for {n:g} observations, the method is 'pel2'."]
        elif settings.method == "pel" and crowded and not (settings.adjusted and r < n - 1):
            raise PenelError(
                f"Plain EL needs at least twice as many observations as equations, and there are "
                f'{n:g} for {r}. Use method="pel2", which is the default here.'
            )
        elif settings.method == "equations" and (
            r > p or (p >= n and "likelihood" not in self._methods)
        ):
            raise PenelError(
                f'method="equations" needs as many equations ({r}) as parameters ({p}), and more '
                f'observations ({n:g}). Use method="{"pel2" if crowded else "pel"}".'
            )
        check_combination(settings)
        return settings, notes

    def _problem(self, plan: Plan, workers: Workers) -> Problem:
        equations = self._equations(plan.settings, workers)
        return build_problem(equations, self._terms(plan)[0], plan.settings)

    def _wrap(
        self,
        plan: Plan,
        problem: Problem | None,
        outcome: Outcome,
        workers: Workers,
        notes: list[str],
    ) -> Any:
        own_notes, own_alerts = self._review(outcome, plan.settings)
        estimate = to_estimate(outcome, self._terms(plan)[0], self._scaling)
        estimate.notes += notes + own_notes
        spare = len(estimate.params) - len(estimate.kept)
        if outcome.method == "pel" and problem and spare > problem.nobs / 100:
            estimate.notes.append(
                "With so few rows for each equation the Wald intervals run narrow; prefer "
                "el_test and conf_int(method='el')."
            )
        result = self._results(self, plan, estimate, workers)
        if problem is not None:
            result._problem = problem
        for message, category in (
            alerts(outcome, plan.settings.method, self._parameter_names()) + own_alerts
        ):
            result._flag(message, category)
        if plan.cov_type != "sandwich":
            result._covariance()
        elif outcome.covariance is not None:
            result._keep_covariance(outcome.covariance)
        return result

    def _scorer(self, plan: Plan, workers: Workers, *, needs_top: bool) -> _subsets.Scorer:
        self._suit(plan, False, workers)
        problem = self._problem(plan, workers)
        if not problem.origin.point.feasible or (needs_top and not problem.has_top):
            raise PenelError(
                "This search starts from the model with every term, which has no fit here (too "
                "many columns, separation, a perfect fit or an empty convex hull). Use fit()."
            )
        return _subsets.Scorer(problem)

    def _winner(
        self,
        plan: Plan,
        scorer: _subsets.Scorer,
        listed: list[Support],
        best: int,
        workers: Workers,
    ) -> Any:
        problem, names, support = scorer.problem, self._terms(plan)[1], listed[best]
        outcome = describe(problem, support, problem.refit(support, problem.origin.point))
        result = self._wrap(plan, problem, replace(outcome, score=scorer(support)), workers, [])
        result._estimate.ranking = pd.DataFrame(
            {
                "terms": [tuple(names[g] for g in terms) for terms in listed],
                "df": [problem.df(terms) for terms in listed],
                plan.settings.criterion: [scorer(terms) for terms in listed],
            }
        )
        if scorer.failed:
            result._flag(
                f"{scorer.failed} subsets did not converge and were not ranked.", ConvergenceWarning
            )
        return result
