"""The whole selection: the search, any hierarchy, and the confirmation of each term."""

from __future__ import annotations

from dataclasses import replace

from penel._exceptions import PenelError
from penel.methods._base import Method, methods
from penel.methods._confirmation import confirmed
from penel.methods._dummies import with_references
from penel.methods._fit import Fit, Task
from penel.selection import _subsets
from penel.selection._options import Fault, Ranked
from penel.selection._penalized import minimise_criterion

BEST_SUBSET = "best subset"


def select(task: Task) -> Fit:
    """The selected model, with the estimate at which the search ended.

    A fit and every repetition of it on other samples go through this one function.
    """
    task = task.holding([])
    if task.options.search:
        return _subset_search(task)
    if task.options.confirms:
        proposal = _penalized(task)
        if Fault("perfect") not in proposal.faults:
            return Fit.of(task, proposal.method, confirmed(task, proposal))
        task = replace(task, options=replace(task.options, may_confirm=False))
    return _hierarchical(task) if task.options.hierarchy else _penalized(task)


def _method_used(task: Task) -> Method:
    name = task.problem.fallback
    return task.method if name is None else methods()[name]


def _penalized(task: Task) -> Fit:
    estimate = minimise_criterion(task.problem, task.method.problem, task.workers)
    return Fit.of(task, _method_used(task), with_references(task, estimate))


def _hierarchical(task: Task) -> Fit:
    """Select again with any lacking terms unpenalized, until none is lacking.

    An interaction that only stood in for them then goes, so each is released again if it can be.
    """
    held: list[str] = []
    fit = _penalized(task)
    while lacking := _lacking(fit):
        held += lacking
        fit = _penalized(task.holding(held))
    for term in list(held):
        if term not in needed_terms(fit):
            fewer = [other for other in held if other != term]
            trial = _penalized(task.holding(fewer))
            if not _lacking(trial):
                held, fit = fewer, trial
    return fit


def needed_terms(fit: Fit) -> dict[str, str]:
    """Each term of the formula that lies below a kept interaction, with one such interaction."""
    parameters = fit.task.parameters
    kept = {parameters.term_names[j] for j in fit.kept}
    interactions = (high for high in parameters.lower_terms if high in kept)
    return {low: high for high in interactions for low in parameters.lower_terms[high]}


def _lacking(fit: Fit) -> list[str]:
    """The needed terms of which some parameter was dropped."""
    of_term, kept = fit.task.parameters.of_term, set(fit.kept.tolist())
    return [low for low in needed_terms(fit) if not kept.issuperset(of_term[low])]


def _subset_search(task: Task) -> Fit:
    """The best subset, or where a stepwise search ends, with the ranking or the steps."""
    problem, search = task.problem, str(task.options.search)
    from_full = search in (BEST_SUBSET, "stepwise, backward")
    if not problem.origin.point.feasible or (from_full and not problem.has_unpenalized_fit):
        raise PenelError(
            "This search starts from the model with every term, which has no fit here (too "
            "many columns, separation, a perfect fit or an empty convex hull). Use fit()."
        )
    scorer, names = _subsets.Scorer(problem), task.parameters.candidates
    if search == BEST_SUBSET:
        ranked = _subsets.best_subsets(scorer, task.options.n_best, task.workers)
        listed, best = [support for support, _ in ranked], ranked[0][0]
    else:
        listed = _subsets.stepwise(scorer, search.removeprefix("stepwise, "))
        best = listed[-1]
    ranking = tuple(
        Ranked(tuple(names[term] for term in support), problem.df(support), scorer(support))
        for support in listed
    )
    estimate = problem.estimate(best, problem.refit(best, problem.origin.point))
    estimate = replace(estimate, score=scorer(best), ranking=ranking, unranked=scorer.failed)
    return Fit.of(task, _method_used(task), estimate)
