"""The support with the best criterion: forecast cheaply, and solve only those that could win."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from penel._typing import Support
from penel.selection._moves import neighbours
from penel.selection._path import Sketch
from penel.selection._problem import Problem
from penel.solvers._newton import LOOSE, Solution, Subspace, predict_move
from penel.solvers._objectives import Point

_CLOSE = 3.0  # a support this near the leader has its neighbours tried as well
_PATIENCE = 30  # supports in a row that bring no gain
_CUBIC = 4.0  # a forecast over squared distance d may be high by this times d^1.5 / sqrt(n)
_MOST_FLATTENING = 0.6  # but by no more than this share of d


class _Forecast(NamedTuple):
    """A support's expected criterion, the lowest it could be, and the fit to start from."""

    score: float
    best_case: float
    base: Point


def search(
    problem: Problem, sketch: Sketch, advance: Callable[[int], object]
) -> tuple[Support, Solution]:
    """Start from the surrogate's paths, then try drops, adds and swaps around each leader."""
    layout, full = problem.layout, problem.origin
    best: Support = tuple(range(layout.n_terms))
    solution, score = full, problem.score(full.point.value, best)
    queue = _seeds(problem, sketch)
    tried, failures = {best}, 0
    if not any(forecast.best_case < score for forecast in queue.values()):
        queue.update(_around(problem, full.point, best, score))
    while failures < _PATIENCE:
        queue = {s: f for s, f in queue.items() if s not in tried and f.best_case < score}
        if not queue:
            break
        support = min(queue, key=lambda s: queue[s].score)
        tried.add(support)
        advance(1)
        ceiling = problem.ceiling(score, support)
        close = problem.ceiling(score + _CLOSE, support)
        failures += 1
        looks_again = problem.takes_shortcuts and solution is not full
        if looks_again and _least(problem, solution.point, support) > close:
            continue
        found = problem.profile(support, queue[support].base, LOOSE, close)
        if found.converged and found.point.value < ceiling + LOOSE:
            found = problem.profile(support, found.point)
            if problem.takes_shortcuts and not found.converged:  # as at the very edge of the hull
                return search(problem.without_shortcuts(), sketch, advance)
        if found.converged and found.point.value < ceiling - 1e-9:
            best, solution, failures = support, found, 0
            score = problem.score(found.point.value, support)
        if found.converged and found.point.value < close:
            queue.update(_around(problem, found.point, support, score))
    return best, solution


def _doubt(problem: Problem, distance: Any, remoteness: float = 0.0) -> Any:
    """How far below its forecast the objective may lie.

    ``remoteness`` is the squared distance from the forecast's base to where its curvature is from.
    """
    if problem.objective.as_quadratic():
        return np.zeros(np.shape(distance))
    reach = np.sqrt(distance / problem.nobs) + np.sqrt(remoteness / problem.nobs)
    return distance * np.minimum(_CUBIC * reach, _MOST_FLATTENING) / 2


def _least(problem: Problem, leader: Point, support: Support) -> float:
    """The lowest that the objective could be on a support, as seen from the leader."""
    point, remoteness = problem.for_forecasts(leader)
    space = Subspace(problem.layout.columns(support))
    step = predict_move(point, space, space.zeroing(leader.beta)) - leader.beta
    moved = Subspace(np.flatnonzero(step))
    distance = moved.reduce(step) @ moved.curvature(point) @ moved.reduce(step)
    return leader.value + leader.grad @ step + distance / 2 - _doubt(problem, distance, remoteness)


def _seeds(problem: Problem, sketch: Sketch) -> dict[Support, _Forecast]:
    full, supports = problem.origin.point, sketch.supports()
    model = problem.objective.as_quadratic() or sketch.model
    rises = np.array([model.rise_over(problem.layout.columns(support)) for support in supports])
    values = full.value + rises
    best_cases = values - _doubt(problem, 2 * rises)
    return {
        support: _Forecast(problem.score(value, support), problem.score(best_case, support), full)
        for support, value, best_case in zip(supports, values, best_cases, strict=True)
    }


def _around(
    problem: Problem, point: Point, support: Support, score: float
) -> dict[Support, _Forecast]:
    curved, remoteness = problem.for_forecasts(point)
    moves = neighbours(problem.layout, curved, support)
    prices = np.append(problem.term_prices, 0)
    costs = problem.cost(support) + prices[moves.added] - prices[moves.dropped]
    distinct, which = np.unique(costs, return_inverse=True)
    ceilings = np.array([problem.value_at(score - cost) for cost in distinct])
    values = point.value + moves.change
    best_cases = values - _doubt(problem, moves.distance, remoteness)
    forecasts = {}
    for k in np.flatnonzero(best_cases < ceilings[which]):
        moved = moves.apply(support, int(k))
        scores = problem.score(values[k], moved), problem.score(best_cases[k], moved)
        forecasts[moved] = _Forecast(*scores, point)
    return forecasts
