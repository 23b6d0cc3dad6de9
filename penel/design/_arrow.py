"""Arrow's tables and columns, as pandas objects. Only Arrow data brings pyarrow in."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd


def is_table(data: Any) -> bool:
    """Whether this is a table or a record batch."""
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, (arrow.Table, arrow.RecordBatch))


def is_column(data: Any) -> bool:
    """Whether this is an array, in one chunk or several."""
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, (arrow.Array, arrow.ChunkedArray))


def stored_index(table: Any) -> tuple[dict[str, Any], pd.RangeIndex | None]:
    """The index that pandas stored: its columns with their levels' names, or else its range."""
    metadata = table.schema.pandas_metadata or {}
    names = {part.get("field_name"): part.get("name") for part in metadata.get("columns", [])}
    levels = {}
    for level in metadata.get("index_columns", []):
        if isinstance(level, dict):
            span = pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
            return {}, span if len(span) == table.num_rows else None  # a slice keeps the metadata
        if table.schema.names.count(level) == 1:
            levels[level] = names.get(level)
    return levels, None


def column_of(values: Any) -> pd.Series:
    """An array with its time zone, its whole numbers and the order of its levels."""
    import pyarrow
    import pyarrow.compute

    if isinstance(values, pyarrow.Array):
        values = pyarrow.chunked_array([values])
    kind = values.type
    if pyarrow.types.is_run_end_encoded(kind):
        return column_of(pyarrow.compute.run_end_decode(values))
    if pyarrow.types.is_dictionary(kind):
        return _categorical(values)
    if pyarrow.types.is_integer(kind) and values.null_count:  # floats would round long identifiers
        filled, missing = values.fill_null(0).to_numpy(), values.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing, copy=True))
    return values.to_pandas(date_as_object=False).rename(None)


def _categorical(values: Any) -> pd.Series:
    """Each chunk has a dictionary of its own, which may hold nulls and repeats."""
    if not values.num_chunks:
        return pd.Series(pd.Categorical([]))
    entries = [column_of(chunk.dictionary) for chunk in values.chunks]
    code_of_entry, levels = pd.factorize(pd.concat(entries, ignore_index=True))
    codes, first = [], 0
    for chunk in values.chunks:
        lookup = np.append(code_of_entry[first : first + len(chunk.dictionary)], -1)
        codes.append(lookup[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
        first += len(chunk.dictionary)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, values.type.ordered))
