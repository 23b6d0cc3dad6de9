"""One whole fit: choose a support and an estimate, and describe the outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._parallel import Workers
from penel._typing import Support
from penel.selection._criteria import INFORMATION
from penel.selection._path import Sketch, default_levels, solve_level
from penel.selection._problem import Problem
from penel.selection._search import search
from penel.selection._settings import Outcome
from penel.selection._tuning import Pose, Step, levels_of, scored_path
from penel.solvers._newton import Solution


def select(problem: Problem, pose: Pose, workers: Workers) -> Outcome:
    """Run the fit that ``problem.settings`` describes."""
    settings, layout = problem.settings, problem.layout
    if settings.penalty is None or not layout.n_terms or not problem.origin.point.feasible:
        return problem.outcome(tuple(range(layout.n_terms)), problem.origin)
    if isinstance(settings.lam, float):
        return _at_level(problem, settings.lam)
    if problem.surrogate and _searchable(problem):
        sketch = Sketch(problem.surrogate, layout, default_levels(problem))
        return _from_search(problem, sketch, workers)
    return _from_path(problem, pose, workers)


def _at_level(problem: Problem, lam: float) -> Outcome:
    solution = solve_level(problem, lam)
    support = problem.layout.support(solution.beta)
    if problem.settings.relax and solution.converged:
        solution = problem.refit(support, solution.point)
    return replace(problem.outcome(support, solution), lam=lam)


def _from_search(problem: Problem, sketch: Sketch, workers: Workers) -> Outcome:
    if problem.known_best:
        (support, score), solution = problem.known_best, problem.origin
    else:
        with workers.bar("supports") as advance:
            support, solution = search(problem, sketch, advance)
        score = problem.score(solution.point.value, support)
    lam, on_path = sketch.level_of(support)
    outcome = problem.outcome(support, problem.refit(support, solution.point))
    return replace(outcome, lam=lam, on_path=on_path, score=score)


def _searchable(problem: Problem) -> bool:
    """Whether supports off the path may compete; they would ignore a grid, weights or the lasso."""
    settings, terms = problem.settings, problem.terms
    plain = settings.lam is None and not terms.adaptive and np.ptp(terms.weights) == 0
    free = settings.relax and settings.criterion in INFORMATION
    return bool(plain and free and not problem.layout.penalty.convex)


def _from_path(problem: Problem, pose: Pose, workers: Workers) -> Outcome:
    # The folds alone choose the level, and then only that level's solution needs all its digits.
    is_rough = problem.settings.criterion == "cv" and problem.has_one_shrunk_estimate
    traced = problem.loosened() if is_rough else problem
    path = scored_path(traced, pose, levels_of(problem), workers, whole=False)
    path += _skipped_steps(problem, path)
    lowest = min(step.score for step in path)
    tied = [step for step in path if not step.score > lowest + 1e-9 * abs(lowest)]
    step = tied[len(tied) // 2]
    if is_rough:
        exact = problem.penalize(step.lam, problem.objective.evaluate(step.estimate.beta))
        step = replace(step, support=problem.layout.support(exact.beta), estimate=exact)
    support, estimate, score = step.support, step.estimate, step.score
    if problem.settings.relax and estimate.point.feasible:
        if not problem.has_unpenalized_fit and problem.settings.lam is None:
            support, estimate, score = _prune(problem, support, estimate, score)
        estimate = problem.refit(support, estimate.point)
    outcome = problem.outcome(support, estimate)
    converged, on_path = outcome.converged and bool(np.isfinite(lowest)), support == step.support
    return replace(outcome, converged=converged, lam=step.lam, score=score, on_path=on_path)


def _skipped_steps(problem: Problem, path: list[Step]) -> list[Step]:
    """Where a bounded objective levels off, its path leaps to the empty model.

    The surrogate's path has the supports in between.
    """
    settings, best = problem.settings, min(path, key=lambda step: step.score)
    free = settings.relax and settings.lam is None and settings.criterion in INFORMATION
    if not (free and problem.surrogate and problem.hidden_misfit(best.support)):
        return []
    sketch, steps = Sketch(problem.surrogate, problem.layout, default_levels(problem)), []
    for support in sorted(set(sketch.supports()) - {step.support for step in path}):
        found = problem.profile(support, problem.origin.point)
        if found.converged:
            score = problem.score(found.point.value, support)
            steps.append(
                Step(sketch.level_of(support)[0], support, found, found, found.beta, score)
            )
    return steps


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
