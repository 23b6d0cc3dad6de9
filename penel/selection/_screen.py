"""Marginal empirical likelihood screening (Chang, Tang and Wu 2013)."""

from __future__ import annotations

import numpy as np

from penel._terms import Terms
from penel._typing import Array
from penel.el._dual import solve_dual
from penel.equations._base import Equations
from penel.selection._forward import efficient_scores
from penel.solvers._unpenalized import fit_root


def marginal_ratios(equations: Equations, terms: Terms) -> tuple[Array, bool]:
    """Each term's EL ratio statistic at the model without any; and whether that fit converged."""
    fixed, own_rows, beta = terms.columns(()), equations.own_rows(), np.zeros(equations.n_params)
    null = fit_root(equations.restrict(fixed, own_rows[fixed]))
    beta[fixed] = null.beta
    g = efficient_scores(equations.with_nuisance(beta), fixed, beta, own_rows)
    ratios = [2 * solve_dual(g[:, members], equations.freq).value for members in terms.members]
    return np.array(ratios), null.solution.converged
