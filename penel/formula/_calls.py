"""From a formula call to the arguments of a model class."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, listing, refuse_unknown
from penel.design._formula import Evaluated, caller_namespace, evaluate_formula
from penel.design._frames import as_frame
from penel.design._parse import split_instruments
from penel.models._absorbing import absorbed_columns
from penel.models._units import one_weights


def _checked(
    function: Callable[..., Any], options: dict[str, Any], unknown: dict[str, Any]
) -> dict[str, Any]:
    """The options, with the caller's names; they are three calls up from here."""
    if unknown:
        refuse_unknown(unknown, list(inspect.signature(function).parameters)[2:-1])
    checked = dict(options)
    checked["weights"] = one_weights(checked["weights"], checked.pop("var_weights"))
    checked["namespace"] = caller_namespace(checked.pop("eval_env"), 3)
    return checked


def _with_absorbed(options: dict[str, Any], data: Any) -> dict[str, Any]:
    """Each absorbed factor as a column of its own, and no intercept beside them."""
    absorb = options.pop("absorb", None)
    if absorb is None:
        return options
    names = [absorb] if isinstance(absorb, str) else absorb
    is_names = isinstance(names, (list, tuple)) and all(isinstance(name, str) for name in names)
    if is_names and len(names) < len(as_frame(data)):
        factors = {f"absorb {j}": name for j, name in enumerate(names, 1)}
    else:
        factors = absorbed_columns(absorb)
    return options | factors | {"hide_intercept": bool(factors)}


def _arguments(found: Evaluated) -> dict[str, Any]:
    endog = found.left[0] if len(found.left) == 1 else pd.concat(found.left, axis=1)
    others = dict(found.companions)
    factors = [others.pop(role) for role in found.companions if role.startswith("absorb ")]
    absorb = {"absorb": pd.DataFrame({f.name: f.array for f in factors})} if factors else {}
    return {"endog": endog, "exog": found.design} | others | absorb


def regression(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    options: dict[str, Any],
    unknown: dict[str, Any],
) -> dict[str, Any]:
    """``endog``, ``exog`` and the companion columns."""
    options = _with_absorbed(_checked(function, options, unknown), data)
    return _arguments(evaluate_formula(formula, data, **options))


def survival(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    options: dict[str, Any],
    unknown: dict[str, Any],
) -> dict[str, Any]:
    """The same, with Surv() and strata() read; hazard models take strata and no intercept."""
    hazards, options = "strata" in options, _checked(function, options, unknown)
    found = evaluate_formula(formula, data, survival=True, hide_intercept=hazards, **options)
    names = [["endog"], ["endog", "status"], ["entry", "endog", "status"]][len(found.left) - 1]
    twice = set(names) & set(found.companions)
    if twice:
        raise PenelError(f"{listing(twice)} is given both in Surv() and as an argument. Keep one.")
    arguments = dict(zip(names, found.left, strict=True)) | found.companions
    if not hazards and {"entry", "strata"} & set(arguments):
        raise PenelError("aft takes Surv(time, status) only, with no start time and no strata().")
    return arguments | {"exog": found.design}


def instrumented(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    options: dict[str, Any],
    unknown: dict[str, Any],
) -> dict[str, Any]:
    """The same, with the controls and the excluded instruments as ``instrument``."""
    structural, reduced = split_instruments(formula)
    frame = as_frame(data)
    options = _with_absorbed(_checked(function, options, unknown), frame)

    def among(text: str, other: Evaluated) -> Evaluated:
        """The formula on the rows that are complete for the other one too."""
        marks = np.where(np.isin(np.arange(len(frame)), other.rows), 0.0, np.nan)
        found = evaluate_formula(text, frame, instruments=marks, **options)
        del found.companions["instruments"]
        return found

    first = evaluate_formula(reduced, frame, **options)
    found = among(structural, first)
    if len(found.rows) < len(first.rows):  # levels and knots are learnt from the rows used
        first = among(reduced, found)
    instruments = pd.DataFrame(first.design.exog, columns=first.design.names)
    return _arguments(found) | {"instrument": instruments}


def incomplete(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    options: dict[str, Any],
    unknown: dict[str, Any],
    working: dict[str, Any],
) -> dict[str, Any]:
    """The same, keeping rows with missing covariates; ``working`` formulas become matrices."""
    options = _checked(function, options, unknown)
    found, namespace = (
        evaluate_formula(formula, data, partial=True, **options),
        options["namespace"],
    )
    frame = as_frame(data).assign(_row_=0.0)  # a left side that is never missing
    used = np.isin(np.arange(len(frame)), found.rows)

    def matrix(text: Any) -> Any:
        if text is None or isinstance(text, Mapping):
            return text and {name: matrix(value) for name, value in text.items()}
        if not isinstance(text, str):
            raise PenelError("A working model is the right side of a formula, such as 'y + z'.")
        part = evaluate_formula("_row_ ~" + text.split("~")[-1], frame, namespace, subset=used)
        table = pd.DataFrame(part.design.exog, part.rows, part.design.names)
        return table.reindex(found.rows).reset_index(drop=True)

    return _arguments(found) | {name: matrix(text) for name, text in working.items()}
