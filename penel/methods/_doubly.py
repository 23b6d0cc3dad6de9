"""Doubly penalized empirical likelihood."""

from __future__ import annotations

from scipy import special

from penel._exceptions import PenelError
from penel._linalg import inverse_root
from penel._typing import Array
from penel.equations._base import Equations
from penel.inference._estimator import Estimator, RootEstimator
from penel.inference._misfit import Rejection, clear_rejection
from penel.inference._overidentified import GMMEstimator
from penel.inference._profile import Surface
from penel.methods._base import Method, selects
from penel.methods._fit import Fit, Posed, Task
from penel.selection._criteria import PREDICTIVE
from penel.selection._doubly import doubly_penalized_problem, doubly_penalized_shares
from penel.selection._settings import Settings, Terms
from penel.solvers._roots import find_root


class DoublyPenalizedEL(Method):
    """Chang, Tang and Wu (2018): the multipliers are penalized too."""

    name = "pel2"
    description = "doubly penalized EL"
    options = ("nu",)
    uses_spare_equations = True
    needs_full_levels = True
    scores_subsets = False

    def starts_from_null(self, task: Task) -> bool:
        return True

    def reason(self, task: Task) -> str:
        r, n = task.equations.n_equations, task.equations.nobs
        return f"With {r} equations for {n:g} observations, the method is 'pel2'."

    def check(self, task: Task) -> None:
        super().check(task)
        if task.settings.criterion in PREDICTIVE:
            raise PenelError('method="pel2" is tuned by "auto", "aic", "bic", "bicc" or "ebic".')

    def pose(self, equations: Equations, terms: Terms, settings: Settings) -> Posed:
        return Posed(self, doubly_penalized_problem(equations, terms, settings))

    def refits(self, task: Task, keeps_all: bool) -> bool:
        """With no term to select, unpaired equations would be thrown away for nothing."""
        worthwhile = task.equations.traits.paired or selects(task)
        return worthwhile and not (task.settings.all_equations or task.settings.shrunk)

    def price_shares(self, fit: Fit) -> Array:
        task, nu = fit.task, fit.nu or 0.0
        return doubly_penalized_shares(task.equations, task.terms, task.settings, fit.support, nu)

    def is_own_root(self, own: Equations, beta: Array) -> bool:
        return False

    def own_equations(self, fit: Fit) -> Equations:
        return fit.task.own_equations(fit.kept)  # the problem holds only a working set

    def estimator(self, fit: Fit) -> Estimator:
        """Less its bias, the estimate is GMM on the selected equations, to first order."""
        rows = fit.selected_equations
        if rows is None or len(rows) == len(fit.kept):
            return RootEstimator(fit.own_equations, fit.beta)
        selected = fit.task.equations.restrict(fit.kept, rows).anchored(fit.beta)
        return GMMEstimator(selected.differentiable(fit.beta), fit.beta)

    def spare_equations_test(self, fit: Fit) -> Rejection | None:
        """The equations were selected for missing zero, so every possible choice counts."""
        equations, p = fit.estimator.equations, len(fit.kept)
        spare = equations.n_equations - p
        if not spare:
            return None
        beta = find_root(equations, fit.beta).beta
        white = inverse_root(equations.meat(beta)) @ equations.total(beta)
        score = min(float(white @ white) / equations.nobs, 1 - 1e-9)  # never above one
        choices = special.comb(fit.task.equations.n_equations - p, spare)
        return clear_rejection(equations, equations.nobs * score / (1 - score), spare, choices)

    def own_surface(self, fit: Fit) -> Surface:
        equations = fit.task.equations
        if not equations.traits.paired:
            return Surface(fit.own_equations, fit.beta)
        return Surface(equations.restrict(fit.kept, equations.rows_of(fit.kept)), fit.beta)

    def full_surface(self, fit: Fit) -> Surface:
        raise PenelError(
            'After method="pel2" there are too many equations for the EL ratio on all of '
            "them. el_test on the selected terms' equations is available."
        )

    def overid_surface(self, fit: Fit) -> Surface:
        return self.full_surface(fit)
