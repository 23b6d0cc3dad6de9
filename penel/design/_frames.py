"""Tables and columns of any library, as pandas objects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError


def is_foreign(data: Any) -> bool:
    """Whether this is a table or column of polars, Arrow or the like, and so has no row labels."""
    if isinstance(data, (pd.DataFrame, pd.Series, np.ndarray, list, tuple, dict, type(None))):
        return False
    import narwhals.stable.v2 as narwhals  # only then, to keep start-up short

    return narwhals.from_native(data, pass_through=True, allow_series=True) is not data


def _from_foreign(data: Any) -> pd.DataFrame | pd.Series:
    """Column by column, which needs no other library and keeps the order of categories."""
    import narwhals.stable.v2 as narwhals

    found = narwhals.from_native(data, allow_series=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.DataFrame):
        return pd.DataFrame(
            {name: _from_foreign(found[name].to_native()) for name in found.columns}
        )
    name = found.name or None
    if found.dtype in (narwhals.Categorical, narwhals.Enum):
        values = pd.Categorical(found.to_list())
        ordered = narwhals.is_ordered_categorical(found)
        if ordered or found.implementation.is_pyarrow():
            values = values.set_categories(found.cat.get_categories().to_list(), ordered=ordered)
        return pd.Series(values, name=name)
    if found.dtype.is_temporal() or found.dtype.is_float() or found.dtype.is_integer():
        return pd.Series(found.to_numpy(), name=name)
    return pd.Series(found.to_list(), name=name)


def to_pandas(data: Any) -> Any:
    """A foreign table or column as a pandas one; anything else as it is."""
    return _from_foreign(data) if is_foreign(data) else data


def has_labels(data: Any) -> bool:
    """Whether the rows have labels that the caller gave them."""
    return isinstance(data, (pd.Series, pd.DataFrame))


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from any table, a mapping of columns (or of single values), or records."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, Mapping):
            columns = {name: to_pandas(column) for name, column in data.items()}
            single = all(np.ndim(column) == 0 for column in columns.values())
            return pd.DataFrame([columns] if single else columns)
        if data is not None:
            return pd.DataFrame(data)
        cause = "it is None"
    except (TypeError, ValueError) as error:
        cause = str(error)
    raise PenelError(f"data must be a DataFrame or a dict of columns ({cause}).")


def as_series(values: Any, name: str) -> pd.Series:
    """One value a row, keeping a name if there is one."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return with_categories(values.rename(name if values.name is None else str(values.name)))
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if not isinstance(values, (pd.Categorical, pd.api.extensions.ExtensionArray)):
        try:
            values = np.asarray(values)
        except ValueError:
            raise PenelError(f"{name} must have one value for each row.") from None
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1:
        raise PenelError(f"{name} must have one value for each row, not shape {values.shape}.")
    return with_categories(pd.Series(values, name=name))


def with_categories(column: pd.Series) -> pd.Series:
    """An Arrow dictionary as a pandas categorical, with its levels in their order."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "ordered"):
        return column
    import pyarrow  # which the column's dtype shows to be installed

    categorical = pyarrow.array(column.array).to_pandas()
    return categorical.set_axis(column.index).rename(column.name)
