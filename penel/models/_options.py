"""Check the options of ``fit`` and decide their defaults."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_choice
from penel._typing import Array
from penel.design._hypotheses import columns_of
from penel.design._matrix import Design
from penel.selection._settings import Levels, Settings


def levels(name: str, value: Any) -> Levels:
    """None, one level or a grid."""
    if value is None:
        return None
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > 1 or not array.size or not ((array >= 0) & (array < np.inf)).all():
        raise PenelError(
            f"{name}={value!r} is not valid. Give None, a number >= 0 or a list of them."
        )
    return float(array) if array.ndim == 0 else tuple(array.tolist())


def flag(name: str, value: Any, default: bool | None = None) -> bool:
    """True or False; None means the default, if there is one."""
    value = default if value is None else value
    if not isinstance(value, (bool, np.bool_, numbers.Integral)):
        raise PenelError(f"{name}={value!r} is not valid. Choose True or False.")
    return bool(value)


def names_of(value: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return () if value is None else (value,) if isinstance(value, str) else tuple(map(str, value))


def weights_of(value: Any) -> Any:
    """``penalty_weights`` as None, "adaptive", a dict by name, or a list by column."""
    if value is None or isinstance(value, str):
        return check_choice("penalty_weights", value, (None, "adaptive"))
    try:
        if isinstance(value, (Mapping, pd.Series)):
            return {str(name): float(weight) for name, weight in value.items()}
        return [float(weight) for weight in value]
    except (TypeError, ValueError):
        raise PenelError("penalty_weights must map term names to numbers.") from None


def column_weights(design: Design, unpenalized: tuple[str, ...], given: Any) -> Array:
    """Each column's penalty weight; zero where it is not penalized."""
    weights = np.ones(len(design.names))
    if isinstance(given, dict):
        for name, weight in given.items():
            weights[columns_of(design, name, "penalty_weights")] = weight
    elif isinstance(given, list):
        if len(given) != len(weights):
            raise PenelError(f"penalty_weights needs a dict by name, or {len(weights)} numbers.")
        weights[:] = given
    bad = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))
    if bad.size:
        raise PenelError(f"The penalty weight of {design.names[bad[0]]!r} must be finite and >= 0.")
    for name in unpenalized:
        weights[columns_of(design, name, "unpenalized")] = 0.0
    return weights


def too_many_equations(equations: int, parameters: int, units: float, selecting: bool) -> bool:
    """Whether plain EL is out of reach: beyond n/2 equations, zero is seldom inside the hull."""
    return equations > units / 2 and (selecting or equations > parameters)


def many_equations(equations: int, units: float) -> bool:
    """Whether plain EL, though defined, keeps many more false terms than ``"pel2"``."""
    return equations >= 20 and equations > units / 4


def check_combination(settings: Settings) -> None:
    """Refuse options that would otherwise be ignored."""
    method = settings.method
    clashes = {
        "lam needs a penalty. Remove lam, or choose a penalty.": (
            settings.penalty is None and settings.lam is not None
        ),
        'nu penalizes the multipliers of method="pel2" only.': (
            settings.nu is not None and method != "pel2"
        ),
        'adjusted=True applies to method="pel" only.': settings.adjusted and method != "pel",
        'one_step=True applies to method="likelihood" only.': (
            settings.one_step and method != "likelihood"
        ),
        "curvature applies to one_step=True only.": (
            settings.curvature != "observed" and not settings.one_step
        ),
        'method="pel2" is tuned by "auto", "aic", "bic", "bicc" or "ebic".': (
            method == "pel2" and settings.criterion in ("cv", "gcv")
        ),
    }
    for message, clash in clashes.items():
        if clash:
            raise PenelError(message)
