"""The design matrix with its labels, from arrays or from a formula."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_choice, listing
from penel._typing import Array
from penel.design._columns import as_series, check_finite, numbers_of
from penel.design._recipe import Recipe


@dataclass
class Design:
    """``exog`` (n, p), each column's name and term, the rows' labels, and the rows left out."""

    exog: Array
    names: list[str]
    term_names: list[str]
    index: pd.Index
    dropped: int = 0
    recipe: Recipe | None = None

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's columns."""
        terms: dict[str, list[int]] = {}
        for j, name in enumerate(self.term_names):
            terms.setdefault(name, []).append(j)
        return terms

    def new_rows(self, data: Any) -> tuple[Array, pd.Index]:
        """The matrix for new data, with NaN in the rows that lack a value."""
        if isinstance(data, pd.Series) and (len(self.names) > 1 or self.recipe):
            data = pd.DataFrame([data.to_dict()], index=[data.name or 0])
        if self.recipe is not None and not isinstance(data, (np.ndarray, list)):
            frame = as_frame(data)
            return self.recipe.new_matrix(frame), frame.index
        if isinstance(data, pd.DataFrame) and set(self.names) <= set(map(str, data.columns)):
            data = data.rename(columns=str)[self.names]
        if not isinstance(data, (pd.DataFrame, pd.Series)) and len(self.names) > 1:
            data = np.atleast_2d(data)
        matrix, names, index = _matrix(data)
        if matrix.shape[1] != len(self.names):
            raise PenelError(
                f"The new rows have {matrix.shape[1]} columns, and the model has "
                f"{len(self.names)}: {listing(self.names)}."
            )
        check_finite(matrix, names or self.names, allow_nan=True)
        return matrix, index


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from one, or from a mapping of columns (or of single values)."""
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
            return pd.DataFrame([data])
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise PenelError(f"data must be a DataFrame or a dict of columns ({error}).") from None


def _matrix(values: Any) -> tuple[Array, list[str] | None, pd.Index]:
    if isinstance(values, pd.Series):
        values = values.to_frame("x1" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        array = np.asarray(values)
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2:
            raise PenelError(f"exog must be a matrix of rows and columns, not shape {array.shape}.")
        if array.dtype.kind in "fiub":
            return array.astype(float, copy=False), None, pd.RangeIndex(len(array))
        values = pd.DataFrame(array).rename(columns=lambda j: f"x{j + 1}")
    names = [str(name) for name in values.columns]
    for j, dtype in enumerate(values.dtypes):
        if dtype.kind not in "fiub":
            numbers_of(values.iloc[:, j].dropna())
            values = values.copy()
            values.isetitem(j, pd.to_numeric(values.iloc[:, j]))
    return values.to_numpy(dtype=float, na_value=np.nan), names, values.index


def complete_rows(gaps: dict[str, Array], rows: int, missing: str) -> Array:
    """The mask of rows to keep, given each column's missing values."""
    check_choice("missing", missing, ("drop", "raise"))
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    worst = sorted(counts, key=lambda name: -counts[name])
    if counts and missing == "raise":
        raise PenelError(
            f"Missing values in {listing(worst)} ({counts[worst[0]]} in {worst[0]!r}). "
            'Pass missing="drop" to leave those rows out.'
        )
    keep = ~np.any([gaps[name] for name in counts], axis=0) if counts else np.ones(rows, bool)
    if not keep.any():
        cause = "the data, or the subset, is empty"
        if counts:
            cause = f"each has a missing value, most often in {listing(worst[:3])}. Drop a column"
        raise PenelError(f"No rows are left: {cause}.")
    return keep


def prepare(
    exog: Any, missing: str, *, partial: bool = False, **columns: Any
) -> tuple[Design, dict[str, pd.Series]]:
    """A design and its companion columns (those not None), on the complete rows.

    ``partial`` keeps rows whose only missing values are in ``exog``.
    """
    given = {
        role: as_series(values, role) for role, values in columns.items() if values is not None
    }
    if isinstance(exog, Design):
        return exog, given
    matrix, names, index = _matrix(exog)
    for role, column in given.items():
        if len(column) != len(matrix):
            raise PenelError(f"{role} has {len(column)} rows and exog has {len(matrix)}.")
        if isinstance(columns[role], (pd.Series, pd.DataFrame)):
            if names is not None and not column.index.equals(index):
                raise PenelError(f"The indexes of {role} and exog differ. Align their rows first.")
            index = column.index
    names = names or _default_names(matrix)
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise PenelError(f"Column names must be distinct: rename {listing(repeated)}.")
    gaps = {str(column.name): column.isna().to_numpy() for column in given.values()}
    if not np.isfinite(matrix.sum()):
        check_finite(matrix, names, allow_nan=True)
        gaps |= {} if partial else dict(zip(names, np.isnan(matrix).T, strict=True))
    keep = complete_rows(gaps, len(matrix), missing)
    if keep.all():
        return Design(np.array(matrix, order="C"), names, names, index), given
    design = Design(matrix[keep], names, names, index[keep], int((~keep).sum()))
    return design, {role: column[keep] for role, column in given.items()}


def _default_names(matrix: Array) -> list[str]:
    """statsmodels' names: const, x1, x2, ..."""
    names, constant = [f"x{j + 1}" for j in range(matrix.shape[1])], constant_column(matrix)
    if constant is not None:
        names = [*names[:constant], "const", *names[constant:-1]]
    return names


def constant_column(matrix: Array) -> int | None:
    """The first column that is one non-zero value throughout."""
    if not len(matrix):
        return None
    for j in np.flatnonzero((matrix[0] == matrix[-1]) & (matrix[0] != 0)):
        if (matrix[:, j] == matrix[0, j]).all():
            return int(j)
    return None
