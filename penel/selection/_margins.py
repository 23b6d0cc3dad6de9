"""How narrowly each term was selected: the evidence it needed, as a share of what it has."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array, Support
from penel.equations._base import Equations
from penel.selection._criteria import INFORMATION
from penel.selection._moves import by_width, sweep
from penel.selection._problem import Problem
from penel.selection._settings import Settings, Terms
from penel.solvers._layout import Layout
from penel.solvers._newton import LOOSE, Subspace
from penel.solvers._objectives import Point

#: Evidence this many standard errors beyond the price leaves an interval as it is.
_CLEAR = 3.0
#: A rise in the objective is seldom below this share of its quadratic forecast.
_LEAST_SHARE_OF_FORECAST = 0.4
#: Beyond this many terms, only a kept column's nearest few are its rivals.
_MANY_TERMS, _RIVALS = 40, 6
#: The forecasts rank rivals well enough that the closest is among this many.
_SOLVED_RIVALS = 2


def why_no_margins(settings: Settings, terms: Terms) -> str | None:
    """Why a term does not stay just when it pays its price in the criterion, if it does not."""
    if settings.shrunk:
        return "the estimate is shrunk"
    if settings.lam is not None:
        return "the levels lam were given"
    if settings.criterion not in (*INFORMATION, "cp"):
        return f"the level was tuned by {settings.criterion!r}"
    if terms.adaptive or np.ptp(terms.weights) or (settings.penalty and settings.penalty.convex):
        return "the terms were chosen along a lasso or weighted path"
    return None


class Contest:
    """The kept terms and their rivals, on the objective's quadratic at the selected model.

    Shrink one term's estimate by a factor t, holding fixed whatever is independent of it. The term
    stays until a model without it wins: the one that just drops it, one that drops a partner too,
    or one that puts a rival in its place. Its share is t squared at that point.
    """

    def __init__(self, layout: Layout, support: Support, prices: Array, quadratic: Point) -> None:
        self.layout, self.prices = layout, prices
        self.is_kept = np.isin(np.arange(layout.n_terms), support)
        hess = Subspace(np.arange(len(quadratic.beta))).curvature(quadratic)
        self.swept, self.pull = sweep(hess, quadratic.grad, quadratic.beta, layout.columns(support))
        self.groups = list(by_width(layout, np.arange(layout.n_terms)))

    def forecast(self, term: int) -> float:
        """The rise in the objective when a term is dropped."""
        own = self.layout.members[term]
        return (
            float(self.pull[own] @ solve_symmetric(-submatrix(self.swept, own), self.pull[own])) / 2
        )

    def share(
        self,
        term: int,
        rise: float,
        solved: Callable[[int], float] | None = None,
        *,
        partners: bool = True,
    ) -> float:
        """The share of a term that raises the misfit by ``rise`` when it is dropped.

        ``solved`` gives the exact margin over the model that toggles another term as well.
        """
        price = self.prices[term]
        if not price < rise < np.inf:
            return float(rise <= price)
        others, *changes = map(np.concatenate, zip(*self._others(term), strict=True))
        constant, linear, square = np.array(changes) * rise / self.forecast(term)
        kept = self.is_kept[others]
        square += rise
        constant += np.where(kept, -1, 1) * self.prices[others] - price
        shares = _crossing(square, linear, constant)
        shares[(others == term) | (kept & (not partners))] = 0.0
        share = price / rise
        for k in np.argsort(-shares)[:_SOLVED_RIVALS]:
            if not (shares[k] > share and rise**0.5 * (1 - shares[k] ** 0.5) < _CLEAR):
                break
            if solved:
                constant[k] = solved(int(others[k])) - square[k] - linear[k]
            found = float(_crossing(square[k], linear[k], constant[k]))
            share = max(share, found) if found < 1 else share  # else the search never tried it
        return share

    def _others(self, term: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """With this term gone, the change on toggling each other: its coefficients in t."""
        own, swept = self.layout.members[term], self.swept
        loading = -solve_symmetric(-submatrix(swept, own), swept[own]).T
        shift = -loading @ self.pull[own]
        for terms, columns in self.groups:
            blocks = swept[columns[:, :, None], columns[:, None, :]]
            blocks = blocks - loading[columns] @ swept[columns][:, :, own].transpose(0, 2, 1)
            blocks[terms == term] = np.eye(columns.shape[1])
            inverse = _inverses(blocks)
            kept = self.is_kept[terms, None]
            fixed = self.pull[columns] + kept * shift[columns]
            moving = ~kept * shift[columns]
            pairs = ((fixed, fixed), (fixed, 2 * moving), (moving, moving))
            constant, linear, square = (
                -np.einsum("gi,gij,gj->g", u, inverse, v) / 2 for u, v in pairs
            )
            yield terms, constant, linear, square


def _crossing(square: Array, linear: Array, constant: Array) -> Array:
    """t squared where a margin, quadratic in t, last crosses zero; zero if it never does."""
    root = (np.sqrt(linear**2 - 4 * square * constant) - linear) / (2 * square)
    return np.where(root > 0, root**2, 0.0)


def _inverses(blocks: Array) -> Array:
    return 1 / blocks if blocks.shape[1] == 1 else np.linalg.pinv(np.nan_to_num(blocks))


def contenders(equations: Equations, layout: Layout, support: Support, beta: Array) -> Support:
    """Every term; or if they are many, the kept ones and the most alike of the others."""
    if layout.n_terms <= _MANY_TERMS:
        return tuple(range(layout.n_terms))
    kept = layout.columns(support)
    slopes = equations.restrict(kept, equations.own_rows()).bread(beta[kept])
    closest = np.argsort(-np.abs(slopes[:, layout.term_of[kept] >= 0]), axis=0)[:_RIVALS]
    return tuple(sorted({*support, *layout.term_of[closest].ravel().tolist()} - {-1}))


def price_shares(problem: Problem, support: Support, entrant: int | None = None) -> Array:
    """For each term, the rise in misfit on dropping it that it needed, over the one that it has.

    Given the ``entrant`` of a forward step, that term alone, which had no partner to fear.
    """
    point = problem.profile(support, problem.origin.point, LOOSE / 10).point
    if not point.feasible:
        raise PenelError("This selection cannot be allowed for: its model could not be refitted.")
    field = contenders(problem.equations, problem.layout, support, point.beta)
    columns = problem.layout.columns(field)
    quadratic = Point(
        point.beta[columns], 0.0, point.grad[columns], lambda at: point.blocks(columns[at])
    )
    contest = Contest(
        problem.layout.within(field),
        tuple(map(field.index, support)),
        problem.term_prices[list(field)],
        quadratic,
    )
    score, shares = problem.score(point.value, support), []

    def margin(toggled: set[int], value: float | None = None) -> float:
        rival = tuple(sorted(toggled ^ set(support)))
        value = problem.profile(rival, point, LOOSE).point.value if value is None else value
        return problem.score(value, rival) - score

    for term in support if entrant is None else (entrant,):
        place, price = field.index(term), problem.term_prices[term]
        forecast = contest.forecast(place)
        least = margin({term}, point.value + _LEAST_SHARE_OF_FORECAST * forecast) + price
        is_clear = least > (np.sqrt(price) + _CLEAR) ** 2
        rise = margin({term}, point.value + forecast if is_clear else None) + price
        solved = partial(lambda term, other: margin({term, field[other]}), term)
        shares.append(contest.share(place, rise, solved, partners=entrant is None))
    return np.array(shares)
