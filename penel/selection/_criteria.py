"""Information criteria: each is a misfit plus a price for every parameter."""

from __future__ import annotations

import math

INFORMATION = ("auto", "aic", "bic", "bicc", "ebic")
PREDICTIVE = ("gcv", "cv")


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
    root = min(math.sqrt(max(equations, 0) / nobs), 0.6)
    bic, p = math.log(max(nobs, 2.0)), max(candidates, 1)
    return {
        "aic": 2.0,
        "cp": 2.0,
        "bicc": bic * max(1.0, math.log(math.log(p + (p == 1)))),
        "ebic": bic + 2 * math.log(p),
        "auto": math.log(max(min(events or nobs, nobs), 2.0)) * (1 + root) / (1 - root),
    }.get(criterion, bic)
