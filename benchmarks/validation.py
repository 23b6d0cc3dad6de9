"""Whether the corrected performance is that of the fitted model on its population.

Samples are drawn from large real data sets, as in ``real``. The mean error does not depend on the
number of bootstrap samples, so the time goes into replicates instead.
"""

from __future__ import annotations

import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import penel
import penel.formula.api as pf
from benchmarks.real import POPULATIONS, Population, population

ROWS, N_BOOT = 150, 2
#: Each family's measure, and the mean error that is allowed.
TARGETS = {"binomial": ("auc", 0.02), "gaussian": ("r2", 0.04), "poisson": ("r2", 0.04)}


def on_population(whole: Population, params: np.ndarray) -> float:
    """The measure on every row, by formulas that share no code with the package."""
    eta = (whole.x * params).sum(axis=1)
    if whole.family == "binomial":
        ones, zeros = eta[whole.y == 1], eta[whole.y == 0]
        ranks = stats.rankdata(np.concatenate([ones, zeros]))[: len(ones)]
        return (ranks.mean() - (len(ones) + 1) / 2) / len(zeros)
    mean = np.exp(eta) if whole.family == "poisson" else eta
    return 1 - np.mean((whole.y - mean) ** 2) / whole.y.var()


def replicate(whole: Population, number: int) -> tuple[float, float, float]:
    """The population's, the apparent and the corrected measure; NaN if there is no sound fit."""
    rows = np.random.default_rng([ROWS, number]).integers(len(whole.y), size=ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penel.PenelWarning)
        try:
            fit = penel.GLM(whole.y[rows], whole.x[rows], whole.family).fit()
            found = fit.validate(n_boot=N_BOOT, seed=number).performance
        except penel.PenelError:
            return np.nan, np.nan, np.nan
    apparent, _, corrected = found.loc[TARGETS[whole.family][0]]
    return on_population(whole, fit.params.to_numpy()), apparent, corrected


def pbc_seconds() -> float:
    """The processor time of 200 resamples of a Cox model of every column."""
    fit = pf.phreg("Surv(time, status == 2) ~ . - id", penel.datasets.load("pbc")).fit()
    start = time.process_time()
    fit.validate(n_boot=200)
    return time.process_time() - start


def run(reps: int = 200, populations: Path = POPULATIONS) -> None:
    """Print each population's mean errors, and then the time on pbc."""
    print("| Population | Measure | True | Apparent error | Corrected error (s.e.) | Allowed |")
    print("|---|---|---|---|---|---|")
    for entry in json.loads(populations.read_text()):
        whole, (measure, allowed) = population(**entry), TARGETS[entry["family"]]
        rows = [replicate(whole, number) for number in range(reps)]
        found = pd.DataFrame(rows, columns=["true", "apparent", "corrected"]).dropna()
        errors = found[["apparent", "corrected"]].sub(found["true"], axis=0)
        print(
            f"| {entry['source']} | {measure} | {found['true'].mean():.3f} "
            f"| {errors['apparent'].mean():+.3f} "
            f"| {errors['corrected'].mean():+.3f} ({errors['corrected'].sem():.3f}) | {allowed} |",
            flush=True,
        )
    print(f"\n200 resamples of pbc: {pbc_seconds():.1f} s")
