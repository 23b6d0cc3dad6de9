"""Models from a formula and a DataFrame: ``import penel.formula.api as pf``.

Formulas are patsy's, with ``.`` for every other column. Each function also takes these:

subset : True/False mask or index labels
    The rows to use.
missing : {"drop", "raise"}
    What to do with incomplete rows.
eval_env : int, dict or patsy.EvalEnvironment
    Where the formula's functions are found; by default, the caller's namespace.

``weights``, ``groups``, ``offset``, ``exposure``, ``freq_weights``, ``absorb``, ``time``,
``status``, ``entry`` and ``strata`` take a column's name or an array.
"""

from __future__ import annotations

from typing import Any

from statsmodels.genmod import families

from penel.formula import _calls
from penel.models._aipw import AIPW
from penel.models._clustered import GEE
from penel.models._em import EM
from penel.models._instrumental import IV
from penel.models._regression import GLM, OLS
from penel.models._robust import RLM, QuantReg
from penel.models._survival import AFT, AHReg, PHReg

__all__ = [
    "aft",
    "ahreg",
    "aipw",
    "em",
    "gee",
    "glm",
    "iv",
    "logit",
    "ols",
    "phreg",
    "poisson",
    "probit",
    "quantreg",
    "rlm",
    "wls",
]

_OLS_COLUMNS = ("offset", "freq_weights", "absorb")
_GLM_COLUMNS = ("offset", "exposure", "freq_weights")
_HAZARD_COLUMNS = ("status", "entry", "strata", "groups")


def ols(formula: str, data: Any, subset: Any = None, **options: Any) -> OLS:
    """Linear regression; see :class:`penel.OLS`. Takes ``offset``, ``freq_weights``, ``absorb``."""
    return OLS(**_calls.regression(ols, formula, data, subset, options, _OLS_COLUMNS))


def wls(formula: str, data: Any, weights: Any = None, subset: Any = None, **options: Any) -> OLS:
    """:func:`ols`, with ``weights`` third."""
    options = options | {"weights": weights}
    return OLS(**_calls.regression(wls, formula, data, subset, options, _OLS_COLUMNS))


def iv(formula: str, data: Any, subset: Any = None, **options: Any) -> IV:
    """Instrumental variables, as in ``"y ~ controls + [x ~ z1 + z2]"``; see :class:`penel.IV`."""
    return IV(**_calls.instrumented(iv, formula, data, subset, options))


def quantreg(
    formula: str, data: Any, q: float = 0.5, *, bandwidth: float | None = None, **options: Any
) -> QuantReg:
    """Quantile regression; see :class:`penel.QuantReg`."""
    arguments = _calls.regression(quantreg, formula, data, options.pop("subset", None), options, ())
    return QuantReg(q=q, bandwidth=bandwidth, **arguments)


def rlm(formula: str, data: Any, subset: Any = None, *, M: Any = None, **options: Any) -> RLM:
    """Robust regression; see :class:`penel.RLM`."""
    return RLM(M=M, **_calls.regression(rlm, formula, data, subset, options, ()))


def glm(formula: str, data: Any, subset: Any = None, *, family: Any = None, **options: Any) -> GLM:
    """A generalized linear model; see :class:`penel.GLM`.

    Takes ``offset``, ``exposure`` and ``freq_weights``. Binomial counts are written
    ``"successes + failures ~ ..."``.
    """
    return GLM(
        family=family, **_calls.regression(glm, formula, data, subset, options, _GLM_COLUMNS)
    )


def logit(formula: str, data: Any, subset: Any = None, **options: Any) -> GLM:
    """Logistic regression: :func:`glm` with the binomial family."""
    return GLM(
        family="binomial", **_calls.regression(logit, formula, data, subset, options, _GLM_COLUMNS)
    )


def probit(formula: str, data: Any, subset: Any = None, **options: Any) -> GLM:
    """Probit regression: :func:`glm` with the binomial family and the probit link."""
    family = families.Binomial(families.links.Probit())
    return GLM(
        family=family, **_calls.regression(probit, formula, data, subset, options, _GLM_COLUMNS)
    )


def poisson(formula: str, data: Any, subset: Any = None, **options: Any) -> GLM:
    """Log-linear regression for counts, over-dispersed or not: :func:`glm` with Poisson."""
    return GLM(
        family="poisson", **_calls.regression(poisson, formula, data, subset, options, _GLM_COLUMNS)
    )


def phreg(
    formula: str,
    data: Any,
    status: Any = None,
    *,
    ties: str = "efron",
    residuals: str = "score",
    **options: Any,
) -> PHReg:
    """Cox regression; see :class:`penel.PHReg`.

    The left side is ``Surv(time, status)``, ``Surv(start, stop, status)``, or the time with
    ``status=``. ``strata(x)`` may stand on the right. Takes ``groups``, ``entry`` and ``offset``.
    """
    arguments = _calls.survival(phreg, formula, data, status, options, (*_HAZARD_COLUMNS, "offset"))
    return PHReg(ties=ties, residuals=residuals, **arguments)


def ahreg(formula: str, data: Any, status: Any = None, **options: Any) -> AHReg:
    """Additive hazards regression, written as for :func:`phreg`; see :class:`penel.AHReg`."""
    return AHReg(**_calls.survival(ahreg, formula, data, status, options, _HAZARD_COLUMNS))


def aft(formula: str, data: Any, status: Any = None, **options: Any) -> AFT:
    """Buckley-James regression of the time as written, so ``Surv(np.log(t), d) ~ ...``.

    See :class:`penel.AFT`.
    """
    return AFT(**_calls.survival(aft, formula, data, status, options, ("status",)))


def gee(
    formula: str,
    groups: Any,
    data: Any,
    subset: Any = None,
    *,
    family: Any = None,
    cov_struct: Any = None,
    **options: Any,
) -> GEE:
    """Marginal regression for clusters; see :class:`penel.GEE`.

    Takes ``time``, ``offset`` and ``exposure``.
    """
    roles = ("groups", "time", "offset", "exposure")
    arguments = _calls.regression(gee, formula, data, subset, options | {"groups": groups}, roles)
    return GEE(
        groups=arguments.pop("groups", None), family=family, cov_struct=cov_struct, **arguments
    )


def aipw(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    dropout: Any = None,
    impute: str | None = None,
    augment: bool = True,
    max_weight: float | None = None,
    **options: Any,
) -> AIPW:
    """Linear regression with monotone missing covariates; see :class:`penel.AIPW`.

    ``dropout`` is a right side such as ``"y + z"``, or a dict of them by incomplete variable.
    ``impute`` is a right side in fully observed variables.
    """
    working = {"dropout": dropout, "impute": impute}
    arguments = _calls.incomplete(aipw, formula, data, subset, options, working)
    return AIPW(augment=augment, max_weight=max_weight, **arguments)


def em(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    family: Any = "gaussian",
    chain: Any = None,
    draws: int = 128,
    **options: Any,
) -> EM:
    """Linear or logistic regression with missing covariates; see :class:`penel.EM`."""
    arguments = _calls.incomplete(em, formula, data, subset, options, {})
    return EM(family=family, chain=chain, draws=draws, **arguments)
