"""Information criteria: each is a misfit plus a price for every parameter."""

from __future__ import annotations

import math

INFORMATION = ("auto", "aic", "bic", "bicc", "ebic")
PREDICTIVE = ("gcv", "cv")

#: The condition number grows without limit as r nears n, and 2W's inflation does not.
_MOST_INFLATION = 4.0


def price(
    criterion: str, nobs: float, equations: int, candidates: int, events: float | None = None
) -> float:
    """What one parameter adds to the criterion.

    ``"auto"`` multiplies BIC's log(n) by (1 + s) / (1 - s), at most 4, where s = sqrt(r / n) and r
    counts the ``equations`` that unpenalized parameters do not use up. That ratio is the condition
    number of an n x r matrix of noise, so it grows with the error in an estimated covariance,
    which is what inflates 2W; and it tends to one with r / n. For hazards, its logarithm is of
    the ``events`` (Volinsky and Raftery 2000).
    """
    bic = math.log(max(nobs, 2.0))
    if criterion in ("aic", "cp"):
        return 2.0
    if criterion == "bicc":
        return bic * max(1.0, math.log(math.log(max(candidates, 2))))
    if criterion == "ebic":
        return bic + 2 * math.log(max(candidates, 1))
    if criterion == "auto":
        size = nobs if events is None else min(events, nobs)
        return math.log(max(size, 2.0)) * _inflation(max(equations, 0) / nobs)
    return bic


def _inflation(equations_per_unit: float) -> float:
    root = math.sqrt(equations_per_unit)
    return min((1 + root) / (1 - root), _MOST_INFLATION) if root < 1 else _MOST_INFLATION
