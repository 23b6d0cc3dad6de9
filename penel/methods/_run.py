"""From a task to its fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import embed
from penel._typing import Array, Support
from penel.methods._base import Method, n_unpenalized
from penel.methods._classical import PenalizedEquations, PenalizedLikelihood
from penel.methods._doubly import DoublyPenalizedEL
from penel.methods._dummies import with_references
from penel.methods._empirical import PenalizedEL
from penel.methods._fit import Fit, Ranked, Task
from penel.methods._quasi import QuasiLikelihood
from penel.methods._thin_terms import confirmed_selection
from penel.selection import _subsets
from penel.selection._settings import Outcome
from penel.solvers._objectives import EmpiricalLikelihood
from penel.solvers._unpenalized import fit_root, maximise_el

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        PenalizedEL(),
        DoublyPenalizedEL(),
        PenalizedLikelihood(),
        PenalizedEquations(),
        QuasiLikelihood(),
    )
}
#: Branch and bound may still visit a fair share of the 2^20 subsets.
MOST_SUBSET_TERMS = 20


def checked(task: Task, may_switch: bool, searching: bool) -> Task:
    """The task, with its method changed if it may be and the data call for another."""
    stand_in = task.method.stand_in(task) if may_switch else None
    if stand_in is not None and (stand_in.scores_subsets or not searching):
        task = replace(task, method=stand_in)
    unpenalized, nobs = n_unpenalized(task), task.equations.nobs
    if unpenalized >= nobs and not task.method.fits_saturated:
        raise PenelError(
            f"There are {unpenalized} unpenalized coefficients and only {nobs:g} independent "
            "observations. Penalize more of them, or add data."
        )
    task.method.check(task)
    return task


def penalized_fit(task: Task) -> Fit:
    """Select by the penalty, and estimate."""
    method = task.posed.method
    outcome = confirmed_selection(
        task.posed, task.equations, task.terms, task.settings, task.workers
    )
    return _fit(task, method, _refitted(task, method, with_references(task, outcome)))


def refuse_many_terms(task: Task) -> None:
    """Refuse a best-subset search that would not end."""
    if len(task.terms.names) > MOST_SUBSET_TERMS:
        raise PenelError(
            f"best_subset searches at most {MOST_SUBSET_TERMS} terms, and there are "
            f"{len(task.terms.names)}. Use fit() or stepwise(), or fix some terms with "
            "unpenalized=."
        )


def best_subset(task: Task, count: int) -> Fit:
    """The best subset, with the ``count`` best as its ranking."""
    scorer = _scorer(task, from_full=True)
    ranked = [support for support, _ in _subsets.best_subsets(scorer, count, task.workers)]
    return _winner(task, scorer, ranked[0], ranked)


def stepwise(task: Task, direction: str) -> Fit:
    """Where a stepwise search ends, with its steps as the ranking."""
    scorer = _scorer(task, from_full=direction == "backward")
    steps = _subsets.stepwise(scorer, direction)
    return _winner(task, scorer, steps[-1], steps)


def fit_of_columns(task: Task, columns: Array) -> Fit:
    """The root of these parameters' own equations, with no selection."""
    found = fit_root(task.own_equations(columns)).solution
    support = tuple(int(term) for term in task.terms.term_of[columns] if term >= 0)
    beta = embed(found.beta, columns, task.equations.n_params)
    return _fit(task, task.method, Outcome(beta, support, found.converged, found.violation))


def _scorer(task: Task, from_full: bool) -> _subsets.Scorer:
    problem = task.posed.problem
    if not problem.origin.point.feasible or (from_full and not problem.has_unpenalized_fit):
        raise PenelError(
            "This search starts from the model with every term, which has no fit here (too "
            "many columns, separation, a perfect fit or an empty convex hull). Use fit()."
        )
    return _subsets.Scorer(problem)


def _winner(task: Task, scorer: _subsets.Scorer, best: Support, listed: list[Support]) -> Fit:
    method, problem = task.posed
    outcome = problem.outcome(best, problem.refit(best, problem.origin.point))
    ranking = tuple(
        Ranked(tuple(task.terms.names[g] for g in support), problem.df(support), scorer(support))
        for support in listed
    )
    outcome = replace(_refitted(task, method, outcome), score=scorer(best))
    return _fit(task, method, outcome, ranking, scorer.failed)


def _refitted(task: Task, method: Method, outcome: Outcome) -> Outcome:
    """The outcome with its estimate from the selected terms' own equations, where that applies.

    Selecting on all equations is sound. Estimating on them assumes that the dropped terms' effects
    are exactly zero, and in real data they seldom are.
    """
    columns, size = task.terms.columns(outcome.support), len(outcome.beta)
    if not method.refits(task, len(columns) == size):
        return outcome
    own, start = task.own_equations(columns), outcome.beta[columns]
    if method.is_own_root(own, start) or not np.isfinite(start).all():
        return outcome
    root = fit_root(own, start).solution
    if own.n_equations > own.n_params:
        root = maximise_el(EmpiricalLikelihood(own, task.settings.adjusted), root.beta)
    elif not root.converged:  # false equations can drag the selection's estimate far away
        root = fit_root(own).solution
    return replace(
        outcome,
        beta=embed(root.beta, columns, size),
        converged=outcome.converged and root.converged,
        violation=max(outcome.violation, root.violation),
        cycle=root.cycle,
    )


def _fit(
    task: Task,
    method: Method,
    outcome: Outcome,
    ranking: tuple[Ranked, ...] | None = None,
    unranked: int = 0,
) -> Fit:
    scaling = task.scaling
    return Fit(
        task=task,
        method=method,
        params=scaling.external(outcome.beta),
        kept=task.terms.columns(outcome.support),
        converged=bool(outcome.converged and np.isfinite(outcome.beta).all()),
        violation=float(outcome.violation),
        lam=outcome.lam,
        nu=outcome.nu,
        score=outcome.score,
        statistic=outcome.statistic,
        weights=outcome.weights,
        selected_equations=outcome.selected_equations,
        bias=None if outcome.bias is None else scaling.external(outcome.bias),
        on_path=outcome.on_path,
        cycle=outcome.cycle,
        faults=outcome.faults,
        ranking=ranking,
        unranked=unranked,
    )
