"""Check the options of ``fit`` and decide their defaults."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_choice, check_count, refuse_unknown
from penel._parallel import Workers, as_seed
from penel.methods._run import METHODS
from penel.penalties import SCAD
from penel.results._record import Plan
from penel.results._uncertainty import COV_TYPES
from penel.selection._criteria import INFORMATION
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
    if value is None:
        return ()
    return (value,) if isinstance(value, str) else tuple(map(str, value))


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


def uses_all_equations(equations: Any, bias_correction: Any = None) -> bool:
    """An option that shapes only the papers' estimate asks for that estimate."""
    check_choice("equations", equations, (None, "selected", "all"))
    if equations == "selected" and bias_correction is not None:
        raise PenelError(
            'bias_correction shapes the estimate of equations="all" only. Remove one of the two.'
        )
    return equations == "all" or bias_correction is not None


def check_combination(settings: Settings) -> Settings:
    """Refuse options that would otherwise be ignored, whatever the method."""
    if settings.penalty is None and settings.lam is not None:
        raise PenelError("lam needs a penalty. Remove lam, or choose a penalty.")
    if settings.curvature != "observed" and not settings.one_step:
        raise PenelError("curvature applies to one_step=True only.")
    return settings


def plan_of(
    method: str,
    settings: Settings,
    *,
    select: str,
    unpenalized: Any,
    cov_type: str | None = None,
    n_boot: int = 500,
    penalty_weights: Any = None,
    hierarchy: bool = False,
    search: str | None = None,
    may_switch: bool = False,
) -> Plan:
    """A plan, with the options that ``fit`` and the subset searches share checked."""
    return Plan(
        method=METHODS[method],
        settings=check_combination(settings),
        select=check_choice("select", select, ("terms", "columns")),
        unpenalized=names_of(unpenalized),
        penalty_weights=weights_of(penalty_weights),
        cov_type=check_choice("cov_type", cov_type, (None, *COV_TYPES)),
        n_boot=check_count("n_boot", n_boot, 2),
        search=search,
        hierarchy=flag("hierarchy", hierarchy),
        may_switch=may_switch,
    )


def search_plan(
    search: str,
    criterion: str,
    method: str | None,
    methods: tuple[str, ...],
    /,
    *,
    select: str = "terms",
    unpenalized: Any = None,
    hierarchy: bool = False,
    adjusted: bool = False,
    equations: str | None = None,
    cov_type: str | None = None,
    n_boot: int = 500,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> tuple[Plan, Workers]:
    """The plan of a subset search, for a model that has these ``methods``."""
    refuse_unknown(unknown, search_plan.__kwdefaults__ or ())
    valid = [name for name in methods if METHODS[name].scores_subsets]
    if check_choice("criterion", criterion, (*INFORMATION, "cp")) == "cp":
        if "likelihood" not in valid or method not in (None, "likelihood"):
            raise PenelError('Mallows\' Cp needs method="likelihood". Use "aic" with the others.')
        method = "likelihood"
    settings = Settings(  # the penalty only marks the terms that may go; it is never evaluated
        SCAD(),
        criterion=criterion,
        adjusted=flag("adjusted", adjusted, False),
        seed=as_seed(seed),
        all_equations=uses_all_equations(equations),
    )
    plan = plan_of(
        check_choice("method", method or valid[0], valid),
        settings,
        select=select,
        unpenalized=unpenalized,
        hierarchy=hierarchy,
        cov_type=cov_type,
        n_boot=n_boot,
        search=search,
        may_switch=method is None and not settings.adjusted,
    )
    return plan, Workers(n_jobs, progress)
