"""Penalized solutions along a grid of levels, and at a single level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from penel._linalg import solve
from penel._typing import Array, Support
from penel.penalties import Lasso
from penel.selection._problem import Problem
from penel.solvers._layout import Layout
from penel.solvers._newton import LOOSE, Solution, Subspace, predict_move
from penel.solvers._objectives import Point, Quadratic

_LEVELS = 60  # neighbours then differ by 5% to 30%, which seldom skips a support
_MOST_ENTRANTS = 10  # the terms with the steepest slope, whose entry is tried at a single level
_MOST_FAILURES = 3  # unconverged levels in a row, after which a path ends
#: W flattens away from its minimum, so a jump may cost only this share of its quadratic rise.
_LEAST_RISE = 0.4
#: A loose solution may still gain this much, as its steps shrink only geometrically.
_ROUGH_GAIN = 10 * LOOSE


def default_levels(problem: Problem) -> Array:
    """Rising levels, from well inside the noise to where no penalized term is left."""
    layout, model = problem.layout, problem.surrogate
    slope_at_zero = layout.penalty.knots(1.0)[1][0]
    if model is None:
        highest = layout.pulls(problem.origin.point.grad).max() / slope_at_zero
        wide = problem.equations.n_params >= problem.nobs
        lowest_share = 0.01 if wide else 1e-4  # glmnet's range
        return np.geomspace(lowest_share, 1.001, _LEVELS) * (highest or 1.0)
    fixed, grad = layout.columns(()), -model.hess @ model.centre
    grad = grad - model.hess[:, fixed] @ solve(model.hess[fixed][:, fixed], grad[fixed])
    highest = max(np.nan_to_num(layout.pulls(grad).max() / slope_at_zero), 1e-100)
    one_error = layout.pulls(np.sqrt(np.abs(model.hess.diagonal()))).min() / slope_at_zero
    lowest = np.clip(0.2 * one_error, 1e-7 * highest, 0.05 * highest)
    return np.geomspace(lowest, 1.001 * highest, _LEVELS)


class Sketch:
    """The surrogate's solutions at rising ``levels``, swept from the dense and the sparse end."""

    def __init__(self, surrogate: Quadratic, layout: Layout, levels: Array) -> None:
        self.layout, self.model, self.levels = layout, surrogate, levels
        sweeps = []
        for start, order in ((self.model.centre, 1), (0 * self.model.centre, -1)):
            grad, columns = self.model.evaluate(start).grad, np.arange(len(start))
            path = self.layout.minimise(
                start, grad, self.model.hess, columns, levels[::order], tol=1e-7, max_sweeps=200
            )
            sweeps.append(np.nan_to_num(path[::order]))
        self.paths = np.array(sweeps)
        membership = layout.term_of[:, None] == np.arange(layout.n_terms)
        self.active = (self.paths != 0) @ membership.astype(float) > 0

    def solutions(self, level: int) -> list[Array]:
        """The sweeps' distinct solutions at one position in ``levels``."""
        dense, sparse = self.paths[:, level]
        gap = dense - sparse
        agree = np.array_equal(dense == 0, sparse == 0) and gap @ self.model.hess @ gap < LOOSE
        return [dense] if agree else [dense, sparse]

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
        gaps = (self.active != wanted).sum(axis=2)  # by sweep and level
        nearest = gaps.min(axis=0) == gaps.min()
        in_both = gaps.max(axis=0) == gaps.min()
        near = self.levels[in_both if in_both.any() else nearest]
        lower = near[: len(near) // 2 + 1]  # W flattens, so the exact path leaves a support sooner
        return float(lower[lower <= 1.5 * lower[0]][-1]), bool(gaps.min() == 0)


def trace(problem: Problem, levels: Array) -> Iterator[tuple[float, Solution]]:
    """Solve at each of the rising ``levels``, beginning at the end where ``origin`` lies."""
    point, failures = problem.origin.point, 0
    layout, sketch = problem.layout, None
    if problem.surrogate and problem.ranks_solutions and not layout.penalty.convex:
        sketch = Sketch(problem.surrogate, layout, levels)
    for k in range(len(levels))[:: 1 if problem.has_unpenalized_fit else -1]:
        lam = float(levels[k])
        solution = problem.penalize(lam, point)
        if sketch is not None:
            for beta in sketch.solutions(k):
                other = not np.array_equal(beta == 0, solution.beta == 0)
                if other and sketch.total(beta, lam) < sketch.total(solution.beta, lam):
                    solution = _better(problem, lam, solution, beta)
        point = solution.point if solution.point.feasible else point
        yield lam, solution
        failures = 0 if solution.converged else failures + 1
        if failures == _MOST_FAILURES or point.value > problem.objective_limit:
            return


def _better(problem: Problem, lam: float, solution: Solution, beta: Array) -> Solution:
    if solution.converged:  # most rivals lose, or slide back, and that shows early
        rough = problem.challenge(lam, solution, beta)
        if rough.total > solution.total + _ROUGH_GAIN:
            return solution
        if np.array_equal(rough.beta == 0, solution.beta == 0) and rough.total >= solution.total:
            return solution
        start = rough.point
    else:
        start = problem.objective.evaluate(beta, solution.point)
    rival = problem.penalize(lam, start)
    wins = rival.total < solution.total - 1e-9 or not solution.converged
    return rival if rival.converged and wins else solution


def solve_level(problem: Problem, lam: float) -> Solution:
    """The lowest local minimum found from the path's ends and from drop and add moves."""
    if not problem.ranks_solutions:
        return problem.penalize(lam, problem.origin.point)
    levels = default_levels(problem)
    if problem.surrogate is None:
        *_, (reached, solution) = trace(problem, np.append(lam, levels[levels > lam]))
        return solution if reached == lam else problem.penalize(lam, solution.point)
    solution = problem.penalize(lam, problem.origin.point)
    if problem.layout.penalty.convex and problem.convex:
        return solution
    position = np.searchsorted(levels, lam)
    sketch = Sketch(problem.surrogate, problem.layout, np.insert(levels, position, lam))
    for beta in sketch.solutions(int(position)):
        if not np.array_equal(beta == 0, solution.beta == 0) or not solution.converged:
            solution = _better(problem, lam, solution, beta)
    if solution.converged:
        null = problem.profile((), solution.point, ceiling=solution.total)
        if null.total < solution.total:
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
        rise = step @ Subspace(columns).curvature(point) @ step / 2
        best_case = point.value + point.grad[columns] @ step + _LEAST_RISE * rise
        if best_case + layout.value(beta, lam) < total:
            yield beta


def lasso_pilot(problem: Problem) -> Array:
    """The lasso estimate with the lowest BIC, for adaptive weights when there is no full fit."""
    lasso = replace(problem, layout=replace(problem.layout, penalty=Lasso()))
    best, lowest = problem.origin.beta, np.inf
    for _, solution in trace(lasso, default_levels(lasso)):
        df = int(np.count_nonzero(solution.beta))
        if df > problem.nobs / 2:
            break
        score = problem.misfit(solution.point.value) + np.log(problem.nobs) * df
        best, lowest = (solution.beta, score) if score < lowest else (best, lowest)
    return best
