"""A likelihood as an objective, with Hessians that are computed as seldom as may be."""

from __future__ import annotations

import numpy as np

from penel._typing import Array
from penel.equations._base import Expansion, Scores
from penel.solvers._curvature import Dense
from penel.solvers._objectives import Objective
from penel.solvers._point import Hessian, Point

#: Over this squared distance for each unit, in standard errors, a Hessian changes by about a tenth.
_NEAR_PER_UNIT = 0.002


class _Information:
    """Hessian blocks of a likelihood; any within the last one computed are cut from it."""

    def __init__(self, information: Hessian, dispersion: float, beta: Array, grad: Array) -> None:
        self.information, self.dispersion = information, dispersion
        self.beta, self.grad = beta, grad
        self.answer: tuple[Array, Array] = np.zeros((0, 0)), np.zeros((0, 0))
        self.known = Dense(*self.answer)
        self.places: dict[int, int] = {}
        self.asked: list[int] | None = None

    def __call__(self, columns: Array) -> tuple[Array, Array]:
        wanted = columns.tolist()
        if wanted == self.asked:
            return self.answer
        if self.places and self.places.keys() >= set(wanted):
            self.answer = self.known(np.array([self.places[j] for j in wanted], dtype=int))
        else:
            observed, positive = self.information(columns)
            best = observed / self.dispersion
            self.answer = best, best if positive is observed else positive / self.dispersion
            self.known = Dense(*self.answer)
            self.places = {column: place for place, column in enumerate(wanted)}
        self.asked = wanted
        return self.answer


class Likelihood(Objective):
    """Half the deviance, over the dispersion."""

    def __init__(self, equations: Scores, dispersion: float) -> None:
        self.equations, self.dispersion = equations, dispersion
        self._constant: _Information | None = None

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        local, unit = self._expand(beta), self.dispersion
        if not (np.isfinite(local.deviance) and np.isfinite(local.score).all()):
            return Point(beta, np.inf)
        value, grad = local.deviance / (2 * unit), -local.score / unit
        hessian = self._constant or _Information(local.information, unit, beta, grad)
        if self.equations.traits.quadratic:
            self._constant = hessian
        return Point(beta, value, grad, hessian, exact=local.exact)

    def _expand(self, beta: Array) -> Expansion:
        return self.equations.expand(beta)

    def at_root(self, beta: Array, information: Array | None) -> Point:
        """The point at the maximum, with the ``information`` that finding it has left."""
        point = self.evaluate(beta)
        if information is not None and point.feasible and self.equations.traits.exact_hessian:
            known = Dense(information, information)
            point.hessian = _Information(known, self.dispersion, beta, point.grad)
        return point


class RoughLikelihood(Likelihood):
    """For loose solutions along a path: a point keeps a neighbour's Hessian while that is near."""

    def evaluate(self, beta: Array, near: Point | None = None, ceiling: float = np.inf) -> Point:
        point = super().evaluate(beta)
        if point.feasible and point.exact and near and isinstance(near.hessian, _Information):
            distance = (beta - near.hessian.beta) @ (point.grad - near.hessian.grad)
            if distance < _NEAR_PER_UNIT * self.equations.nobs:
                point.hessian = near.hessian
        return point
