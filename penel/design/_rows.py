"""Line a subset, or a column given beside the data, up with the data's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError
from penel._typing import Array
from penel.design._advice import why_absent
from penel.design._frames import as_series, has_labels

_SUBSET = "subset must be a True/False mask, such as data.x > 0, or labels in the data's index."


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """The positions of the rows that a mask or some labels pick."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, (set, frozenset)):
        subset = frame.index[frame.index.isin(subset)].unique()
    if isinstance(subset, (str, slice)) or callable(subset):
        raise PenelError(_SUBSET)
    if not isinstance(subset, pd.MultiIndex):
        values = as_series(subset, "subset")
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            mask = aligned(subset, "subset", frame.index)
            return np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(dtype=bool))
        if len(values) > 2 and values.dropna().isin([0, 1]).all():
            raise PenelError(
                "subset holds only 0 and 1, which would be read as two row labels. Make it a "
                "True/False mask, with subset == 1."
            )
        subset = values
    rows = frame.index.get_indexer_for(subset)
    if (rows < 0).any():
        raise PenelError(_SUBSET)
    return rows


def positions(values: Any, role: str, index: pd.Index) -> Array | slice:
    """Where each row's value lies: by label if ``values`` has labels, and otherwise in order."""
    if not has_labels(values) or values.index.equals(index):
        if len(values) != len(index):
            raise PenelError(f"{role} has {len(values)} rows and the data has {len(index)}.")
        return slice(None)
    comparable = values.index.is_unique and values.index.nlevels == index.nlevels
    found = values.index.get_indexer(index) if comparable else np.array([-1])
    if (found < 0).any():
        raise PenelError(
            f"The index of {role} ({len(values)} rows) does not match the data's ({len(index)} "
            "rows), so its values cannot be lined up. Give it the same index, or pass "
            ".to_numpy() if they are in the data's order."
        )
    return found


def aligned(values: Any, role: str, index: pd.Index) -> pd.Series:
    """One value for each row, under the rows' labels."""
    column = as_series(values, role)
    found = positions(values if has_labels(values) else column.array, role, index)
    return column.iloc[found].set_axis(index)


def named_column(role: str, name: str, frame: pd.DataFrame) -> pd.Series:
    """The column that an argument names."""
    if name not in frame.columns:
        raise PenelError(f"{role}={name!r} is not a column of the data.{why_absent(name, frame)}")
    if (frame.columns == name).sum() > 1:
        raise PenelError(f"The data has more than one column named {name!r}. Rename one.")
    return frame[name]


def companion(role: str, value: Any, frame: pd.DataFrame, rows: Array) -> pd.Series:
    """A column's name, or values for all the data or for the subset, on the subset's rows."""
    if isinstance(value, str):
        value = named_column(role, value, frame)
    if len(rows) != len(frame) and len(as_series(value, role)) < len(frame):
        return aligned(value, role, frame.index[rows])
    return aligned(value, role, frame.index).iloc[rows]
