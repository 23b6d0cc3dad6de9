"""One whole fit: choose a support and an estimate, and describe the outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._parallel import Workers
from penel._typing import Support
from penel.selection._criteria import INFORMATION
from penel.selection._doubly import DoublyPenalizedProblem
from penel.selection._path import Sketch, default_levels, solve_level
from penel.selection._problems import Problem
from penel.selection._search import search
from penel.selection._settings import Fault, Outcome
from penel.selection._tuning import levels_of, scored_path
from penel.solvers._newton import Solution
from penel.solvers._unpenalized import fit_root, has_likelihood, separating_columns


def select(problem: Problem, workers: Workers) -> Outcome:
    """Run the fit that ``problem.settings`` describes."""
    settings, layout = problem.settings, problem.layout
    if settings.penalty is None or not layout.n_terms or not problem.origin.point.feasible:
        return describe(problem, tuple(range(layout.n_terms)), problem.origin)
    if isinstance(settings.lam, float):
        solution = solve_level(problem, settings.lam)
        support = layout.support(solution.beta)
        if settings.relax and solution.converged:
            solution = problem.refit(support, solution.point)
        return replace(describe(problem, support, solution), lam=settings.lam)
    if not _searchable(problem):
        return _from_path(problem, workers)
    sketch = Sketch(problem, default_levels(problem))
    if isinstance(problem, DoublyPenalizedProblem):
        support, solution, score = problem.support, problem.origin, problem.lowest
    else:
        with workers.bar("supports") as advance:
            support, solution = search(problem, sketch, advance)
        score = problem.score(solution.point.value, support)
    lam, on_path = sketch.level_of(support)
    outcome = describe(problem, support, problem.refit(support, solution.point))
    return replace(outcome, lam=lam, on_path=on_path, score=score)


def _searchable(problem: Problem) -> bool:
    """Whether supports off the path may compete; they would ignore a grid, weights or the lasso."""
    settings, terms = problem.settings, problem.terms
    plain = settings.lam is None and not terms.adaptive and np.ptp(terms.weights) == 0
    free = settings.relax and settings.criterion in INFORMATION and problem.has_top
    return bool(plain and free and not problem.layout.penalty.convex)


def _from_path(problem: Problem, workers: Workers) -> Outcome:
    path = scored_path(problem, levels_of(problem), workers, whole=False)
    lowest = min(step.score for step in path)
    tied = [step for step in path if not step.score > lowest + 1e-9 * abs(lowest)]
    step = tied[len(tied) // 2]
    support, estimate, score = step.support, step.estimate, step.score
    if problem.settings.relax and estimate.point.feasible:
        if not problem.has_top and problem.settings.lam is None:
            support, estimate, score = _prune(problem, support, estimate, score)
        estimate = problem.refit(support, estimate.point)
    outcome = describe(problem, support, estimate)
    outcome.converged &= bool(np.isfinite(lowest))
    return replace(outcome, lam=step.lam, score=score, on_path=support == step.support)


def _prune(
    problem: Problem, support: Support, estimate: Solution, score: float
) -> tuple[Support, Solution, float]:
    """Drop terms one at a time while the criterion falls; for concave penalties only."""
    if problem.settings.criterion not in INFORMATION or problem.layout.penalty.convex:
        return support, estimate, score
    while support:
        smaller = [support[:k] + support[k + 1 :] for k in range(len(support))]
        fits = [problem.profile(s, estimate.point) for s in smaller]
        scores = [problem.score(fit.point.value, s) for s, fit in zip(smaller, fits, strict=True)]
        k = int(np.argmin(scores))
        if not scores[k] < score:
            break
        support, estimate, score = smaller[k], fits[k], scores[k]
    return support, estimate, score


def describe(problem: Problem, support: Support, solution: Solution) -> Outcome:
    """The outcome for a solution, with the faults that bear on it."""
    outcome = Outcome(
        solution.beta,
        support,
        solution.converged and problem.origin.converged,
        solution.violation,
        problem.settings.method,
        cycle=solution.cycle,
        faults=list(problem.faults),
    )
    dual = solution.point.dual
    if dual is not None:
        outcome.statistic, outcome.weights = 2 * dual.value, dual.first / dual.first.sum()
    if not solution.point.feasible and Fault("hull") not in outcome.faults:
        outcome.faults.append(Fault("hull"))
    if isinstance(problem, DoublyPenalizedProblem):
        outcome = problem.complete(outcome, solution)
    elif not problem.has_top and (problem.settings.relax or not problem.layout.penalty.convex):
        _check_separation(problem, outcome)
    return outcome


def _check_separation(problem: Problem, outcome: Outcome) -> None:
    """A penalty that levels off, or a refit, does not keep separated estimates finite."""
    equations, layout = problem.equations, problem.layout.within(outcome.support)
    columns = problem.layout.columns(outcome.support)
    restricted = equations.restrict(columns, columns)
    if not has_likelihood(restricted) or not equations.can_separate:
        return
    root = fit_root(restricted)
    if root.runaway is not None:
        guilty = columns[separating_columns(root, layout.members, layout.columns(()))]
        outcome.converged = False
        outcome.faults = [Fault("separation", tuple(guilty.tolist()))]
