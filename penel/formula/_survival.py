"""Survival models from a formula."""

from __future__ import annotations

from typing import Any

from penel.formula import _calls
from penel.models._survival import AFT, AHReg, PHReg


def phreg(
    formula: str,
    data: Any,
    status: Any = None,
    *,
    ties: str = "efron",
    residuals: str = "score",
    subset: Any = None,
    entry: Any = None,
    strata: Any = None,
    offset: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> PHReg:
    """Cox's proportional hazards regression.

    Parameters
    ----------
    formula : str
        The left side is ``Surv(time, status)``, ``Surv(start, stop, status)``, or the time with
        ``status=``. ``strata(x)`` may stand on the right.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    status : column name or array_like, optional
        The event indicator, if the left side is the time alone.
    ties : {"efron", "breslow"}
    residuals : {"score", "schoenfeld"}
        The estimating functions.
    subset : True/False mask or index labels, optional
        The rows to use.
    entry : column name or array_like, optional
        The time after which a row is at risk.
    strata : column name, list of them, or array_like, optional
        Each stratum has its own baseline hazard.
    offset : column name or array_like, optional
        Added to the linear predictor.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    PHReg
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> veteran = penel.datasets.load("veteran")
    >>> pf.phreg("Surv(time, status) ~ .", veteran).fit().selected
    ['celltype', 'karno']
    """
    options = {
        "status": status,
        "subset": subset,
        "entry": entry,
        "strata": strata,
        "offset": offset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.survival(phreg, formula, data, options, unknown)
    return PHReg(ties=ties, residuals=residuals, **arguments)


def ahreg(
    formula: str,
    data: Any,
    status: Any = None,
    *,
    subset: Any = None,
    entry: Any = None,
    strata: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> AHReg:
    """Additive hazards regression; a coefficient is a rate per unit of time.

    Parameters
    ----------
    formula : str
        The left side is ``Surv(time, status)``, ``Surv(start, stop, status)``, or the time with
        ``status=``. ``strata(x)`` may stand on the right.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    status : column name or array_like, optional
        The event indicator, if the left side is the time alone.
    subset : True/False mask or index labels, optional
        The rows to use.
    entry : column name or array_like, optional
        The time after which a row is at risk.
    strata : column name, list of them, or array_like, optional
        Each stratum has its own baseline hazard.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    AHReg
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> veteran = penel.datasets.load("veteran")
    >>> pf.ahreg("Surv(time, status) ~ karno + age", veteran).fit().selected
    ['karno']
    """
    options = {
        "status": status,
        "subset": subset,
        "entry": entry,
        "strata": strata,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.survival(ahreg, formula, data, options, unknown)
    return AHReg(**arguments)


def aft(
    formula: str,
    data: Any,
    status: Any = None,
    *,
    subset: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> AFT:
    """Buckley-James regression of a censored time.

    Parameters
    ----------
    formula : str
        The time is modelled as it is written, so usually ``Surv(np.log(time), status)``.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    status : column name or array_like, optional
        The event indicator, if the left side is the time alone.
    subset : True/False mask or index labels, optional
        The rows to use.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    AFT
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> veteran = penel.datasets.load("veteran")
    >>> pf.aft("Surv(np.log(time), status) ~ karno + age", veteran).fit().selected
    ['karno']
    """
    options = {
        "status": status,
        "subset": subset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.survival(aft, formula, data, options, unknown)
    return AFT(**arguments)
