"""Doubly penalized empirical likelihood."""

from __future__ import annotations

from penel._exceptions import PenelError
from penel.equations._base import Equations
from penel.inference._estimator import Estimator, RootEstimator
from penel.inference._profile import Surface
from penel.methods._base import Method
from penel.methods._fit import Fit, Posed, Task
from penel.selection._criteria import PREDICTIVE
from penel.selection._doubly import doubly_penalized_problem
from penel.selection._settings import Settings, Terms


class DoublyPenalizedEL(Method):
    """Chang, Tang and Wu (2018): the multipliers are penalized too."""

    name = "pel2"
    description = "doubly penalized EL"
    options = ("nu",)
    stacks_bases = True
    scores_subsets = False

    def reason(self, task: Task) -> str:
        r, n = task.equations.n_equations, task.equations.nobs
        return f"With {r} equations for {n:g} observations, the method is 'pel2'."

    def check(self, task: Task) -> None:
        super().check(task)
        if task.settings.criterion in PREDICTIVE:
            raise PenelError('method="pel2" is tuned by "auto", "aic", "bic", "bicc" or "ebic".')

    def pose(self, equations: Equations, terms: Terms, settings: Settings) -> Posed:
        return Posed(self, doubly_penalized_problem(equations, terms, settings))

    def own_equations(self, fit: Fit) -> Equations:
        equations = fit.task.equations  # the problem holds only a working set
        return equations.restrict(fit.kept, equations.own_rows()[fit.kept])

    def estimator(self, fit: Fit) -> Estimator:
        return RootEstimator(self.own_equations(fit), fit.beta)

    def own_surface(self, fit: Fit) -> Surface:
        equations = fit.task.equations
        if not equations.traits.paired:
            return Surface(self.own_equations(fit), fit.beta)
        return Surface(equations.restrict(fit.kept, equations.rows_of(fit.kept)), fit.beta)

    def full_surface(self, fit: Fit) -> Surface:
        raise PenelError(
            'After method="pel2" there are too many equations for the EL ratio on all of '
            "them. el_test on the selected terms' equations is available."
        )
