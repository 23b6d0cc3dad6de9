"""A fit in which any coefficient of the full model can be tested, whether dropped or not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._exceptions import PenelError
from penel._typing import Array
from penel.methods._base import FEW_EQUATIONS, many_equations
from penel.methods._doubly import DoublyPenalizedEL
from penel.methods._empirical import PenalizedEL
from penel.methods._fit import Fit
from penel.methods._run import fit_of_columns, penalized_fit
from penel.penalties import SCAD
from penel.selection._projection import confounders
from penel.selection._settings import Settings


def unpenalized_fit(fit: Fit) -> Fit | None:
    """The EL fit of every term; None if the model is too wide for one, or it separates."""
    task, settings = fit.task, fit.settings
    r, n = task.equations.n_equations, task.equations.nobs
    is_wide = r > n / 2 or (many_equations(task) and fit.nu is not None)
    if task.terms.dummy_sets or (is_wide and not fit.keeps_all):
        return None
    plain = Settings(
        adjusted=settings.adjusted, seed=settings.seed, all_equations=settings.all_equations
    )
    full = penalized_fit(replace(task, method=PenalizedEL(), settings=plain))
    return full if full.converged or fit.keeps_all or r < FEW_EQUATIONS else None


def projected_fit(fit: Fit, targets: Array) -> Fit:
    """The own equations of the targets, the selected terms, and whatever confounds the targets.

    Profiling the rest out projects the targets' equations off the slopes in them.
    """
    task = fit.task
    if any(np.isin(targets, members).any() for members in task.terms.dummy_sets):
        raise PenelError(
            "In the full model, a member of a full set of dummies has no coefficient of its own. "
            "Remove one of the set, as the reference."
        )
    equations, own_rows = task.equations, fit.method.own_rows(task.equations)
    beta = task.scaling.internal(fit.params)
    extra = confounders(equations, own_rows, beta, fit.kept, targets)
    columns = np.union1d(np.union1d(fit.kept, targets), extra)
    if len(columns) > equations.nobs / 2:
        raise PenelError(
            f"This test needs {len(columns)} equations, and there are {equations.nobs:g} "
            "observations. Ask about fewer coefficients at a time."
        )
    relaxed = Settings(SCAD(), adjusted=fit.settings.adjusted, seed=fit.settings.seed)
    return fit_of_columns(replace(task, method=DoublyPenalizedEL(), settings=relaxed), columns)
