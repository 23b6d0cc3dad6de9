"""Whether the data clearly reject the spare equations behind an estimate."""

from __future__ import annotations

from typing import NamedTuple

from scipy import special

from penel.equations._base import Equations

#: A warning is for a rejection that no reader would dispute.
_CLEAR = 1e-3


class Rejection(NamedTuple):
    """A statistic on ``df`` spare equations."""

    statistic: float
    df: int


def clear_rejection(
    equations: Equations, statistic: float, df: int, ways_chosen: float = 1.0
) -> Rejection | None:
    """The statistic, if it is clearly too large for one of ``ways_chosen`` sets of equations.

    It is referred to Hotelling's T^2, since chi-square is far too strict with few units.
    """
    residual = equations.nobs - equations.n_equations
    if df < 1 or residual < 1:
        return None
    scaled = statistic / equations.units.residual_inflation
    pvalue = special.fdtrc(df, residual, scaled * residual / (equations.nobs * df))
    return Rejection(statistic, df) if pvalue * ways_chosen < _CLEAR else None
