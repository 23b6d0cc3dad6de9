"""Inference on a normal statistic that is seen only when it is far enough from zero."""

from __future__ import annotations

import numpy as np
from scipy import special

from penel._typing import Array

_BISECTIONS = 42  # of a bracket a few standard errors wide, which leaves 1e-12 of one


def _upper_tail(z: Array, threshold: Array, mean: Array) -> Array:
    """P(Z > z | |Z| > threshold) for Z ~ N(mean, 1) and z >= threshold."""
    selected = np.logaddexp(special.log_ndtr(mean - threshold), special.log_ndtr(-mean - threshold))
    return np.exp(special.log_ndtr(mean - z) - selected)


def truncated_interval(z: Array, threshold: Array, reach: Array) -> Array:
    """The equal-tailed intervals for the mean, shape (k, 2), given that ``|z| > threshold``.

    Without truncation they are z -+ ``reach`` (Weinstein, Fithian and Benjamini 2013, section 2).
    """
    size, threshold, reach = np.abs(z)[:, None], threshold[:, None], reach[:, None]
    tails = special.ndtr(reach * np.array([-1.0, 1.0]))
    low, high = np.tile(-reach, 2), np.tile(size + reach, 2)
    for _ in range(_BISECTIONS):  # the tail rises with the mean
        middle = (low + high) / 2
        is_short = _upper_tail(size, threshold, middle) < tails
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.sort(np.sign(z)[:, None] * (low + high) / 2, axis=1)


def truncated_pvalue(statistic: Array, threshold: Array, df: Array | int = 1) -> Array:
    """P(X > statistic | X > threshold) for chi-square X."""
    beyond = special.chdtrc(df, threshold)
    # Where the tail underflows, it falls as exp(-x / 2).
    ratio = special.chdtrc(df, statistic) / np.where(beyond > 0, beyond, 1.0)
    return np.where(beyond > 0, ratio, np.exp((threshold - statistic) / 2))


def on_t_scale(pvalue: Array, df: Array) -> Array:
    """The two-sided p-value under t(df) of the statistic that has this one under the normal."""
    statistic = special.ndtri(pvalue / 2)
    return np.where(np.isinf(df), pvalue, 2 * special.stdtr(df, statistic))


def satterthwaite_df(squares: Array, fourth_powers: Array, nobs: float) -> Array:
    """The degrees of freedom of some sums of ``squares``, from the spread of their terms."""
    spread = fourth_powers - squares**2 / nobs
    df = 2 * squares**2 / np.where(spread > 0, spread, np.nan)
    return np.fmin(df, max(nobs - len(squares), 1))
