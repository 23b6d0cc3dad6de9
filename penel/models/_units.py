"""How a model's rows count: their weights, their clusters and their absorbed effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, PenelWarning, listing
from penel._typing import Array
from penel.design._absorbed import AbsorbedFactors
from penel.design._columns import codes_of, numbers_of
from penel.design._frames import has_labels, to_pandas
from penel.methods._fit import Fit
from penel.models._families import check_sign
from penel.results._record import Remark
from penel.units._base import Units
from penel.units._clusters import Clusters
from penel.units._grouping import Grouping
from penel.units._rows import Rows

_FEWEST_CLUSTERS = 10  # below this, no correction makes a sandwich dependable


class Sampling:
    """The ``units`` that a model's arguments describe, with their ``labels``."""

    def __init__(self, arguments: Mapping[str, Any], index: pd.Index) -> None:
        self._arguments, self.labels = arguments, index
        self.weights = _sampling_weights(arguments.get("weights"), len(index))
        self.absorbed = None
        if "absorb" in arguments:
            self.absorbed = _absorbed_factors(arguments["absorb"], self.weights)
        effects = self.absorbed.effects if self.absorbed else None
        self.units: Units = Rows(np.broadcast_to(1.0, len(index)), effects)
        if arguments.get("groups") is not None:
            codes, labels = codes_of(arguments["groups"])
            self.units = Clusters(Grouping(codes), effects)
            self.labels = pd.Index(labels, name=arguments["groups"].name)

    @property
    def row_count(self) -> float:
        """The rows, each counted as often as its frequency says."""
        if "freq_weights" not in self._arguments:
            return len(self.weights)
        total = float(numbers_of(self._arguments["freq_weights"]).sum())
        return int(total) if total.is_integer() else total

    def swept(self, values: Array) -> Array:
        """A vector or a matrix, less any fixed effects."""
        return values if self.absorbed is None else self.absorbed.effects.swept(values)

    def swept_columns(self, columns: Array, names: list[str]) -> Array:
        """The same, refusing a column of which nothing is left."""
        if self.absorbed is None:
            return columns
        swept = self.swept(columns)
        gone = np.flatnonzero(~swept.any(axis=0))
        if gone.size:
            raise PenelError(
                f"{listing(names[j] for j in gone)} does not vary within the fixed effects of "
                f"{listing(self.absorbed.names)}, so it has no effect of its own. Remove it."
            )
        return swept

    def facts(self, own: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """The lines of a summary's header, around the model's ``own``."""
        facts = []
        if self._arguments.get("weights") is not None:
            facts.append(("Weights", str(self._arguments["weights"].name)))
        if isinstance(self.units, Clusters) and "Subjects" not in dict(own):
            sizes = self.units.grouping.sizes
            facts.append(("Clusters", f"{len(sizes)} (size {sizes.min()} to {sizes.max()})"))
        facts += own
        if self.absorbed:
            facts.append(
                ("Absorbed", f"{', '.join(self.absorbed.names)} ({self.units.n_absorbed})")
            )
        return facts

    def remarks(self, fit: Fit) -> list[Remark]:
        """What the user must hear about few clusters, or a selection that ignores them."""
        if self.units.rowwise:
            return []
        count, remarks = len(self.labels), []
        if count < _FEWEST_CLUSTERS:
            text = f"With {count} clusters, standard errors and tests are rough."
            remarks.append(Remark(text + " Check groups=, or use them as a factor.", PenelWarning))
        if fit.method.name == "likelihood" and not fit.keeps_all:
            remarks.append(Remark("The likelihood selects as if the rows were independent."))
        return remarks


def _absorbed_factors(table: pd.DataFrame, weights: Array) -> AbsorbedFactors:
    absorbed = AbsorbedFactors([column for _, column in table.items()], weights)
    if absorbed.effects.rank >= len(weights) - 1:
        raise PenelError(f"{listing(table)} leave(s) no rows to compare. Absorb fewer levels.")
    return absorbed


def absorbed_columns(absorb: Any) -> dict[str, Any]:
    """Each factor under a role of its own, so that its rows are lined up like any column's."""
    if absorb is None:
        return {}
    table = to_pandas(absorb)
    if np.ndim(table) < 2:
        return {"absorb 1": absorb}
    frame = pd.DataFrame(table)
    columns = (frame.iloc[:, j] for j in range(frame.shape[1]))
    return {
        f"absorb {j}": column if has_labels(absorb) else column.array
        for j, column in enumerate(columns, 1)
    }


def gather_absorbed(columns: dict[str, pd.Series]) -> dict[str, Any]:
    """The columns, with the absorbed ones as one table again."""
    factors = [columns.pop(role) for role in list(columns) if role.startswith("absorb ")]
    if not factors:
        return columns
    if "freq_weights" in columns:
        raise PenelError("absorb does not take freq_weights. Repeat the rows, or use weights=.")
    table = {str(factor.name): factor.reset_index(drop=True) for factor in factors}
    return columns | {"absorb": pd.DataFrame(table)}


def one_weights(weights: Any, var_weights: Any) -> Any:
    """``weights``, under either of its names."""
    if weights is not None and var_weights is not None:
        raise PenelError("var_weights is another name for weights. Give one of the two.")
    return var_weights if weights is None else weights


def _sampling_weights(column: pd.Series | None, rows: int) -> Array:
    """Weights with mean one, so that their scale changes nothing."""
    if column is None:
        return np.ones(rows)
    weights = check_sign(column, "weight", zero=True)
    weights = weights / weights.max()
    return weights / weights.mean()
