"""Tables and columns of polars, Arrow and the like, as pandas objects."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError
from penel.design import _arrow

#: From a table's names, those of the columns that will be read.
Uses = Callable[[list[str]], Collection[str]]

#: What pandas calls an index with no name, in an Arrow table or a Parquet file.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
#: The key, in a converted frame's ``attrs``, of the columns that only repeat its index.
_INDEX_COLUMNS = "penel.index_columns"


@dataclass(frozen=True)
class _Unconverted:
    """Fills a column that is not used or has no pandas form. Only reading it is an error."""

    cause: str


def is_foreign(data: Any) -> bool:
    """Whether this is a table or column of polars, Arrow or the like."""
    if isinstance(data, (pd.DataFrame, pd.Series, np.ndarray, list, tuple, dict, type(None))):
        return False
    if _arrow.is_table(data) or _arrow.is_column(data):
        return True
    import narwhals.stable.v2 as narwhals  # only then, to keep start-up short

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    return isinstance(found, (narwhals.DataFrame, narwhals.LazyFrame, narwhals.Series))


def converted(data: Any, uses: Uses | None = None) -> pd.DataFrame | pd.Series:
    """A foreign column, or a table with all its names and the values of those that it ``uses``."""
    if _arrow.is_column(data):
        return _column(data, None, len(data))
    if _arrow.is_table(data):
        names = data.schema.names
        return _frame(names, data.columns, data.num_rows, uses, *_arrow.stored_index(data))
    import narwhals.stable.v2 as narwhals

    found = narwhals.from_native(data, allow_series=True)
    if isinstance(found, narwhals.Series):
        return _column(found, found.name or None, len(found))
    names = found.collect_schema().names()
    if isinstance(found, narwhals.LazyFrame):
        used = set(names if uses is None else uses(names))
        found = found.select([name for name in names if name in used] or names[:1]).collect()
    elif found.implementation.is_pyarrow():
        return converted(found.to_native(), uses)
    present = {column.name: column for column in found.iter_columns()}
    return _frame(names, [present.get(name) for name in names], len(found), uses, {}, None)


def _frame(
    names: list[str],
    columns: list[Any],
    rows: int,
    uses: Uses | None,
    levels: dict[str, Any],
    index: pd.Index | None,
) -> pd.DataFrame:
    """``levels`` are the columns that hold a stored index, which is otherwise ``index``."""
    shown = [j for j, name in enumerate(names) if not _UNNAMED_INDEX.fullmatch(str(name))]
    used = set(names if uses is None else uses(names))
    unused = _filled("it was not asked for", rows)
    cells = {j: _column(columns[j], names[j], rows) if names[j] in used else unused for j in shown}
    frame = pd.DataFrame(cells, pd.RangeIndex(rows), copy=False)
    frame.columns = pd.Index([names[j] for j in shown])
    if levels:
        labels = [_column(columns[names.index(level)], levels[level], rows) for level in levels]
        index = pd.Index(labels[0]) if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
        frame.attrs[_INDEX_COLUMNS] = [name for name in levels if name in frame.columns]
    if index is not None:
        frame.index = index
    return frame


def index_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that hold a stored index. They can be named, but are not among the variables."""
    return frame.attrs.get(_INDEX_COLUMNS, [])


def _filled(cause: str, rows: int) -> pd.Series:
    return pd.Series(np.broadcast_to(np.array(_Unconverted(cause)), rows), copy=False)


def check_converted(column: pd.Series) -> None:
    """Refuse to read a column that has no values."""
    first = column.iloc[0] if column.dtype == object and len(column) else None
    if isinstance(first, _Unconverted):
        raise PenelError(
            f"Column {column.name!r} cannot be converted to pandas ({first.cause}). Cast it to "
            "numbers or text, or leave it out."
        )


def _column(values: Any, name: Any, rows: int) -> pd.Series:
    try:
        column = _arrow.column_of(values) if _arrow.is_column(values) else _from_narwhals(values)
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own
        column = _filled(f"{type(error).__name__}: {error}", rows)
    return column.rename(name)


def _from_narwhals(column: Any) -> pd.Series:
    """Through NumPy or Python's own values, since polars does not bring pyarrow with it."""
    import narwhals.stable.v2 as narwhals

    dtype = column.dtype
    if column.implementation.is_pyarrow():
        return _arrow.column_of(column.to_native())
    if column.implementation.is_pandas_like():
        return column.to_pandas().reset_index(drop=True)
    if dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype == narwhals.Categorical:  # whose order is an accident of the process
        return pd.Series(pd.Categorical(column.to_list()))
    if dtype == narwhals.Datetime and dtype.time_zone:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(in_utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    is_whole = dtype.is_integer() and dtype not in (narwhals.Int128, narwhals.UInt128)
    if is_whole and column.null_count():  # floats would round long identifiers
        filled, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing, copy=True))
    if (
        is_whole
        or dtype.is_float()
        or dtype in (narwhals.Datetime, narwhals.Date, narwhals.Duration)
    ):
        return pd.Series(column.to_numpy())
    cells = pd.Series(column.to_list(), dtype=object)
    return cells if column.null_count() else cells.infer_objects()
