"""How rows count: their sampling weights, and the groups that make them independent units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, PenelWarning
from penel._typing import Array
from penel.design._columns import codes_of
from penel.equations._clusters import Clusters
from penel.methods._fit import Fit
from penel.models._families import check_sign
from penel.results._record import Remark

_FEWEST_CLUSTERS = 10  # below this, no correction makes a sandwich dependable


class Groups(NamedTuple):
    """The rows' clusters, and the clusters' labels."""

    clusters: Clusters
    labels: pd.Index

    @property
    def fact(self) -> tuple[str, str]:
        """The summary's line."""
        sizes = self.clusters.sizes
        return "Clusters", f"{len(sizes)} (size {sizes.min()} to {sizes.max()})"


def groups_of(column: pd.Series | None) -> Groups | None:
    """The groups in a column of labels, if there is one."""
    if column is None:
        return None
    codes, labels = codes_of(column)
    return Groups(Clusters(codes), pd.Index(labels, name=column.name))


def remarks_on_groups(fit: Fit, groups: Groups) -> list[Remark]:
    """What the user must hear about few clusters, or a selection that ignores them."""
    count, remarks = len(groups.labels), []
    if count < _FEWEST_CLUSTERS:
        text = f"With {count} clusters, standard errors and tests are rough."
        remarks.append(Remark(text + " Check groups=, or use them as a factor.", PenelWarning))
    if fit.method.name == "likelihood" and not fit.keeps_all:
        remarks.append(Remark("The likelihood selects as if the rows were independent."))
    return remarks


def one_weights(weights: Any, var_weights: Any) -> Any:
    """``weights``, under either of its names."""
    if weights is not None and var_weights is not None:
        raise PenelError("var_weights is another name for weights. Give one of the two.")
    return var_weights if weights is None else weights


def sampling_weights(column: pd.Series | None, rows: int) -> Array:
    """Weights with mean one, so that their scale changes nothing."""
    if column is None:
        return np.ones(rows)
    weights = check_sign(column, "weight", zero=True)
    weights = weights / weights.max()
    return weights / weights.mean()
