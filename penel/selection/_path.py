"""Penalized solutions along a grid of levels, and at a single level."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from penel._linalg import solve
from penel._typing import Array, Support
from penel.penalties import Lasso
from penel.selection._problems import Problem
from penel.solvers._newton import Solution, Subspace, predict_move
from penel.solvers._objectives import Point

_LEVELS = 60
_MOST_ENTRANTS = 10
_MOST_FAILURES = 3  # unconverged levels in a row, after which a path ends


def default_levels(problem: Problem) -> Array:
    """Rising levels, from well inside the noise to where no penalized term is left."""
    layout, gate = problem.layout, problem.layout.penalty.knots(1.0)[1][0]
    if not problem.has_top:
        top = layout.pulls(problem.origin.point.grad).max() / gate
        wide = problem.equations.n_params >= problem.nobs
        return np.geomspace(0.01 if wide else 1e-4, 1.001, _LEVELS) * (top or 1.0)
    model, fixed = problem.surrogate, layout.columns(())
    grad = -model.hess @ model.centre
    grad = grad - model.hess[:, fixed] @ solve(model.hess[fixed][:, fixed], grad[fixed])
    noise = layout.pulls(np.sqrt(np.abs(model.hess.diagonal()))).min() / gate
    top = max(np.nan_to_num(layout.pulls(grad).max() / gate), 1e-100)
    return np.geomspace(np.clip(0.2 * noise, 1e-7 * top, 0.05 * top), 1.001 * top, _LEVELS)


class Sketch:
    """The surrogate's solutions at rising ``levels``, swept from the dense and the sparse end."""

    def __init__(self, problem: Problem, levels: Array) -> None:
        self.layout, self.model, self.levels = problem.layout, problem.surrogate, levels
        sweeps = []
        for start, order in ((self.model.centre, 1), (0 * self.model.centre, -1)):
            grad, columns = self.model.evaluate(start).grad, np.arange(len(start))
            path = self.layout.minimise(
                start, grad, self.model.hess, columns, levels[::order], tol=1e-7, max_sweeps=200
            )
            sweeps.append(np.nan_to_num(path[::order]))
        self.paths = np.array(sweeps)
        self.active = (self.paths != 0) @ (
            self.layout.term_of[:, None] == np.arange(self.layout.n_terms)
        )

    def supports(self) -> list[Support]:
        """Every support that either sweep visits."""
        flat = self.active.reshape(-1, self.layout.n_terms)
        changes = flat[np.append(True, (flat[1:] != flat[:-1]).any(axis=1))]
        return list(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in changes))

    def total(self, beta: Array, lam: float) -> float:
        """The surrogate's penalized objective."""
        return self.model.evaluate(beta).value + self.layout.value(beta, lam)

    def level_of(self, support: Support) -> tuple[float, bool]:
        """A level that gives this support, or else the nearest one; and which of the two."""
        wanted = np.zeros(self.layout.n_terms, dtype=bool)
        wanted[list(support)] = True
        gaps = (self.active != wanted).sum(axis=2)
        rank = 3 * gaps.min(axis=0) + (gaps.max(axis=0) > gaps.min(axis=0))
        near = self.levels[rank == rank.min()]
        lower = near[: len(near) // 2 + 1]  # W flattens, so the exact path leaves a support sooner
        return float(lower[lower <= 1.5 * lower[0]][-1]), bool(gaps.min() == 0)


def trace(problem: Problem, levels: Array) -> Iterator[tuple[float, Solution]]:
    """Solve at each of the rising ``levels``, beginning at the end where ``origin`` lies."""
    point, failures = problem.origin.point, 0
    guided = problem.has_top and problem.ranks_solutions and not problem.layout.penalty.convex
    sketch = Sketch(problem, levels) if guided else None
    for k in range(len(levels))[:: 1 if problem.has_top else -1]:
        lam = float(levels[k])
        solution = problem.penalize(lam, point)
        if sketch is not None:
            for beta in sketch.paths[:, k]:
                other = not np.array_equal(beta == 0, solution.beta == 0)
                if other and sketch.total(beta, lam) < sketch.total(solution.beta, lam):
                    solution = _better(problem, lam, solution, beta)
        point = solution.point if solution.point.feasible else point
        yield lam, solution
        failures = 0 if solution.converged else failures + 1
        if failures == _MOST_FAILURES or point.value > problem.hopeless:
            return


def _better(problem: Problem, lam: float, solution: Solution, beta: Array) -> Solution:
    rival = problem.penalize(lam, problem.objective.evaluate(beta, solution.point))
    wins = rival.total < solution.total - 1e-9 or not solution.converged
    return rival if rival.converged and wins else solution


def solve_level(problem: Problem, lam: float) -> Solution:
    """The lowest local minimum found from the path's ends and from drop and add moves."""
    if not problem.ranks_solutions:
        return problem.penalize(lam, problem.origin.point)
    levels = default_levels(problem)
    if not problem.has_top:
        *_, (reached, solution) = trace(problem, np.append(lam, levels[levels > lam]))
        return solution if reached == lam else problem.penalize(lam, solution.point)
    solution = problem.penalize(lam, problem.origin.point)
    if problem.layout.penalty.convex and problem.settings.method != "pel":
        return solution
    position = np.searchsorted(levels, lam)
    for beta in Sketch(problem, np.insert(levels, position, lam)).paths[:, position]:
        if not np.array_equal(beta == 0, solution.beta == 0) or not solution.converged:
            solution = _better(problem, lam, solution, beta)
    null = (
        problem.profile((), solution.point, ceiling=solution.total) if solution.converged else None
    )
    if null is not None and null.total < solution.total:
        solution = _better(problem, lam, solution, null.beta)
    while solution.converged:
        leader = solution
        for beta in _jumps(problem, lam, leader.point, leader.total):
            solution = _better(problem, lam, solution, beta)
        if solution is leader:
            break
    return solution


def _jumps(problem: Problem, lam: float, point: Point, total: float) -> Iterator[Array]:
    """Starts with one term dropped or added that might lie in a lower basin."""
    layout = problem.layout
    support = layout.support(point.beta)
    outside = [int(g) for g in np.argsort(-layout.pulls(point.grad)) if g not in support]
    for term in [*support, *outside[:_MOST_ENTRANTS]]:
        moved = sorted({term} ^ set(support))
        shift = -point.beta * (layout.term_of == term)
        beta = predict_move(point, Subspace(layout.columns(moved)), shift)
        columns = layout.columns([term, *support])
        step = (beta - point.beta)[columns]
        bend = step @ Subspace(columns).curvature(point) @ step
        hope = point.value + point.grad[columns] @ step + bend / 5  # W flattens: 2/5 of the rise
        if hope + layout.value(beta, lam) < total:
            yield beta


def lasso_pilot(problem: Problem) -> Array:
    """The lasso estimate with the lowest BIC, for adaptive weights when there is no full fit."""
    lasso = copy.copy(problem)
    lasso.layout = replace(problem.layout, penalty=Lasso())
    best, lowest = problem.origin.beta, np.inf
    for _, solution in trace(lasso, default_levels(lasso)):
        df = int(np.count_nonzero(solution.beta))
        if df > problem.nobs / 2:
            break
        score = problem.misfit(solution.point.value) + np.log(problem.nobs) * df
        best, lowest = (solution.beta, score) if score < lowest else (best, lowest)
    return best
