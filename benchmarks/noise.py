"""How many false terms the default keeps, and how many real ones it finds."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

import penel
import penel.formula.api as pf
from benchmarks._cells import Runner, heading, mean_and_error, ratio_and_error, row
from benchmarks.real import population

Generator = np.random.Generator
_CLUSTER_SIZE = 5


def neighbours(rng: Generator, n: int, p: int, correlation: float = 0.4) -> Any:
    """Normal columns, each correlated with the next."""
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + (1 - correlation**2) ** 0.5 * x[:, j]
    return x


def _effects(rng: Generator, p: int, count: int, size: float) -> Any:
    beta = np.zeros(p)
    beta[rng.choice(p, count, replace=False)] = size
    return beta


def _table(x: Any, **others: Any) -> pd.DataFrame:
    return pd.DataFrame(x).add_prefix("x").assign(**others)


def _uneven(rng: Generator, x: Any) -> Any:
    return (x[:, :4] ** 2).sum(axis=1) / 24**0.5 * rng.standard_normal(len(x))


def _skewed(rng: Generator, n: int) -> Any:
    return (rng.lognormal(size=n) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def _rare(rng: Generator, eta: Any) -> Any:
    return 1.0 * (rng.random(len(eta)) < special.expit(-2.6 + 3.6 * eta))


def _survival(rng: Generator, x: Any, rate: Any, censoring_rate: float) -> pd.DataFrame:
    time, end = rng.exponential(1 / rate), rng.exponential(1 / censoring_rate, len(x))
    return _table(x, time=np.minimum(time, end), event=time < end)


def _clustered(rng: Generator, x: Any, beta: Any, count: int) -> tuple[Any, Any, Any]:
    """Clusters of unequal size that share half of the error, and half of every other column."""
    sizes = rng.gamma(3, size=count)
    groups = np.sort(rng.choice(count, len(x), p=sizes / sizes.sum()))
    x[:, ::2] = (x[:, ::2] + neighbours(rng, count, x.shape[1])[groups, ::2]) / 2**0.5
    errors = (rng.standard_normal(len(x)) + rng.standard_normal(count)[groups]) / 2**0.5
    return x, 1.5 * x @ beta + errors, groups


def _gee(rng: Generator, x: Any, beta: Any) -> Any:
    x, latent, groups = _clustered(rng, x, 1.3 * beta, len(x) // _CLUSTER_SIZE)
    data = _table(x, y=latent > 0.8)
    return pf.gee("y ~ .", groups, data, family="binomial", cov_struct="exchangeable")


def _clusters(rng: Generator, x: Any, beta: Any, count: int) -> Any:
    x, y, groups = _clustered(rng, x, beta, count)
    return pf.ols("y ~ .", _table(x, y=y), groups=groups)


def _iv(rng: Generator, x: Any, beta: Any) -> Any:
    z1, z2, shared, own = rng.standard_normal((4, len(x)))
    dose = 0.6 * (z1 + z2) + shared
    data = _table(x, z1=z1, z2=z2, dose=dose, y=dose + x @ beta + 0.6 * shared + 0.8 * own)
    return pf.iv("y ~ . + [dose ~ z1 + z2]", data)


def _factors(rng: Generator, x: Any, beta: Any) -> Any:
    """Every other column is cut into five levels, some of them rare."""
    data = _table(x, y=1.3 * x @ beta + _skewed(rng, len(x)))
    for name in data.columns[:-1:2]:
        data[name] = pd.Categorical(np.digitize(data[name], [-1.7, -0.7, 0.3, 1.3]))
    return pf.ols("y ~ .", data)


def _panel(rng: Generator, x: Any, beta: Any) -> Any:
    pairs = np.arange(len(x)) // 2
    y = 1.4 * x @ beta + _skewed(rng, len(x)) + rng.standard_normal(len(x))[pairs]
    return pf.ols("y ~ .", _table(x, y=y), absorb=pairs)


def _missing(rng: Generator, x: Any, beta: Any, function: Any) -> Any:
    y = x @ beta + _skewed(rng, len(x))
    x[rng.random(len(x)) < special.expit(-1.5 + 0.5 * x[:, 1]), 0] = np.nan
    return function("y ~ .", _table(x, y=y))


def _ordinal(rng: Generator, x: Any, beta: Any) -> Any:
    grade = np.digitize(1.9 * x @ beta + rng.logistic(size=len(x)), [-1.5, 0, 1, 2])
    return pf.ordinal("y ~ .", _table(x, y=grade))


def _multinomial(rng: Generator, x: Any, beta: Any) -> Any:
    utility = np.outer(x @ beta, [0, 2, -2, 0]) + rng.gumbel(size=(len(x), 4))
    return pf.mnlogit("y ~ .", _table(x, y=(utility + np.array([0.5, 0, 0, -0.3])).argmax(axis=1)))


def _negative_binomial(rng: Generator, x: Any, beta: Any) -> Any:
    y = rng.poisson(np.exp(1 + 1.3 * x @ beta) * rng.exponential(size=len(x)))
    return pf.negativebinomial("y ~ .", _table(x, y=y))


def _competing(rng: Generator, x: Any, beta: Any) -> Any:
    """Fine and Gray's (1999) design, in which the subdistribution hazards are proportional."""
    risk, (chance, uniform) = np.exp(1.8 * x @ beta), rng.random((2, len(x)))
    ever = 1 - 0.5**risk
    is_first, end = chance < ever, rng.uniform(0, 4, len(x))
    first = -np.log(1 - 2 * (1 - (1 - uniform * ever) ** (1 / risk)))
    time = np.where(is_first, first, rng.exponential(size=len(x)))
    status = (time < end) * np.where(is_first, 1, 2)
    return pf.finegray(
        "Surv(time, status) ~ .", _table(x, time=np.minimum(time, end), status=status)
    )


def completed(rng: Generator, data: pd.DataFrame, gaps: Any, count: int) -> list[pd.DataFrame]:
    """Proper normal imputations of the first columns, which are missing together in ``gaps``."""
    lost = max(data.shape[1] // 3, 1)
    x, y = sm.add_constant(data.iloc[:, lost:]).to_numpy(), data.iloc[:, :lost].to_numpy()
    inverse = np.linalg.inv(x[~gaps].T @ x[~gaps])
    slopes = inverse @ x[~gaps].T @ y[~gaps]
    residuals, frames = (y - x @ slopes)[~gaps], []
    for _ in range(count):
        cov = stats.invwishart.rvs(len(residuals) - len(slopes), residuals.T @ residuals, 1, rng)
        root = np.linalg.cholesky(np.atleast_2d(cov)).T
        drawn = slopes + np.linalg.cholesky(inverse) @ rng.standard_normal(slopes.shape) @ root
        frames.append(data.copy())
        frames[-1].iloc[gaps, :lost] = (x @ drawn + rng.standard_normal(y.shape) @ root)[gaps]
    return frames


def _imputed(rng: Generator, x: Any, beta: Any) -> Any:
    """A third of the columns are missing in about 40% of the rows."""
    data = _table(x, y=1.2 * x @ beta + rng.standard_normal(len(x)))
    gaps = rng.random(len(x)) < special.expit(-0.5 + 0.5 * data["y"].to_numpy())
    return pf.ols("y ~ .", penel.Imputations(completed(rng, data, gaps, 10)))


#: Each design's model, from a random stream, the covariates and the coefficients.
Design = Callable[[Generator, Any, Any], Any]
REGRESSIONS: dict[str, Design] = {
    "Normal": lambda rng, x, b: pf.ols("y ~ .", _table(x, y=x @ b + rng.standard_normal(len(x)))),
    "Uneven": lambda rng, x, b: pf.ols("y ~ .", _table(x, y=x @ b + _uneven(rng, x))),
    "Skewed": lambda rng, x, b: pf.ols("y ~ .", _table(x, y=x @ b + _skewed(rng, len(x)))),
    "Rare": lambda rng, x, b: pf.logit("y ~ .", _table(x, y=_rare(rng, x @ b))),
    "Counts": lambda rng, x, b: pf.poisson(
        "y ~ .", _table(x, y=rng.poisson(np.exp(1 + 1.3 * x @ b) * rng.exponential(size=len(x))))
    ),
}
OTHERS: dict[str, Design] = {
    "Cox, 20% events": lambda rng, x, b: pf.phreg(
        "Surv(time, event) ~ .", _survival(rng, x, np.exp(2.2 * x @ b), 4)
    ),
    "Additive hazards": lambda rng, x, b: pf.ahreg(
        "Surv(time, event) ~ .",
        _survival(rng, x, np.maximum(1 + np.clip(x, -1, 1) @ b * 1.4, 0.05), 1),
    ),
    "Buckley-James": lambda rng, x, b: pf.aft(
        "Surv(np.log(time), event) ~ .", _survival(rng, x, np.exp(1.6 * x @ b), 0.5)
    ),
    "GEE, binary": _gee,
    "Median, uneven": lambda rng, x, b: pf.quantreg("y ~ .", _table(x, y=x @ b + _uneven(rng, x))),
    "Quantile 0.9, skewed": lambda rng, x, b: pf.quantreg(
        "y ~ .", _table(x, y=3 * x @ b + _skewed(rng, len(x))), q=0.9
    ),
    "Instruments": _iv,
    "Weights, skewed": lambda rng, x, b: pf.wls(
        "y ~ .", _table(x, y=1.5 * x @ b + _skewed(rng, len(x))), rng.lognormal(size=len(x))
    ),
    "Weights, rare": lambda rng, x, b: pf.logit(
        "y ~ .", _table(x, y=_rare(rng, 1.5 * x @ b)), weights=rng.lognormal(size=len(x))
    ),
    "15 clusters": partial(_clusters, count=15),
    "50 clusters": partial(_clusters, count=50),
    "Two periods, absorbed": _panel,
    "Factors, skewed": _factors,
    "Missing, aipw": partial(_missing, function=pf.aipw),
    "Missing, em": partial(_missing, function=pf.em),
    "Missing, 10 imputations": _imputed,
    "Ordinal": _ordinal,
    "Multinomial": _multinomial,
    "Negative binomial": _negative_binomial,
    "Competing risks": _competing,
}
SIZES = ((100, 10), (300, 40))


def _false_and_found(fit: Any, beta: Any) -> tuple[int, int]:
    kept = np.isin([f"x{j}" for j in range(len(beta))], fit.selected)
    return int((kept & (beta == 0)).sum()), int((kept & (beta != 0)).sum())


def _selection(design: Design, n: int, p: int, rng: Generator) -> list[float]:
    """False terms from pure noise; and beside three effects, false terms and the share found."""
    counts = []
    for beta in (np.zeros(p), _effects(rng, p, 3, 4 / n**0.5)):
        counts.append(_false_and_found(design(rng, neighbours(rng, n, p), beta).fit(), beta))
    return [counts[0][0], counts[1][0], counts[1][1] / 3]


def _decoys(entry: dict[str, str], n: int, rng: Generator) -> list[float]:
    """Beside a population's columns stand two copies of them, taken from other rows."""
    whole = population(**entry)
    rows, *others = rng.integers(len(whole.y), size=(3, n))
    x = np.hstack([whole.x[rows], *(whole.x[other, 1:] for other in others)])
    kept = np.flatnonzero(penel.GLM(whole.y[rows], x, whole.family).fit().params)
    return [(kept >= whole.x.shape[1]).sum(), (kept < whole.x.shape[1]).sum() - 1]


def discoveries(n: int, p: int, correlation: float, size: float, rng: Generator) -> list[float]:
    """The false share and the share found at a rate of 0.1: ours, and Benjamini and Hochberg's."""
    x, beta = neighbours(rng, n, p, correlation), _effects(rng, p, 10, size / n**0.5)
    beta *= rng.choice([-1, 1], p)
    y, exog = x @ beta + _uneven(rng, x), sm.add_constant(x)
    choices = [penel.OLS(y, exog).fit(fdr=0.1).params.to_numpy()[1:] != 0]
    if p < n:
        pvalues = sm.OLS(y, exog).fit(cov_type="HC3").pvalues[1:]
        choices.append(multipletests(pvalues, 0.1, "fdr_bh")[0])
    shares = [((k & (beta == 0)).sum() / max(k.sum(), 1), k[beta != 0].mean()) for k in choices]
    return list(np.ravel(shares))


def _wide_logistic(n: int, effects: tuple[float, ...], rng: Generator) -> list[float]:
    """The selective intervals that cover the coefficients of the selected model, and all."""
    x, beta = rng.standard_normal((n, 300)), np.zeros(300)
    beta[: len(effects)] = effects
    fit = pf.logit("y ~ .", _table(x, y=rng.random(n) < special.expit(x @ beta))).fit()
    kept = np.flatnonzero(fit.params.to_numpy()[1:])
    low, high = fit.conf_int(method="selective").to_numpy()[1:][kept].T
    many = rng.standard_normal((20_000, len(effects)))
    real = kept[kept < len(effects)]  # the others are independent of everything, and so zero
    truth = np.zeros(len(kept))
    if len(real):
        model = sm.GLM(special.expit(many @ effects), many[:, real], sm.families.Binomial())
        truth[: len(real)] = model.fit(method="newton", max_start_irls=0).params
    return [((low <= truth) & (truth <= high)).sum(), len(kept), len(real) / len(effects)]


def _cancelling(rng: Generator) -> list[float]:
    """Two effects of opposite sign, on columns correlated 0.9, of which neither shows alone."""
    x, beta = neighbours(rng, 200, 10), np.zeros(10)
    x[:, 1], beta[:2] = 0.9 * x[:, 0] + 0.19**0.5 * rng.standard_normal(200), (0.7, -0.7)
    false, found = _false_and_found(REGRESSIONS["Normal"](rng, x, beta).fit(), beta)
    return [false, found / 2]


def run(runner: Runner, populations: Path) -> None:
    """Print the tables."""
    for designs in (REGRESSIONS, OTHERS):
        heading("Design", "False terms, no effects", "False terms, three effects", "Share found")
        cells = {
            f"{name}, {n} x {p}": partial(_selection, design, n, p)
            for name, design in designs.items()
            for n, p in SIZES
        }
        for name, found in runner.run(cells):
            row(name, *map(mean_and_error, found.T))

    heading("Populations", "Decoys", "In the worst population", "Real columns")
    entries = json.loads(populations.read_text("utf-8"))
    for n in (150, 500):
        cells = {f"Decoys, {e['source']}, {n}": partial(_decoys, e, n) for e in entries}
        if found := [measures for _, measures in runner.run(cells)]:
            decoys, real = map(mean_and_error, np.vstack(found).T)
            row(f"n = {n}", decoys, f"{max(each[:, 0].mean() for each in found):.2f}", real)

    heading("`fdr=0.1`", "False share", "Found", "BH: false share", "BH: found")
    designs = ((300, 40, 0.0, 3.5), (300, 40, 0.5, 3.5), (300, 40, 0.8, 5), (200, 300, 0.5, 4.5))
    cells = {f"{d[0]} x {d[1]}, correlation {d[2]:g}": partial(discoveries, *d) for d in designs}
    for name, found in runner.run(cells):
        row(name, *[*map(mean_and_error, found.T), "", ""][:4])

    heading("Logistic, 300 columns", "Selective coverage", "Share found")
    designs = ((64, (1.5,)), (64, (1.0, 1.0)), (100, (1.5, -1.0)), (100, (2.0, 2.0)))
    cells = {f"n = {n}, effects {list(b)}": partial(_wide_logistic, n, b) for n, b in designs}
    for name, found in runner.run(cells):
        row(name, ratio_and_error(*found.T[:2]), mean_and_error(found[:, 2]))

    heading("Design", "False terms", "Share found")
    for name, found in runner.run({"Two effects that cancel": _cancelling}):
        row(name, *map(mean_and_error, found.T))
