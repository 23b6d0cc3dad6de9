"""From a formula call to the arguments of a model class."""

from __future__ import annotations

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

_COMMON = ("subset", "missing", "eval_env")


def _evaluate(
    formula: str,
    data: Any,
    options: dict[str, Any],
    roles: tuple[str, ...],
    function: Callable[..., Any],
    **style: Any,
) -> tuple[Evaluated, Mapping[str, Any]]:
    """The user's frame is three calls up: here, a function below, the formula function."""
    options = dict(options)
    options["weights"] = one_weights(options.get("weights"), options.pop("var_weights", None))
    roles = tuple(dict.fromkeys((*roles, "weights", "groups")))
    own = function.__kwdefaults__ or ()
    valid = (*roles, *_COMMON)
    refuse_unknown((name for name in options if name not in valid), (*valid, *own))
    rest = {name: value for name, value in options.items() if name != "eval_env"}
    if rest.get("absorb") is not None:
        absorb, style = rest.pop("absorb"), style | {"hide_intercept": True}
        names = [absorb] if isinstance(absorb, str) else absorb
        is_names = isinstance(names, (list, tuple)) and all(isinstance(n, str) for n in names)
        is_names = is_names and len(names) < len(as_frame(data))
        rest |= (
            {f"absorb {j}": n for j, n in enumerate(names, 1)}
            if is_names
            else absorbed_columns(absorb)
        )
    namespace = caller_namespace(options.get("eval_env", 0), 3)
    return evaluate_formula(formula, data, namespace, **style, **rest), namespace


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
    subset: Any,
    options: dict[str, Any],
    roles: tuple[str, ...],
) -> dict[str, Any]:
    """``endog``, ``exog`` and the companion columns."""
    return _arguments(_evaluate(formula, data, options | {"subset": subset}, roles, function)[0])


def survival(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    status: Any,
    options: dict[str, Any],
    roles: tuple[str, ...],
) -> dict[str, Any]:
    """The same, with Surv() and strata() read; hazard models take strata and no intercept."""
    hazards = "strata" in roles
    options = options | {"status": status}
    found = _evaluate(
        formula, data, options, roles, function, survival=True, hide_intercept=hazards
    )[0]
    names = [["endog"], ["endog", "status"], ["entry", "endog", "status"]][len(found.left) - 1]
    twice = set(names) & set(found.companions)
    if twice:
        raise PenelError(f"{listing(twice)} is given both in Surv() and as an argument. Keep one.")
    arguments = dict(zip(names, found.left, strict=True)) | found.companions
    if not hazards and {"entry", "strata"} & set(arguments):
        raise PenelError("aft takes Surv(time, status) only, with no start time and no strata().")
    return arguments | {"exog": found.design}


def instrumented(
    function: Callable[..., Any], formula: str, data: Any, subset: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """The same, with the controls and the excluded instruments as ``instrument``."""
    structural, reduced = split_instruments(formula)
    frame, roles = as_frame(data), ("absorb", "instruments")
    options = options | {
        "subset": subset,
        "eval_env": caller_namespace(options.get("eval_env", 0), 2),
    }
    refuse_unknown(set(options) & {"instruments"}, _COMMON)
    first = _evaluate(reduced, frame, options, roles, function)[0]
    is_complete = np.where(np.isin(np.arange(len(frame)), first.rows), 0.0, np.nan)
    found = _evaluate(structural, frame, options | {"instruments": is_complete}, roles, function)[0]
    del found.companions["instruments"]
    if len(found.rows) < len(first.rows):  # levels and knots are learnt from the rows used
        in_use = np.where(np.isin(np.arange(len(frame)), found.rows), 0.0, np.nan)
        first = _evaluate(reduced, frame, options | {"instruments": in_use}, roles, function)[0]
    return _arguments(found) | {
        "instrument": pd.DataFrame(first.design.exog, columns=first.design.names)
    }


def incomplete(
    function: Callable[..., Any],
    formula: str,
    data: Any,
    subset: Any,
    options: dict[str, Any],
    working: dict[str, Any],
) -> dict[str, Any]:
    """The same, keeping rows with missing covariates; ``working`` formulas become matrices."""
    found, namespace = _evaluate(
        formula, data, options | {"subset": subset}, (), function, partial=True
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
