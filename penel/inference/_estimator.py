"""The equations that an estimate solves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from penel._linalg import gram, inverse_root, solve, solve_symmetric
from penel._typing import Array
from penel.equations._base import Equations
from penel.solvers._layout import Layout
from penel.solvers._newton import Solution, descend
from penel.solvers._objectives import EmpiricalLikelihood
from penel.solvers._penalized import Proximal
from penel.solvers._roots import find_penalized_root, find_root
from penel.solvers._unpenalized import fit_root, maximise_el


class Shrinkage(NamedTuple):
    """The penalty on a shrunk estimate; ``divisors`` divide the equations it is set against."""

    layout: Layout
    lam: float
    divisors: Array


@dataclass(frozen=True)
class Estimator(ABC):
    """``beta`` solves ``equations``; both are cut down to the selected parameters."""

    equations: Equations
    beta: Array
    shrinkage: Shrinkage | None = None

    def penalty_curvature(self) -> Array:
        """The Hessian of the penalty's local quadratic approximation; zero if nothing is shrunk."""
        if self.shrinkage is None:
            return np.zeros((len(self.beta), len(self.beta)))
        return self.shrinkage.layout.curvature(self.beta, self.shrinkage.lam)

    @abstractmethod
    def solve(self, equations: Equations) -> Solution:
        """The same estimator on other data."""

    @abstractmethod
    def sandwich(self) -> Array:
        """The sandwich covariance, with the penalty's curvature in the bread."""


class RootEstimator(Estimator):
    """The root of one equation for each parameter."""

    def solve(self, equations: Equations, target: Array | None = None) -> Solution:
        """The same estimator on other data, or with U shifted by ``target``."""
        if self.shrinkage is not None:
            layout, lam, divisors = self.shrinkage
            shift = 0.0 if target is None else target
            return find_penalized_root(equations, self.beta, layout, lam, divisors, shift)
        if target is None:
            return fit_root(equations).solution
        return find_root(equations, self.beta, target)

    def sandwich(self) -> Array:
        equations, beta = self.equations, self.beta
        bread, meat = equations.bread(beta), equations.meat(beta)
        if self.shrinkage is not None:
            bread = bread + self.shrinkage.divisors[:, None] * self.penalty_curvature()
            total = equations.total(beta)  # a shrunk estimate leaves the equations off centre
            meat = meat - np.outer(total, total) / equations.nobs
        return solve(bread, solve(bread, meat).T)


@dataclass(frozen=True)
class ELEstimator(Estimator):
    """The minimum of W over smooth equations, which may outnumber the parameters."""

    adjusted: bool = False

    def solve(self, equations: Equations) -> Solution:
        objective = EmpiricalLikelihood(equations, self.adjusted)
        found = maximise_el(objective, self.beta)
        if self.shrinkage is None:
            return found
        return descend(objective, found.point, Proximal(self.shrinkage.layout, self.shrinkage.lam))

    def sandwich(self) -> Array:
        """J and V are under the EL weights, which no rescaling of the equations by beta changes."""
        equations, beta = self.equations, self.beta
        weights = EmpiricalLikelihood(equations, self.adjusted).evaluate(beta).weights
        if weights is None:
            information = equations.precision(beta)
        else:
            g = equations.values(beta)
            white = inverse_root(gram(g, g, np.abs(weights))) @ equations.jacobian(beta, weights)
            information = white.T @ white
        inverse = solve_symmetric(information + self.penalty_curvature(), np.eye(len(beta)))
        return inverse if self.shrinkage is None else inverse @ information @ inverse
