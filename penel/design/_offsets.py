"""The offset and exposure of the rows used, or of new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from penel._exceptions import PenelError
from penel._typing import Array
from penel.design._columns import as_series
from penel.design._matrix import Design, as_frame


@dataclass(frozen=True)
class Offsets:
    """A model's ``"offset"`` and ``"exposure"`` on the rows of its design, where it has them."""

    design: Design
    columns: Mapping[str, Array] = field(default_factory=dict)

    def total(self, data: Any = None, rows: int | None = None, **given: Any) -> Array:
        """The offset plus the log exposure of new ``data``, or with none, of the rows used."""
        total = np.zeros(len(self.design.index) if rows is None else rows)
        for role in ("offset", "exposure"):
            value = given.get(role)
            if value is None and role in self.columns:
                value = self.columns[role] if data is None else self._column_name(role)
            if value is not None:
                values = _numbers(value, role, data, len(total))
                total = total + (np.log(values) if role == "exposure" else values)
        return total

    def _column_name(self, role: str) -> str:
        recipe = self.design.recipe
        if recipe is None or role not in recipe.named:
            raise PenelError(f"The model has an {role}. Pass {role}= for the new rows.")
        return recipe.named[role]


def _numbers(value: Any, role: str, data: Any, rows: int) -> Array:
    if isinstance(value, str):
        if data is None or value not in as_frame(data):
            raise PenelError(f"The new rows lack the {role} {value!r}. Add it, or pass {role}=.")
        value = as_frame(data)[value]
    column = as_series(np.atleast_1d(value), role).astype("Float64")
    values = column.to_numpy(float, na_value=np.nan)
    if len(values) not in (1, rows) or (role == "exposure" and (values <= 0).any()):
        raise PenelError(f"{role} needs one value for each row; exposures are positive.")
    return values
