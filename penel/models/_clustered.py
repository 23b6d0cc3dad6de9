"""Marginal models for clustered data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as structures

from penel._exceptions import PenelError, PenelWarning, check_choice
from penel._linalg import independent_columns
from penel._parallel import Workers
from penel._typing import Array
from penel.design._columns import codes_of, response_of
from penel.design._matrix import prepare
from penel.equations._base import Equations
from penel.equations._clustered import BasisBlocks, WorkingCorrelation
from penel.equations._clusters import Clusters
from penel.equations._index import generalized_linear
from penel.models._families import (
    check_response,
    family_facts,
    mean_of,
    offsets_of,
    refuse_separation,
    resolve_family,
)
from penel.models._model import Model
from penel.models._outcomes import Alert
from penel.selection._settings import Outcome, Settings
from penel.solvers._unpenalized import fit_root

_FEWEST_CLUSTERS = 10
_STRUCTURES = {
    structures.Independence: "independence",
    structures.Exchangeable: "exchangeable",
    structures.Autoregressive: "ar1",
}


class GEE(Model):
    """Marginal regression with one EL observation for each cluster.

    EL stacks one GEE block for each basis matrix of the working correlation (Qu, Lindsay and Li
    2000) and drops redundant equations. ``method="equations"`` is Liang and Zeger's (1986) GEE.

    Parameters
    ----------
    endog : array_like, shape (n,)
    exog : array_like, shape (n, p)
        No intercept is added; a constant column is taken as one.
    groups : array_like, shape (n,)
        Cluster labels, in any order.
    time : array_like, optional
        Orders the rows of a cluster; by default they keep the data's order.
    family : str or statsmodels family, default "gaussian"
    cov_struct : {"independence", "exchangeable", "ar1"} or the statsmodels object
    missing : {"raise", "drop"}
    offset, exposure : array_like, optional
    """

    _title = "Generalized estimating equations"
    _methods = ("pel", "pel2", "equations")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "raise",
        offset: Any = None,
        exposure: Any = None,
    ) -> None:
        name = _STRUCTURES.get(type(cov_struct), cov_struct or "independence")
        name = "ar1" if name in ("autoregressive", "ar", "ar(1)") else name
        self._structure = check_choice("cov_struct", name, list(_STRUCTURES.values()))
        if groups is None:
            raise PenelError("GEE needs groups: the cluster of each row.")
        given = {"groups": groups, "time": time, "offset": offset, "exposure": exposure}
        design, columns = prepare(exog, missing, y=endog, **given)
        self.family, self._response = resolve_family(family), str(columns["y"].name)
        self.endog, self._event = response_of(columns["y"])
        check_response(self.endog, self._response, self.family)
        codes, labels = codes_of(columns["groups"])
        times = codes_of(columns["time"])[0] if "time" in columns else np.arange(len(codes))
        self._order = np.lexsort((times, codes))
        repeated = (np.diff(codes[self._order]) == 0) & (np.diff(times[self._order]) == 0)
        if self._structure == "ar1" and repeated.any():
            raise PenelError(
                f"The time {columns['time'].name!r} repeats within a cluster, so it gives no order."
            )
        self._clusters = Clusters(codes[self._order])
        self._labels = pd.Index(labels, name=columns["groups"].name)
        options = {"family": self.family, "cov_struct": self._structure}
        self._adopt(design, {"endog": columns.pop("y"), "exog": design} | columns | options)
        self._offsets = offsets_of(columns, self.family)

    def _data(self, x: Array) -> tuple[Any, ...]:
        y, x, offset = (a[self._order] for a in (self.endog, x, self._offset(None, self.nobs, {})))
        return y, x, offset, self._clusters, self.family, self._structure

    def _variant(self, settings: Settings) -> Any:
        return settings.method == "equations"

    def _build(self, settings: Settings, workers: Workers) -> Equations:
        data, columns = self._data(self._x), np.arange(self._x.shape[1])
        independent = generalized_linear(data[0], data[1], self.family, offset=data[2])
        beta = independent.start()
        if 2 * len(columns) <= len(self._labels):
            root = fit_root(independent)
            beta = root.beta
            refuse_separation(root, self._design.names, self._intercept)
        if settings.method == "equations":
            return WorkingCorrelation(*data)
        blocks = BasisBlocks(*data)
        return blocks.restrict(
            columns, np.flatnonzero(_informative(blocks.values(beta), len(columns)))
        )

    def _kept_equations(self) -> Array:
        blocks: Any = self._equations(Settings(None, "pel"))
        return blocks.owner + blocks.n_params * blocks.crossed

    def estimating_equations(self, params: Any) -> Array:
        """The basis-matrix equations at ``params``, without redundant ones: (clusters, r)."""
        with np.errstate(all="ignore"):
            g = BasisBlocks(*self._data(self.exog)).values(self._as_params(params))
        return g[:, self._kept_equations()]

    def _equation_names(self, settings: Settings) -> list[str]:
        names = self._design.names + [f"{name} ({self._structure})" for name in self._design.names]
        return [names[j] for j in self._kept_equations()]

    def _review(self, outcome: Outcome, settings: Settings) -> tuple[list[str], list[Alert]]:
        notes, found = super()._review(outcome, settings)
        if len(self._labels) < _FEWEST_CLUSTERS:
            text = f"With {len(self._labels)} clusters, standard errors and tests are unreliable."
            found.append((text + " Check groups=, or use them as a factor.", PenelWarning))
        return notes, found

    def _unit_index(self) -> pd.Index:
        return self._labels

    def _facts(self, result: Any) -> list[tuple[str, str]]:
        sizes, structure = self._clusters.sizes, self._structure
        if result.method == "equations" and structure != "independence":
            with np.errstate(all="ignore"):
                structure += f" ({getattr(result._problem.equations, 'alpha', 0.0):.3f})"
        return [
            ("Clusters", f"{len(sizes)} (size {sizes.min()} to {sizes.max()})"),
            ("Working correlation", structure),
            ("Equations", str(self._equations(result._settings).n_equations)),
            *family_facts(self.family, self._response, self._event),
        ]

    def _transform(self, eta: Array, which: str) -> tuple[Array, Array]:
        return mean_of(self.family, eta, which)


def _informative(g: Array, p: int) -> Array:
    """The first block, and the equations of the second that add something to those before."""
    if g.shape[1] < len(g) - 1:
        keep = independent_columns(g.T @ g, 1e-9)
    else:  # too few clusters to see more than an equation that copies its twin
        twin = np.roll(g, p, axis=1)
        keep = (g * twin).sum(axis=0) ** 2 < (1 - 1e-9) * (g**2).sum(axis=0) * (twin**2).sum(axis=0)
    keep[:p] = True
    return keep
