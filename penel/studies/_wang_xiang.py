"""The simulations of Wang and Xiang (2016), section 5."""

from __future__ import annotations

import functools
from functools import partial
from typing import Any

import numpy as np

from penel._typing import Array
from penel.models._survival import AHReg
from penel.penalties import AdaptiveLasso
from penel.studies._draws import autoregressive, censoring_limit, normal_rows
from penel.studies._measures import Measure, Sample, dropped, oracle, rejection
from penel.studies._runner import AS_PUBLISHED, Study

SIZES = {100: 9, 200: 15, 400: 21}


def _truth(p: int, d: int, first: float) -> Array:
    truth = np.zeros(p)
    truth[: 3 * d // 2] = np.tile([2, 0, -2], d // 2)
    truth[0] = first
    return truth


def _rows(rng: np.random.Generator, n: int, truth: Array, rho: float) -> Array:
    """Normal covariates, given that the hazard 1 + x'beta is positive."""
    x = np.empty((0, len(truth)))
    while len(x) < n:
        fresh = normal_rows(rng, 2 * n, autoregressive(len(truth), rho))
        x = np.vstack([x, fresh[fresh @ truth > -1]])
    return x[:n]


@functools.cache
def _limit(d: int, rho: float, first: float, censored: float) -> float:
    truth = _truth(9, d, first)
    return censoring_limit(
        lambda rng, n: rng.exponential(1 / (1 + _rows(rng, n, truth, rho) @ truth)), censored
    )


def additive(
    rng: np.random.Generator, n: int, d: int, rho: float, censored: float, first: float = 2.0
) -> Sample:
    """The hazard 1 + x'beta with ``d`` coefficients of size 2, and uniform censoring."""
    truth = _truth(SIZES[n], d, first)
    x, test = np.split(_rows(rng, n + 500, truth, rho), [n])
    time = rng.exponential(1 / (1 + x @ truth))
    limit = rng.uniform(0, _limit(d, rho, first, censored), n)
    return Sample(AHReg(np.minimum(time, limit), x, time <= limit), truth, test_rows=test)


def _rejects_within_full(_: Sample, result: Any) -> float:
    """This test stands whether or not x1 is kept."""
    return float(result.el_test("x1 = 2", within="full").pvalue < 0.05)


_METHODS = {
    "SCAD": AS_PUBLISHED,
    "ALASSO": AS_PUBLISHED | {"penalty": AdaptiveLasso(0.5)},
    "Oracle": oracle,
}

STUDIES = [
    Study(
        f"wang-xiang-{table}",
        {
            f"{censored:.0%} ({n},{p},{rho})": partial(
                additive, n=n, d=d, rho=rho, censored=censored
            )
            for censored in (0.1, 0.2)
            for n, p in SIZES.items()
            for rho in (0.1, 0.5)
        },
        _METHODS,
        ["PE", "L2", "L1", "C", "IC"],
        f"Wang and Xiang (2016), Table {table}. Additive hazards, d={d}: censoring (n,p,rho)",
    )
    for table, d in ((1, 4), (2, 6))
] + [
    Study(
        "wang-xiang-3",
        {
            f"d={d} ({n},{p},{rho}) | {first:g}": partial(
                additive, n=n, d=d, rho=rho, censored=0.15, first=first
            )
            for d in (4, 6)
            for rho in (0.1, 0.5)
            for n, p in SIZES.items()
            for first in (2.0, 2.1, 2.2, 2.3, 2.4, 2.5)
        },
        _METHODS,
        [rejection("x1", 2.0)],
        "Wang and Xiang (2016), Table 3. Rejections of beta1 = 2 at 5%, by the true beta1",
    ),
    Study(
        "wang-xiang-size",
        {
            f"d={d} ({n},{p},{rho})": partial(additive, n=n, d=d, rho=rho, censored=0.15)
            for d in (4, 6)
            for rho in (0.1, 0.5)
            for n, p in SIZES.items()
        },
        {"SCAD": AS_PUBLISHED},
        [
            rejection("x1", 2.0),
            dropped("x1"),
            rejection("x1", 2.0, "If kept", skip_dropped=True),
            Measure("Within the full model", _rejects_within_full),
        ],
        "Wang and Xiang (2016), Table 3's first column. Rejections of the true beta1 = 2 at 5%",
    ),
]
