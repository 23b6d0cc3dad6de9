"""Information criteria: each is a misfit plus a price for every parameter."""

from __future__ import annotations

import math

INFORMATION = ("auto", "aic", "bic", "bicc", "ebic")
PREDICTIVE = ("gcv", "cv")


def price(criterion: str, nobs: float, equations: int, candidates: int) -> float:
    """What one parameter adds to the criterion.

    ``"auto"`` multiplies BIC's log(n) by (1 + sqrt(r / n))^2, the Marchenko-Pastur bound on how
    far a covariance matrix estimated from n rows overstates a direction. It tends to one with r/n.
    """
    bic, p = math.log(max(nobs, 2.0)), max(candidates, 1)
    return {
        "aic": 2.0,
        "cp": 2.0,
        "bicc": bic * max(1.0, math.log(math.log(p + (p == 1)))),
        "ebic": bic + 2 * math.log(p),
        "auto": bic * (1 + math.sqrt(min(equations / nobs, 1.0))) ** 2,
    }.get(criterion, bic)
