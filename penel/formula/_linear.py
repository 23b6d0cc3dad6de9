"""Linear models from a formula."""

from __future__ import annotations

from typing import Any

from penel.formula import _calls
from penel.models._instrumental import IV
from penel.models._regression import OLS
from penel.models._robust import RLM, QuantReg


def ols(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    absorb: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> OLS:
    """Linear regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``; a dot stands for every other column.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    subset : True/False mask or index labels, optional
        The rows to use.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    absorb : column name, list of them, or array_like, optional
        Factors whose fixed effects are swept out.
    offset : column name or array_like, optional
        Added to the linear predictor.
    freq_weights : column name or array_like, optional
        How many times each row occurs.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    OLS
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> air = penel.datasets.load("airquality")
    >>> pf.ols("Ozone ~ .", air).fit().selected
    ['Solar.R', 'Wind', 'Temp']
    """
    options = {
        "subset": subset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "absorb": absorb,
        "offset": offset,
        "freq_weights": freq_weights,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.regression(ols, formula, data, options, unknown)
    return OLS(**arguments)


def wls(
    formula: str,
    data: Any,
    weights: Any = None,
    subset: Any = None,
    *,
    var_weights: Any = None,
    groups: Any = None,
    absorb: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> OLS:
    """Linear regression, with the weights third as in statsmodels.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``; a dot stands for every other column.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    subset : True/False mask or index labels, optional
        The rows to use.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    absorb : column name, list of them, or array_like, optional
        Factors whose fixed effects are swept out.
    offset : column name or array_like, optional
        Added to the linear predictor.
    freq_weights : column name or array_like, optional
        How many times each row occurs.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    OLS
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> air = penel.datasets.load("airquality")
    >>> pf.wls("Ozone ~ Wind + Temp + Day", air, 1 / air["Temp"]).fit().selected
    ['Wind', 'Temp']
    """
    options = {
        "weights": weights,
        "subset": subset,
        "var_weights": var_weights,
        "groups": groups,
        "absorb": absorb,
        "offset": offset,
        "freq_weights": freq_weights,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.regression(wls, formula, data, options, unknown)
    return OLS(**arguments)


def iv(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    absorb: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> IV:
    """Instrumental variables: the controls are selected, and the endogenous terms stay.

    Parameters
    ----------
    formula : str
        The endogenous terms and their instruments stand in brackets, as in ``"y ~ controls + [x
        ~ z1 + z2]"``.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    subset : True/False mask or index labels, optional
        The rows to use.
    weights : column name or array_like, optional
        Sampling or precision weights, whose scale changes nothing.
    var_weights : column name or array_like, optional
        Another name for ``weights``.
    groups : column name or array_like, optional
        Cluster labels. A cluster is one independent observation.
    absorb : column name, list of them, or array_like, optional
        Factors whose fixed effects are swept out.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions are found; by default, with the caller.

    Returns
    -------
    IV
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> mroz = penel.datasets.load("mroz")
    >>> model = pf.iv("np.log(wage) ~ experience + [education ~ meducation]", mroz)
    >>> model.fit().selected
    ['experience', 'education']
    """
    options = {
        "subset": subset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "absorb": absorb,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.instrumented(iv, formula, data, options, unknown)
    return IV(**arguments)


def quantreg(
    formula: str,
    data: Any,
    q: float = 0.5,
    *,
    subset: Any = None,
    bandwidth: float | None = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> QuantReg:
    """Quantile regression, by smoothed empirical likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``; a dot stands for every other column.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    q : float
        The quantile, between 0 and 1.
    subset : True/False mask or index labels, optional
        The rows to use.
    bandwidth : float, optional
        The smoothing, in the response's units. The default is unit-free.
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
    QuantReg
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> air = penel.datasets.load("airquality")
    >>> pf.quantreg("Ozone ~ Temp + Day", air, q=0.75).fit().selected
    ['Temp']
    """
    options = {
        "subset": subset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.regression(quantreg, formula, data, options, unknown)
    return QuantReg(q=q, bandwidth=bandwidth, **arguments)


def rlm(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    M: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> RLM:
    """Robust regression, by Huber's norm or Tukey's bisquare.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``; a dot stands for every other column.
    data : DataFrame
        Or a polars or Arrow table, or a dict of columns.
    subset : True/False mask or index labels, optional
        The rows to use.
    M : {"huber", "bisquare"}, float or statsmodels norm
        By default Huber's; a number is its corner.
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
    RLM
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> air = penel.datasets.load("airquality")
    >>> pf.rlm("Ozone ~ Wind + Temp + Day", air).fit().selected
    ['Wind', 'Temp']
    """
    options = {
        "subset": subset,
        "weights": weights,
        "var_weights": var_weights,
        "groups": groups,
        "missing": missing,
        "eval_env": eval_env,
    }
    arguments = _calls.regression(rlm, formula, data, options, unknown)
    return RLM(M=M, **arguments)
