"""Fitting: ``fit``, ``best_subset`` and ``stepwise``, once for every model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import ConvergenceWarning, PenelError, check_choice, check_count
from penel._parallel import Workers, as_seed
from penel._typing import Support
from penel.models._base import Specification
from penel.models._options import (
    check_combination,
    flag,
    levels,
    many_equations,
    names_of,
    too_many_equations,
    weights_of,
)
from penel.models._outcomes import alerts, to_estimate
from penel.penalties import SCAD, _resolve
from penel.results._record import Plan
from penel.selection import _subsets
from penel.selection._build import build_problem
from penel.selection._criteria import INFORMATION, PREDICTIVE
from penel.selection._problems import Problem
from penel.selection._select import describe, select
from penel.selection._settings import Outcome, Settings

MOST_SUBSET_TERMS = 20


class Model(Specification):
    """The base class of the models, which all fit and select in the same way."""

    def fit(
        self,
        penalty: Any = "scad",
        *,
        method: str | None = None,
        lam: Any = None,
        nu: Any = None,
        criterion: str = "auto",
        relax: bool | None = None,
        standardize: bool = True,
        select: str = "terms",
        unpenalized: Any = None,
        penalty_weights: Any = None,
        adjusted: bool = False,
        cov_type: str = "sandwich",
        one_step: bool | None = None,
        curvature: str = "observed",
        nu_penalty: Any = "lasso",
        bias_correction: bool = True,
        folds: int = 10,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Select and estimate. The default minimises ``W(beta) + n sum p_lam(size of term)``.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "alasso", "enet", "hard", None} or Penalty
        method : {"pel", "pel2", "likelihood", "equations"}, optional
            By default the model's own, or ``"pel2"`` when the equations are many: more than half
            the rows, or at least 20 and more than a quarter.
        lam, nu : float or sequence, optional
            The level on the coefficients, and on the multipliers of ``"pel2"``. None tunes it.
        criterion : {"auto", "aic", "bic", "bicc", "ebic", "gcv", "cv"}
            ``"auto"`` is BIC with its price per parameter times ``(1 + s) / (1 - s)``, where
            ``s = sqrt(r / n)`` for r equations.
        relax : bool, optional
            Refit the selected terms without penalty. By default, yes unless ``lam`` is one number.
        standardize : bool
            True makes the penalty unit-free. False penalizes the raw coefficients.
        select : {"terms", "columns"}
            Whether a factor or spline enters whole, or one column at a time.
        unpenalized : str or list of str, optional
            Terms that always stay. The intercept always does.
        penalty_weights : dict or "adaptive", optional
            Multipliers of each term's penalty, by name. ``"adaptive"`` is one over the size of
            the unpenalized estimate.
        adjusted : bool
            Use adjusted EL (Chen, Variyath and Abraham 2008).
        cov_type : {"sandwich", "model", "bootstrap"}
        one_step : bool, optional
            Penalize the likelihood's quadratic expansion at its maximum. The default for ``EM``.
        curvature : {"observed", "L", "Q"}
            That expansion's Hessian: observed information, the scores' outer product, or the
            expected complete-data information.
        nu_penalty, bias_correction
            For ``"pel2"``: the multipliers' penalty, and whether to subtract the bias it causes.
        folds, n_boot : int
            The folds of ``"cv"``, and the resamples behind a resampled covariance.
        seed : int, Generator or None
        n_jobs : int, optional
            joblib workers. The numbers do not depend on it.
        progress : bool, optional
            By default a bar appears after two seconds in a terminal or a notebook.

        Returns
        -------
        Results
        """
        lam, chosen = levels("lam", lam), check_choice("method", method, (None, *self._methods))
        chosen = chosen or self._methods[0]
        settings = Settings(
            None if penalty is None else _resolve(penalty),
            chosen,
            lam,
            levels("nu", nu),
            check_choice("criterion", criterion, INFORMATION + PREDICTIVE),
            flag("relax", relax, not isinstance(lam, float)),
            flag("standardize", standardize),
            flag("adjusted", adjusted),
            flag("one_step", one_step, self._one_step and chosen == "likelihood"),
            check_choice("curvature", curvature, ("observed", "L", "Q")),
            _resolve(nu_penalty, "nu_penalty"),
            flag("bias_correction", bias_correction),
            check_count("folds", folds, 2),
            as_seed(seed),
        )
        plan = _plan(settings, select, unpenalized, penalty_weights, cov_type, n_boot)
        return self._fit(plan, method is None, Workers(n_jobs, progress))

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
        strained = free < p and settings.method == "pel" and many_equations(r, n)
        special = settings.adjusted or settings.criterion in PREDICTIVE and not crowded
        if may_switch and (crowded or strained) and settings.method != "likelihood" and not special:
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

    def best_subset(
        self, criterion: str = "bic", *, method: str | None = None, n_best: int = 10, **options: Any
    ) -> Any:
        """The subset of terms with the lowest criterion, by branch and bound; at most 20 terms.

        Parameters
        ----------
        criterion : {"bic", "aic", "cp", "auto", "bicc", "ebic"}
        method : {"pel", "likelihood", "equations"}, optional
            ``"likelihood"`` gives the classical criteria and ``"pel"`` their EL versions. By
            default the model's own; Mallows' ``"cp"`` implies the likelihood.
        n_best : int
            The length of the ranking.
        **options
            ``select``, ``unpenalized``, ``adjusted``, ``cov_type``, ``n_boot``, ``seed``,
            ``n_jobs`` and ``progress``, as for :meth:`fit`.

        Returns
        -------
        Results
            The winner; its ``ranking`` is the table of the best models.
        """
        plan, workers = self._search_plan("best subset", criterion, method, **options)
        count = len(self._terms(plan)[1])
        if count > MOST_SUBSET_TERMS:
            raise PenelError(
                f"best_subset searches at most {MOST_SUBSET_TERMS} terms, and there are {count}. "
                "Use fit() or stepwise(), or fix some terms with unpenalized=."
            )
        with np.errstate(all="ignore"):
            scorer = self._scorer(plan, workers, needs_top=True)
            ranked = _subsets.best_subsets(scorer, check_count("n_best", n_best, 1), workers)
            return self._winner(plan, scorer, [support for support, _ in ranked], 0, workers)

    def stepwise(
        self,
        criterion: str = "bic",
        *,
        direction: str = "both",
        method: str | None = None,
        **options: Any,
    ) -> Any:
        """Add or drop one term at a time while the criterion falls.

        ``direction`` is ``"forward"`` (from no term), ``"backward"`` or ``"both"`` (from all
        terms). The other arguments are as for :meth:`best_subset`, and ``ranking`` lists the steps.
        """
        check_choice("direction", direction, ("forward", "backward", "both"))
        plan, workers = self._search_plan(f"stepwise, {direction}", criterion, method, **options)
        with np.errstate(all="ignore"):
            scorer = self._scorer(plan, workers, needs_top=direction == "backward")
            return self._winner(plan, scorer, _subsets.stepwise(scorer, direction), -1, workers)

    def _search_plan(
        self,
        search: str,
        criterion: str,
        method: str | None,
        *,
        select: str = "terms",
        unpenalized: Any = None,
        adjusted: bool = False,
        cov_type: str = "sandwich",
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> tuple[Plan, Workers]:
        valid = [name for name in self._methods if name != "pel2"]
        if check_choice("criterion", criterion, (*INFORMATION, "cp")) == "cp":
            if "likelihood" not in valid or method not in (None, "likelihood"):
                raise PenelError(
                    'Mallows\' Cp needs method="likelihood". Use "aic" with the others.'
                )
            method = "likelihood"
        method = check_choice("method", method or valid[0], valid)
        settings = Settings(
            SCAD(), method, criterion=criterion, adjusted=adjusted, seed=as_seed(seed)
        )
        plan = _plan(settings, select, unpenalized, None, cov_type, n_boot)
        return replace(plan, search=search), Workers(n_jobs, progress)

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


def _plan(
    settings: Settings, select: str, unpenalized: Any, weights: Any, cov_type: str, n_boot: int
) -> Plan:
    return Plan(
        settings,
        check_choice("select", select, ("terms", "columns")),
        names_of(unpenalized),
        weights_of(weights),
        check_choice("cov_type", cov_type, ("sandwich", "model", "bootstrap")),
        check_count("n_boot", n_boot, 2),
    )
