"""The reference distribution of Wald statistics: t, or the normal when ``df`` is infinite."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

#: On this many degrees of freedom t is normal to the last digit. Older SciPy has no t(inf).
_NORMAL_DF = 1e20


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    """The chance of a statistic further from zero."""
    return 2 * special.stdtr(np.minimum(df, _NORMAL_DF), -np.abs(statistic))


def critical_value(alpha: float, df: Any) -> Any:
    """The half-width of an interval, in standard errors."""
    level, finite = 1 - alpha / 2, np.minimum(df, _NORMAL_DF)
    return np.where(np.isinf(df), special.ndtri(level), special.stdtrit(finite, level))[()]
