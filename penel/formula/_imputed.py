"""Read a formula on all the completed data sets at once, so that its terms are learnt once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, listing
from penel._typing import Array
from penel.design._frames import has_labels, to_pandas
from penel.design._imputations import Imputations
from penel.design._rows import positions, subset_rows
from penel.models._imputed import COUNT


def stacked_arguments(
    read: Callable[[dict[str, Any]], dict[str, Any]], scope: dict[str, Any], by_row: Iterable[str]
) -> dict[str, Any]:
    """What ``read`` makes of the stacked data; the arguments ``by_row`` may hold values a row."""
    imputations: Imputations = scope["data"]
    frames = list(imputations)
    index, count = frames[0].index, len(frames)
    scope = scope | {"data": pd.concat(frames, ignore_index=True)}
    for name in set(by_row).intersection(scope):
        scope[name] = _repeated(scope[name], name, index, count)
    if scope.get("subset") is not None:
        rows = subset_rows(frames[0], scope["subset"])
        scope["subset"] = np.add.outer(len(index) * np.arange(count), rows).ravel()
    arguments = read(scope)
    design = arguments["exog"]
    numbers, rows = np.divmod(design.index.to_numpy(), len(index))
    _check_same_rows([rows[numbers == number] for number in range(count)], index)
    design.index, design.dropped = index[rows], design.dropped // count
    return arguments | {COUNT: count}


def _repeated(value: Any, role: str, index: pd.Index, count: int) -> Any:
    """Values for each row, once for each data set. Names of columns stay as they are."""
    if value is None or isinstance(value, str):
        return value
    is_short_list = isinstance(value, (list, tuple)) and len(value) < len(index)
    if is_short_list and all(isinstance(item, str) or np.ndim(item) for item in value):
        return [_repeated(item, role, index, count) for item in value]
    values = to_pandas(value)
    if not np.ndim(values):
        return value
    found = positions(value if has_labels(value) else range(len(values)), role, index)
    if not has_labels(values):
        values = pd.Series(values) if np.ndim(values) == 1 else pd.DataFrame(values)
    return pd.concat([values.iloc[found]] * count, ignore_index=True)


def _check_same_rows(used: list[Array], index: pd.Index) -> None:
    for number, rows in enumerate(used[1:], 2):
        if not np.array_equal(rows, used[0]):
            raise PenelError(
                f"The row(s) {listing(index[np.setxor1d(rows, used[0])], 4)} can be used in only "
                f"one of imputations 1 and {number}: in the other they still have a missing value, "
                "or a zero weight. Complete every data set, or drop those rows from all."
            )
