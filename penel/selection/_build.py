"""From equations and settings to the right problem, noting what is wrong with the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import independent_columns
from penel.equations._base import Equations, Scores
from penel.selection._doubly import DoublyPenalizedProblem
from penel.selection._metric import adapt
from penel.selection._path import lasso_pilot
from penel.selection._problems import (
    ELProblem,
    EquationsProblem,
    LikelihoodProblem,
    Problem,
    WideLikelihoodProblem,
)
from penel.selection._settings import Fault, Settings, Terms
from penel.solvers._roots import wald_curvature
from penel.solvers._unpenalized import Root, fit_root, has_likelihood, separating_columns


def build_problem(equations: Equations, terms: Terms, settings: Settings) -> Problem:
    """The problem for ``settings.method``, or for its stand-in where EL is not defined."""
    if settings.method == "pel2":
        return DoublyPenalizedProblem(equations, terms, settings)
    selecting = settings.penalty is not None
    if settings.method != "pel" and selecting and _is_wide(equations):
        return _from_null(equations, terms, settings)
    root = fit_root(equations)
    faults = diagnose(root, terms)
    problem: Problem
    if settings.method == "pel" and not faults:
        problem = ELProblem(root, terms, settings)
        problem.origin.converged &= root.solution.converged or not equations.paired
        if not problem.origin.point.feasible:
            faults.append(Fault("hull"))
    elif has_likelihood(equations):
        if settings.method == "pel":
            settings = replace(settings, method="likelihood", adjusted=False)
        if selecting and any(fault.kind != "degenerate" for fault in faults):
            problem = _from_null(equations, terms, settings)
        else:
            problem = LikelihoodProblem(root, terms, settings)
    elif equations.n_equations == equations.n_params:
        settings = replace(settings, method="equations", adjusted=False)
        problem = EquationsProblem(root, terms, settings)
    else:
        raise PenelError(
            "The model fits perfectly, so the equations have no variance and empirical "
            "likelihood is not defined. Check that the response is not among the covariates."
        )
    problem.faults = faults
    return problem


def _is_wide(equations: Equations) -> bool:
    if not isinstance(equations, Scores) or not has_likelihood(equations):
        return False
    limit = equations.nobs / 2 if equations.can_separate else len(equations.freq) - 2
    return equations.n_params > limit


def _from_null(equations: Equations, terms: Terms, settings: Settings) -> Problem:
    assert isinstance(equations, Scores)
    if settings.one_step:
        raise PenelError(
            "one_step=True expands the likelihood at the unpenalized fit, and there is none here "
            "(too many columns, separation or a perfect fit). Use one_step=False."
        )
    problem = WideLikelihoodProblem(equations, terms, settings)
    if terms.adaptive:
        problem.layout = adapt(problem.layout, lasso_pilot(problem), terms.adaptive)
    return problem


def diagnose(root: Root, terms: Terms) -> list[Fault]:
    """Separation, a perfect fit, or equations that have no variance at the root."""
    equations, beta = root.equations, root.beta
    if root.runaway is not None:
        groups = [np.flatnonzero(terms.term_of == g) for g in range(len(terms.weights))]
        columns = separating_columns(root, groups, np.flatnonzero(terms.term_of < 0))
        return [Fault("separation", tuple(columns.tolist()))]
    if equations.is_perfect(beta):
        return [Fault("perfect")]
    if not equations.paired and equations.smooth and root.solution.converged:
        known = independent_columns(wald_curvature(equations, beta), 1e-14)
        if not known.all():
            raise PenelError(
                f"The equations do not identify parameter number {np.argmin(known) + 1}: at the "
                "estimate, its effect on them repeats the others'. Remove it, or add an equation."
            )
    if equations.n_equations > equations.n_params:
        return []
    meat = equations.meat(beta)
    if not np.isfinite(meat).all():
        if equations.can_separate:
            return [Fault("separation", tuple(np.flatnonzero(terms.term_of >= 0).tolist()))]
        raise PenelError("The equations are not finite at the unpenalized fit. Rescale the data.")
    flat = ~independent_columns(meat, 1e-13)
    if flat.any() and equations.paired:  # collinear columns alone can leave as little
        flat &= independent_columns(root.equations.bread(beta), 1e-9)
    return [Fault("degenerate", tuple(np.flatnonzero(flat).tolist()))] if flat.any() else []
