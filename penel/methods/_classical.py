"""Penalized likelihood and penalized estimating equations."""

from __future__ import annotations

from penel._exceptions import PenelError
from penel._terms import Terms
from penel.equations._base import Equations, Scores, has_likelihood
from penel.methods._base import Method, too_many_equations
from penel.methods._doubly import DoublyPenalizedEL
from penel.methods._fit import Task
from penel.methods._quasi import fallback_for_few_units
from penel.selection._diagnosis import diagnose
from penel.selection._estimating import equations_problem
from penel.selection._likelihood import likelihood_problem, problem_from_null
from penel.selection._options import Fault, Options
from penel.selection._problem import Problem
from penel.solvers._unpenalized import Root, fit_root


class PenalizedLikelihood(Method):
    """Fan and Li (2001)."""

    name = "likelihood"
    description = "likelihood"
    own_options = ("one_step",)

    def fallback(self, task: Task) -> Method | None:
        return fallback_for_few_units(task, task.equations.n_params > task.equations.nobs / 2)

    def problem(self, equations: Equations, terms: Terms, options: Options) -> Problem:
        return _problem(equations, terms, options)

    def starts_from_null(self, task: Task) -> bool:
        return True


class PenalizedEquations(Method):
    """Johnson, Lin and Zeng (2008). Equation j belongs to parameter j."""

    name = "equations"
    description = "estimating equations"

    def fallback(self, task: Task) -> Method | None:
        return DoublyPenalizedEL() if too_many_equations(task) else None

    def check(self, task: Task) -> None:
        equations = task.equations
        r, p, n = equations.n_equations, equations.n_params, equations.nobs
        if r > p or (p >= n and not has_likelihood(equations)):
            better = "pel2" if too_many_equations(task) else "pel"
            raise PenelError(
                f'method="equations" needs as many equations ({r}) as parameters ({p}), and more '
                f'observations ({n:g}). Use method="{better}".'
            )
        super().check(task)

    def problem(self, equations: Equations, terms: Terms, options: Options) -> Problem:
        return _problem(equations, terms, options)

    def starts_from_null(self, task: Task) -> bool:
        return has_likelihood(task.equations)


def _problem(equations: Equations, terms: Terms, options: Options) -> Problem:
    penalized = options.penalty is not None
    if penalized and has_likelihood(equations) and (terms.dummy_sets or _is_wide(equations)):
        return problem_from_null(equations, terms, options)
    root = fit_root(equations)
    return problem_at_root(equations, root, diagnose(root, terms), terms, options)


def problem_at_root(
    equations: Equations, root: Root, faults: tuple[Fault, ...], terms: Terms, options: Options
) -> Problem:
    """Equations that are a score are solved as a likelihood, which gives the same roots."""
    if not has_likelihood(equations):
        if equations.n_equations > equations.n_params:
            raise PenelError(
                "The model fits perfectly, so the equations have no variance and empirical "
                "likelihood is not defined. Check that the response is not among the covariates."
            )
        return equations_problem(root, terms, options, faults)
    unusable = any(fault.kind != "degenerate" for fault in faults)
    if unusable and options.penalty is not None:
        return problem_from_null(equations, terms, options, faults)
    return likelihood_problem(root, terms, options, faults)


def _is_wide(equations: Scores) -> bool:
    """Half of all designs separate at n/2 columns (Cover 1965); others need a residual or two."""
    if equations.traits.can_separate:
        return equations.n_params > equations.nobs / 2
    return equations.largest_regression > len(equations.freq) - 2
