"""statsmodels families by name, and the responses each accepts."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from penel._exceptions import PenelError, check_choice, listing
from penel._typing import Array
from penel.design._columns import numbers_of
from penel.design._matrix import Design
from penel.design._offsets import Offsets
from penel.solvers._unpenalized import Root, separating_columns

_BY_NAME = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": lambda: families.NegativeBinomial(alpha=1.0),
    "tweedie": families.Tweedie,
}


def resolve_family(family: Any) -> Any:
    """A family of our own, so that the caller's object is never changed."""
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family.__name__
    if isinstance(family, families.Family):
        family = copy.deepcopy(family)
        if isinstance(family, families.Binomial):  # statsmodels leaves its last trials in it
            family = families.Binomial(family.link, check_link=False)
        return family
    squeezed = {name.replace("_", ""): name for name in _BY_NAME}
    key = "".join(filter(str.isalpha, str(family or "gaussian").lower()))
    return _BY_NAME[check_choice("family", squeezed.get(key, family), list(_BY_NAME))]()


def check_response(y: Array, name: str, family: Any) -> None:
    """Refuse a response outside the family's range, or one that never varies."""
    power = getattr(family, "var_power", None)
    positive = isinstance(family, (families.Gamma, families.InverseGaussian)) or (power or 0) >= 2
    if isinstance(family, families.Binomial):
        bad, needed = (y < 0) | (y > 1), "between 0 and 1 (or write 'successes + failures ~ ...')"
    elif positive:
        bad, needed = y <= 0, "positive"
    else:
        bad, needed = (y < 0) & (not isinstance(family, families.Gaussian)), "zero or more"
    if bad.any():
        raise PenelError(
            f"The response {name!r} has {bad.sum()} value(s) outside the range of the "
            f"{type(family).__name__} family, such as {y[bad][0]:g}. It must be {needed}: recode "
            "it, or choose another family."
        )
    if y.min() == y.max():
        raise PenelError(
            f"The response {name!r} is constant ({y[0]:g}), so there is nothing to fit."
        )


def check_sign(column: pd.Series, role: str, *, zero: bool) -> Array:
    """A column as positive numbers, or as non-negative ones if ``zero``."""
    values = numbers_of(column)
    if (values < 0).any() or not (zero or values.all()):
        raise PenelError(
            f"The {role} {column.name!r} must be {'zero or more' if zero else 'positive'}, but its "
            f"smallest value is {values.min():g}. Correct or drop those rows."
        )
    return values


def offsets_of(design: Design, columns: dict[str, pd.Series], family: Any = None) -> Offsets:
    """The offset and the exposure, where given."""
    found = {"offset": numbers_of(columns["offset"])} if "offset" in columns else {}
    if "exposure" in columns:
        if type(family.link).__name__.lower() != "log":
            raise PenelError("exposure needs the log link. Use offset= with other links.")
        found["exposure"] = check_sign(columns["exposure"], "exposure", zero=False)
    return Offsets(design, found)


def refuse_separation(root: Root, names: list[str], intercept: int | None) -> None:
    """For models that have no shrunk fit to offer instead."""
    if root.runaway is not None:
        columns = np.arange(len(names))
        others = list(columns[columns != intercept, None])
        guilty = separating_columns(root, others, columns[columns == intercept])
        raise PenelError(
            f"Separation: {listing(names[j] for j in guilty)} predict(s) the response perfectly in "
            "some rows, so the estimates are infinite. Merge or drop those terms."
        )


def family_facts(family: Any, name: str, event: str | None) -> list[tuple[str, str]]:
    """The summary's lines about the family and the event."""
    facts = [("Family (link)", f"{type(family).__name__} ({type(family.link).__name__.lower()})")]
    return facts + ([("Event", f"{name} = {event}")] if event else [])
