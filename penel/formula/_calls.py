"""From a formula call to the arguments of a model class."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, listing, refuse_unknown
from penel.design._formula import Evaluated, caller_namespace, evaluate_formula
from penel.design._frames import as_frame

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
    for name in set(options) & {"weights", "var_weights"}:
        raise PenelError(
            f"{name!r} is not an option here: there are no sampling or precision weights. "
            "freq_weights is only for counts of repeated rows, and with survey weights it makes "
            "the standard errors far too small."
        )
    own = function.__kwdefaults__ or ()
    valid = (*roles, *_COMMON)
    refuse_unknown((name for name in options if name not in valid), (*valid, *own))
    rest = {name: value for name, value in options.items() if name != "eval_env"}
    namespace = caller_namespace(options.get("eval_env", 0), 3)
    return evaluate_formula(formula, data, namespace, **style, **rest), namespace


def _arguments(found: Evaluated) -> dict[str, Any]:
    endog = found.left[0] if len(found.left) == 1 else pd.concat(found.left, axis=1)
    return {"endog": endog, "exog": found.design} | found.companions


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
