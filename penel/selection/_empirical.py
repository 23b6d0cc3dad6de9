"""The problem of penalized empirical likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel.selection._metric import layout_at
from penel.selection._problem import Problem, price_of
from penel.selection._settings import Fault, Settings, Terms
from penel.solvers._objectives import EmpiricalLikelihood, Quadratic
from penel.solvers._unpenalized import Root, maximise_el


class ELProblem(Problem):
    """W on every equation, plus the penalty."""

    convex = False


def el_problem(root: Root, terms: Terms, settings: Settings) -> ELProblem:
    """The problem around the maximum EL estimate, which is sought from ``root``."""
    equations = root.equations.differentiable(root.beta)
    objective = EmpiricalLikelihood(equations, settings.adjusted)
    origin = maximise_el(objective, root.beta)
    if equations.traits.paired and not root.solution.converged:
        origin = replace(origin, converged=False)
    if origin.point.feasible:
        curvature = origin.point.blocks(np.arange(equations.n_params))[1]
    else:
        curvature = equations.precision(root.beta)
    return ELProblem(
        equations=equations,
        terms=terms,
        settings=settings,
        objective=objective,
        origin=origin,
        surrogate=Quadratic(origin.beta, curvature),
        layout=layout_at(origin.beta, curvature, terms, settings, equations.nobs),
        price=price_of(equations, terms, settings),
        faults=() if origin.point.feasible else (Fault("hull"),),
    )
