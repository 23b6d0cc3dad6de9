"""Read a response of categories, or a status with several causes."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, listing
from penel._typing import Array
from penel.design._columns import codes_of, is_numeric, plain

#: A response with more distinct values than this is a measurement or an identifier.
_MOST_CATEGORIES = 50
#: With fewer rows than this, a category's own parameters have no normal approximation.
_RARE = 5


def categories_of(
    column: pd.Series, freq: Array, *, ordered: bool
) -> tuple[Array, pd.Index, list[str]]:
    """Each row's code, the categories that occur, and what the user must hear about them."""
    name, column = column.name, plain(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, labels = codes_of(column)
    if is_numeric(column) and all(float(label).is_integer() for label in labels):
        labels = [int(label) for label in labels]
    if len(labels) < 2:
        raise PenelError(
            f"The response {name!r} is constant ({labels[0]!r}), so there is nothing to fit."
        )
    if len(labels) > _MOST_CATEGORIES:
        raise PenelError(
            f"The response {name!r} has {len(labels)} distinct values, and at most "
            f"{_MOST_CATEGORIES} can be categories. Group them, or model it as a number."
        )
    is_numbered = all(isinstance(label, numbers.Real) for label in labels)
    if ordered and not (is_declared and column.cat.ordered):
        if not is_numbered:
            raise PenelError(
                f"The response {name!r} has no order: it holds {listing(labels, 6)}. Give it one, "
                f"as in pd.Categorical(data[{name!r}], [lowest, ..., highest], ordered=True), or "
                "use mnlogit."
            )
        codes, labels = np.argsort(np.argsort(labels))[codes], sorted(labels)
    counts = np.bincount(codes, freq)
    if not counts.all():
        raise PenelError(
            f"The category {labels[np.argmin(counts)]!r} of {name!r} has the frequency zero in "
            "every row. Drop those rows."
        )
    notices = []
    if rare := [label for label, count in zip(labels, counts, strict=True) if count < _RARE]:
        notices.append(
            f"The category {listing(rare)} of {name!r} has fewer than {_RARE} rows, so its "
            "estimates and standard errors are unreliable. Merge it with another."
        )
    return codes, pd.Index(labels, tupleize_cols=False), notices


def lost_categories(given: pd.Series, used: pd.Series) -> list[str]:
    """A warning if some of the ``given`` response's categories are in none of the rows ``used``."""
    present = set(used.unique())
    lost = [label for label in given.dropna().unique() if label not in present]
    if not lost:
        return []
    return [
        f"The category {listing(lost)} of {used.name!r} was lost with the rows that have missing "
        "values or no weight, so the model never predicts it. Remove the incomplete covariate, or "
        "impute it and pass Imputations."
    ]


def refuse_several_causes(column: pd.Series) -> None:
    """For a model of one kind of event."""
    name, values = column.name, codes_of(plain(column))[1]
    if len(values) > 2:
        cause = values[-1]
        raise PenelError(
            f"The status {name!r} takes the values {listing(values, 6)}, so the event is unclear. "
            f"Say which it is, as in Surv(time, {name} == {cause!r}): the other causes then count "
            "as censored, which gives the cause-specific hazard. For the cumulative incidence of "
            f"one cause among competing ones, use finegray(..., cause={cause!r})."
        )


def causes_of(column: pd.Series, cause: Any) -> tuple[Array, Array]:
    """Whether each row ends in an event of this cause, and whether in a competing one."""
    name, status = column.name, plain(plain(column).astype(object))
    values = codes_of(status)[1]
    if 0 not in values and not all(isinstance(value, numbers.Real) for value in values):
        raise PenelError(
            f"The status {name!r} takes the values {listing(values, 6)}, so it is unclear which "
            "rows are censored. Recode it with 0 for those, and a number for each cause."
        )
    causes = [value for value in values if value != 0]
    if np.ndim(cause) or cause not in causes:
        raise PenelError(
            f"cause={cause!r} is not a cause in the status {name!r}. Zero marks a censored row, "
            f"and the causes in the rows used are {listing(causes) or 'none'}."
        )
    event = (status == cause).to_numpy()
    return event, (status != 0).to_numpy() & ~event
