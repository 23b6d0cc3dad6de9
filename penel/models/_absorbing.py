"""What the linear models that sweep out fixed effects share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, listing
from penel._scaling import Scaling
from penel._typing import Array
from penel.design._absorbed import FixedEffects
from penel.design._frames import has_labels, to_pandas
from penel.design._standardise import check_rank, standardise
from penel.equations._base import Equations
from penel.methods._fit import Fit
from penel.models._model import Model, ResultsT

#: A column with less than this share of its spread left lies within the fixed effects.
_SWEPT_AWAY = 1e-7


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


class Absorbing(Model[ResultsT]):
    """The engine sees the residuals of every column on the factors ``arguments["absorb"]``."""

    _effects: FixedEffects | None = None

    def _gather_absorbed(self, columns: dict[str, pd.Series]) -> dict[str, Any]:
        """The columns, with the absorbed ones as one table."""
        factors = [columns.pop(role) for role in list(columns) if role.startswith("absorb ")]
        if not factors:
            return columns
        if "freq_weights" in columns:
            raise PenelError("absorb does not take freq_weights. Repeat the rows, or use weights=.")
        self._notice_labels(*factors)
        table = {str(factor.name): factor.reset_index(drop=True) for factor in factors}
        return columns | {"absorb": pd.DataFrame(table)}

    def _standardise(self, shift_free: bool) -> tuple[Array, Scaling]:
        if "absorb" not in self._arguments:
            return super()._standardise(shift_free)
        factors, names = self._arguments["absorb"], self._design.names
        self._effects = FixedEffects([column for _, column in factors.items()], self._weights)
        if self._effects.rank >= self.nobs - 1:
            raise PenelError(
                f"{listing(factors)} leave(s) no rows to compare. Absorb fewer levels."
            )
        swept = self._swept_columns(self.exog, names)
        x, scaling = standardise(swept, names, None)
        check_rank(x, names, " within the fixed effects")
        return x, scaling

    def _swept_columns(self, columns: Array, names: list[str]) -> Array:
        assert self._effects is not None
        swept = self._effects.swept(columns)
        gone = np.flatnonzero(swept.std(axis=0) <= _SWEPT_AWAY * columns.std(axis=0))
        if gone.size:
            raise PenelError(
                f"{listing(names[j] for j in gone)} does not vary within the fixed effects of "
                f"{listing(self._effects.names)}, so it has no effect of its own. Remove it."
            )
        return swept

    def _swept(self, response: Array) -> Array:
        return response if self._effects is None else self._effects.swept(response[:, None])[:, 0]

    def _with_absorbed(self, equations: Equations) -> Equations:
        if self._effects is None:
            return equations
        return equations.replace(absorbed=self._effects.leverages())

    def _all_facts(self, fit: Fit) -> list[tuple[str, str]]:
        facts = super()._all_facts(fit)
        if self._effects is None:
            return facts
        return [*facts, ("Absorbed", f"{', '.join(self._effects.names)} ({self._effects.rank})")]
