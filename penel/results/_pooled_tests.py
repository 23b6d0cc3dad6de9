"""Tests and EL intervals that are pooled over the fits of completed data sets."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from penel._exceptions import quiet
from penel._typing import Array
from penel.inference._pooling import pooled_test
from penel.results._answers import ELTest
from penel.results._results import Results

#: An interval is unbounded if its end lies beyond this many doublings of the widest one's.
_MOST_DOUBLINGS = 12
#: An end is found to this share of the interval's width.
_END_TOL = 1e-6


@quiet
def pooled(tests: list[ELTest]) -> ELTest:
    """Each statistic is first put on the chi-square scale, which keeps its calibration."""
    df = tests[0].df
    statistics = [special.chdtri(df, t.pvalue) if t.pvalue else t.statistic for t in tests]
    found = pooled_test(np.array(statistics), df)
    return replace(
        tests[0],
        statistic=found.statistic,
        pvalue=found.pvalue,
        kind=f"{tests[0].kind}, pooled over {len(tests)} imputations",
        distribution=f"{'' if df == 1 else f'{df} x '}F({df}, {found.residual_df:.4g})",
        converged=all(test.converged for test in tests),
        in_hull=all(test.in_hull for test in tests),
    )


def el_test(fits: list[Results], hypothesis: Any, options: dict[str, Any]) -> ELTest:
    """The pooled EL ratio test."""
    return pooled([fit.el_test(hypothesis, **options) for fit in fits])


def intervals(fits: list[Results], alpha: float, options: dict[str, Any]) -> pd.DataFrame:
    """The values that the pooled test does not reject, sought around the data sets' intervals."""
    each = np.array([fit.conf_int(alpha, method="el", **options) for fit in fits])
    ends, rows = each.mean(axis=0), np.eye(each.shape[1])

    def excess(row: Array, value: float) -> float:
        return el_test(fits, (row, value), options).pvalue - alpha

    for j in np.flatnonzero(np.isfinite(ends).all(axis=1)):
        centre, width = ends[j].mean(), np.ptp(each[:, j])
        ends[j] = [_end(partial(excess, rows[j]), centre, step) for step in (-width, width)]
    return pd.DataFrame(ends, fits[0].params.index)


def _end(excess: Any, centre: float, step: float) -> float:
    if not excess(centre) > 0:
        return np.nan
    for reach in step * 2.0 ** np.arange(_MOST_DOUBLINGS):
        if excess(centre + reach) < 0:
            return optimize.brentq(excess, centre, centre + reach, xtol=_END_TOL * abs(step))
    return np.copysign(np.inf, step)


@quiet
def table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables of chi-square tests, each with a ``statistic``, its ``df`` and a ``pvalue``."""
    statistics = np.column_stack([each["statistic"] for each in tables])
    tests = list(map(pooled_test, statistics, tables[0]["df"]))
    return tables[0].assign(
        statistic=[test.statistic for test in tests], pvalue=[test.pvalue for test in tests]
    )
