"""The reference distribution of Wald statistics: t, or the normal when ``df`` is infinite."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special


def two_sided_pvalue(statistic: Any, df: float) -> Any:
    """The chance of a statistic further from zero."""
    below = -np.abs(statistic)
    return 2 * (special.ndtr(below) if np.isinf(df) else special.stdtr(df, below))


def critical_value(alpha: float, df: float) -> float:
    """The half-width of an interval, in standard errors."""
    level = 1 - alpha / 2
    return float(special.ndtri(level) if np.isinf(df) else special.stdtrit(df, level))
