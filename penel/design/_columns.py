"""Single columns: from whatever pandas holds to plain numbers or levels."""

from __future__ import annotations

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from penel._exceptions import PenelError, listing
from penel._typing import Array

_NUMBER_LIKE = re.compile(r"\s*[-+$€£<>]?\s*(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")


def plain(column: pd.Series) -> pd.Series:
    """A column with no missing value, in a dtype that NumPy and patsy both know."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(dtype, np.dtype) and dtype.kind in "fb":
        return column
    if dtype.kind in "mM":
        return column
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer":
        return column.astype(np.int64)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    return column.astype(object)


def is_numeric(column: pd.Series) -> bool:
    """Whether a :func:`plain` column is a number rather than a set of levels."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def check_text(column: pd.Series, name: str) -> None:
    """Refuse dates, and text that is mostly numbers, which would silently become a factor."""
    if column.dtype.kind in "mM":
        raise PenelError(f"Column {name!r} holds dates or durations. Convert it to a number.")
    if column.dtype != object:
        return
    distinct = pd.unique(column)[:500]
    like = [v for v in distinct if isinstance(v, numbers.Real) or _NUMBER_LIKE.fullmatch(str(v))]
    if len(like) > 0.6 * len(distinct):
        odd = [v for v in distinct if pd.isna(pd.to_numeric(v, errors="coerce"))]
        raise PenelError(
            f"Column {name!r} holds numbers stored as text, such as {listing((odd or like)[:2])}. "
            "Convert it with pd.to_numeric (replacing any decimal comma first), or write "
            f"C({name}) if its values are categories."
        )


def as_series(values: Any, name: str) -> pd.Series:
    """One value a row, keeping a name if there is one."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values.rename(name if values.name is None else str(values.name))
    if not isinstance(values, (pd.Categorical, pd.api.extensions.ExtensionArray)):
        values = np.asarray(values)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1:
        raise PenelError(f"{name} must have one value for each row, not shape {values.shape}.")
    return pd.Series(values, name=name)


def numbers_of(column: pd.Series) -> Array:
    """A complete column as finite floats."""
    name, column = str(column.name), plain(column)
    if column.dtype.kind not in "fiub" and len(column):
        check_text(column.astype(object) if column.dtype.kind == "O" else column, name)
        raise PenelError(
            f"Column {name!r} must hold numbers, but it holds {listing(pd.unique(column), 4)}."
        )
    values = column.to_numpy(dtype=float, copy=True)
    check_finite(values[:, None], [name])
    return values


def check_finite(matrix: Array, names: list[str], *, allow_nan: bool = False) -> None:
    """Name the first column with an infinite (or undefined) value."""
    bad = np.isinf(matrix) if allow_nan else ~np.isfinite(matrix)
    if bad.any():
        j = int(np.argmax(bad.any(axis=0)))
        kind = "infinite" if np.isinf(matrix[:, j]).any() else "undefined (NaN)"
        raise PenelError(
            f"Column {names[j]!r} has {bad[:, j].sum()} {kind} value(s). Drop those rows, set "
            "them to missing in the data, or change the transform that produces them."
        )


def response_of(column: pd.Series) -> tuple[Array, str | None]:
    """A response as floats, and the event's label if it is True/False or has two levels."""
    column = plain(column)
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=float), "True"
    if column.dtype.kind != "O":
        return numbers_of(column), None
    levels = pd.Categorical(column)
    if len(levels.categories) != 2:
        check_text(column, str(column.name))
        raise PenelError(
            f"The response {column.name!r} has {len(levels.categories)} level(s) "
            f"({listing(levels.categories, 6)}), and two are needed. Name the event, as in "
            f"I({column.name} == {levels.categories[-1]!r})."
        )
    return levels.codes.astype(float), str(levels.categories[1])


def status_of(column: pd.Series) -> Array:
    """Event indicators from True/False, 0/1, or R's 1 (censored) and 2 (event)."""
    name, column = column.name, plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain(column.astype(object))
    values = sorted(set(pd.unique(column).tolist()), key=str)
    if not (set(values) <= {0, 1} or set(values) <= {1, 2}):
        raise PenelError(
            f"The status {name!r} takes the values {listing(values, 6)}, so the event is unclear. "
            f"Say which it is, as in Surv(time, {name} == {values[-1]!r})."
        )
    event = column.to_numpy() == (2 if 2 in values else 1)
    if not event.any():
        raise PenelError(f"There are no events: {name!r} marks every row as censored. Check it.")
    return event


def codes_of(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes from zero for a column of labels, and the labels, sorted where they can be."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    return codes.astype(np.int64), labels.tolist()
