"""The score test that ordered categories share their slopes (Peterson and Harrell 1990)."""

from __future__ import annotations

import numpy as np

from penel._linalg import embed
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._categorical import Cumulative
from penel.equations._on_units import on_units
from penel.inference._score import term_statistic
from penel.solvers._unpenalized import fit_root


def separate_slope_statistics(equations: Equations, groups: list[Array]) -> list[float]:
    """For each group of columns, the evidence that its slopes differ between the cut points."""
    model, kept = equations.model, np.arange(equations.n_params)
    assert isinstance(model, Cumulative)
    larger = on_units(model.with_separate_slopes(), equations.units)
    beta = embed(fit_root(equations).beta, kept, larger.n_params)
    added = np.arange(len(kept), larger.n_params).reshape(model.n_categories - 2, -1)
    return [term_statistic(larger, beta, kept, added[:, at].ravel()) for at in groups]
