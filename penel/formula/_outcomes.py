"""Models from a formula for categories, over-dispersed counts and competing risks."""

from __future__ import annotations

from typing import Any

from penel.formula import _calls
from penel.models._categorical import MNLogit, Ordinal
from penel.models._competing import FineGray
from penel.models._counts import NegativeBinomial


def ordinal(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    distr: str = "logit",
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    survey_strata: Any = None,
    maxlags: int | None = None,
    offset: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> Ordinal:
    """Cumulative logit or probit regression, in which cut points take the intercept's place.

    Parameters
    ----------
    formula : str
        The left side is an ordered categorical, or numbers.
    distr : {"logit", "probit"}
        The distribution of the latent variable.
    data, subset, weights, var_weights, groups, survey_strata, maxlags, offset, freq_weights
        As for :func:`glm`.
    missing, eval_env
        As for :func:`glm`.

    Returns
    -------
    Ordinal
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> pbc = penel.datasets.load("pbc")
    >>> pf.ordinal("stage ~ hepato + albumin + sex", pbc).fit().selected
    ['hepato', 'albumin']
    """
    return _calls.model(Ordinal, _calls.ordered, locals())


def mnlogit(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    survey_strata: Any = None,
    maxlags: int | None = None,
    freq_weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> MNLogit:
    """Multinomial logistic regression; a term is kept or dropped for all the categories at once.

    Parameters
    ----------
    formula : str
        The left side holds labels, of which the first is the reference: a categorical's first, or
        the first in sorted order.
    data, subset, weights, var_weights, groups, survey_strata, maxlags, freq_weights
        As for :func:`glm`.
    missing, eval_env
        As for :func:`glm`.

    Returns
    -------
    MNLogit
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> pbc = penel.datasets.load("pbc")
    >>> pf.mnlogit("status ~ age + np.log(bili) + sex", pbc).fit().selected
    ['age', 'np.log(bili)']
    """
    return _calls.model(MNLogit, _calls.categorical, locals())


def negativebinomial(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    survey_strata: Any = None,
    maxlags: int | None = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> NegativeBinomial:
    """Log-linear regression for counts of variance ``mu + alpha mu^2``, with ``alpha`` estimated.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``; a dot stands for every other column.
    data, subset, weights, var_weights, groups, survey_strata, maxlags, offset, exposure
        As for :func:`glm`.
    freq_weights, missing, eval_env
        As for :func:`glm`.

    Returns
    -------
    NegativeBinomial
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> visits = penel.datasets.load("dvisits")
    >>> fit = pf.negativebinomial("doctorco ~ illness + actdays + sex", visits).fit()
    >>> print(fit.params["alpha"].round(1))
    1.1
    """
    return _calls.model(NegativeBinomial, _calls.regression, locals())


def finegray(
    formula: str,
    data: Any,
    status: Any = None,
    *,
    cause: Any = 1,
    subset: Any = None,
    strata: Any = None,
    offset: Any = None,
    weights: Any = None,
    var_weights: Any = None,
    groups: Any = None,
    survey_strata: Any = None,
    maxlags: int | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    **unknown: Any,
) -> FineGray:
    """Fine and Gray's regression for the cumulative incidence of one cause among several.

    Parameters
    ----------
    formula : str
        The left side is ``Surv(time, status)``, or the time with ``status=``. The status is 0 for
        a censored row, and otherwise the cause. ``strata(x)`` may stand on the right.
    status : column name or array_like, optional
        The status, if the left side is the time alone.
    cause : value of the status, default 1
        The cause to model. The others compete with it.
    strata : column name, list of them, or array_like, optional
        Each stratum has its own baseline hazard, and its own distribution of censoring times.
    data, subset, offset, weights, var_weights, groups, survey_strata, maxlags, missing, eval_env
        As for :func:`glm`.

    Returns
    -------
    FineGray
        The model. Its ``fit()`` selects terms, and ``fit(penalty=None)`` keeps them all.

    Examples
    --------
    >>> pbc = penel.datasets.load("pbc")
    >>> pf.finegray("Surv(time, status) ~ age + np.log(bili) + sex", pbc, cause=2).fit().selected
    ['age', 'np.log(bili)']
    """
    return _calls.model(FineGray, _calls.competing, locals())
