"""Covariances of the selected coefficients, given the selected model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import solve, solve_symmetric
from penel._parallel import Workers, stream
from penel._typing import Array
from penel.equations._base import Equations
from penel.solvers._layout import Layout
from penel.solvers._newton import Solution, descend
from penel.solvers._objectives import EmpiricalLikelihood
from penel.solvers._penalized import Proximal
from penel.solvers._roots import find_penalized_root, find_root, wald_curvature
from penel.solvers._unpenalized import fit_root, maximise_el


@dataclass
class Selected:
    """A fitted model cut down to its selected parameters.

    ``equations`` are those the estimate solves: all of them for EL (``empirical``), otherwise one
    for each parameter. ``layout`` and ``lam`` are set when the estimate is shrunk, and then
    ``dispersion`` divides the equations that the penalty is added to.
    """

    equations: Equations
    beta: Array
    empirical: bool
    adjusted: bool = False
    layout: Layout | None = None
    lam: float = 0.0
    dispersion: Array | float = 1.0

    def bend(self) -> Array:
        """The penalty's curvature."""
        if self.layout is None:
            return np.zeros((len(self.beta), len(self.beta)))
        return self.layout.curvature(self.beta, self.lam)

    def solve(self, equations: Equations, target: Array | None = None) -> Solution:
        """The same estimator on other data, or with U shifted by ``target``."""
        if self.empirical:
            objective = EmpiricalLikelihood(equations, self.adjusted)
            found = maximise_el(objective, self.beta)
            if self.layout is None:
                return found
            return descend(objective, found.point, Proximal(self.layout, self.lam))
        shift = 0.0 if target is None else target
        if self.layout is not None:
            divisor = self.dispersion * np.ones(len(self.beta))
            return find_penalized_root(equations, self.beta, self.layout, self.lam, divisor, shift)
        if target is None:
            return fit_root(equations).solution
        return find_root(equations, self.beta, target)


def sandwich(fit: Selected) -> Array:
    """The sandwich, with the penalty's curvature in the bread."""
    equations, beta = fit.equations, fit.beta
    if not fit.empirical:
        slope = equations.bread(beta) + (fit.bend().T * fit.dispersion).T
        meat = equations.meat(beta)
        if fit.layout is not None:  # a shrunk estimate leaves the equations off centre
            meat = meat - np.outer(*[equations.total(beta)] * 2) / equations.nobs
        return solve(slope, solve(slope, meat).T)
    # J and V under the EL weights, which no beta-dependent rescaling of the equations changes
    point = EmpiricalLikelihood(equations, fit.adjusted).evaluate(beta)
    information = wald_curvature(equations, beta, point.weights)
    inverse = solve_symmetric(information + fit.bend(), np.eye(len(beta)))
    return inverse if fit.layout is None else inverse @ information @ inverse


def model_based(fit: Selected, own: Equations) -> Array:
    """The covariance that trusts the working model; ``own`` has one equation a parameter."""
    cov = own.model_covariance(fit.beta)
    if cov is None:
        raise PenelError(
            'cov_type="model" needs a working likelihood or variance, and this model or method '
            'has none. Use "sandwich" or "bootstrap".'
        )
    shrink = solve(np.eye(len(cov)) + cov @ fit.bend(), np.eye(len(cov)))
    return shrink @ cov @ shrink.T


def resampled(
    fit: Selected, draws: int, seed: int, workers: Workers, *, multipliers: bool
) -> tuple[Array, int]:
    """The covariance over refits, and how many of them failed.

    With ``multipliers`` each refit solves U = sum G_i g_i for normal G_i (Johnson, Lin and Zeng
    2008, equation 4); otherwise it is a bootstrap sample.
    """
    task = partial(_bootstrap, fit, seed)
    if multipliers:
        g = fit.equations.values(fit.beta)
        task = partial(_perturb, fit, g - g.mean(axis=0), seed)
    found = [beta for beta in workers.map(task, range(draws), "resampling") if beta is not None]
    k = len(fit.beta)
    if len(found) < 2 or not k:
        return np.full((k, k), np.nan), draws - len(found)
    return np.cov(np.array(found), rowvar=False).reshape(k, k), draws - len(found)


def _bootstrap(fit: Selected, seed: int, draw: int) -> Array | None:
    try:
        found = fit.solve(fit.equations.resample(stream(seed, 2, draw)))
    except PenelError:
        return None
    return found.beta if found.converged else None


def _perturb(fit: Selected, g: Array, seed: int, draw: int) -> Array | None:
    found = fit.solve(fit.equations, stream(seed, 3, draw).standard_normal(len(g)) @ g)
    return found.beta if found.converged else None
