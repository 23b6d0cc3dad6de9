"""Line a subset, or a column given beside the data, up with the data's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, suggestion
from penel._typing import Array
from penel.design._columns import as_series


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.arange(len(frame))
    if pd.api.types.infer_dtype(as_series(subset, "subset"), skipna=True) == "boolean":
        mask = aligned(subset, "subset", frame)
        return np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(dtype=bool))
    rows = frame.index.get_indexer_for(subset)
    if (rows < 0).any():
        raise PenelError("subset must be a True/False mask, or labels in the data's index.")
    return rows


def aligned(values: Any, role: str, frame: pd.DataFrame) -> pd.Series:
    """One value for each row of the frame: by label for a reordered Series, else by position."""
    column = as_series(values, role)
    reordered = isinstance(values, pd.Series) and not values.index.equals(frame.index)
    if reordered and values.index.is_unique and frame.index.isin(values.index).all():
        return column.reindex(frame.index)
    if len(column) != len(frame):
        raise PenelError(f"{role} has {len(column)} values and the data has {len(frame)} rows.")
    return column


def companion(role: str, value: Any, frame: pd.DataFrame, rows: Array) -> pd.Series:
    if isinstance(value, str):
        if value not in frame.columns:
            raise PenelError(
                f"{role}={value!r} is not a column of the data.{suggestion(value, frame.columns)}"
            )
        value = frame[value]
    if len(rows) != len(frame) and np.shape(value) == rows.shape:
        return aligned(value, role, frame.iloc[rows])
    return aligned(value, role, frame).iloc[rows]
