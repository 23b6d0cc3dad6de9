"""Warm timings beside statsmodels, skglm and R's gmm."""

from __future__ import annotations

import importlib.util
import shutil
import subprocess
import warnings

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import penel
import penel.formula.api as pf
from benchmarks._timing import regression, report, seconds, versus


def tuned_fits() -> None:
    """The whole default fit, model construction included, over one unpenalized GLM fit."""
    visits = penel.datasets.load("dvisits")
    formula = "doctorco ~ " + " + ".join(visits.columns[1:])
    times = seconds(
        lambda: pf.poisson("doctorco ~ .", visits).fit(),
        lambda: smf.glm(formula, visits, family=sm.families.Poisson()).fit(),
    )
    versus("dvisits: fit() / statsmodels GLM", *times, "at most 4x")
    for n, p, target in ((100_000, 20, "at most 2.5x"), (100, 8, "at most 10 ms")):
        y, x = regression(n, p)
        times = seconds(lambda y=y, x=x: penel.OLS(y, x).fit(), lambda y=y, x=x: sm.GLM(y, x).fit())
        versus(f"Gaussian {n} x {p}: fit() / statsmodels GLM", *times, target)


def inference() -> None:
    """EL tests and intervals at n = 1,000 and p = 10; the intervals' time includes the fit."""
    y, x = regression(1000, 10)
    (ours,) = seconds(lambda: penel.OLS(y, x).fit(None).conf_int(method="el"))
    report("All EL intervals, 1000 x 10", f"{1e3 * ours:.1f} ms", "under 100 ms")
    x, values = np.roll(x, 1, axis=1), (2.9, 2.95, 3.0, 3.05, 3.1)
    ours, theirs = penel.OLS(y, x).fit(None), sm.OLS(y, x).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = seconds(
            lambda: [ours.el_test(f"x1 = {value}") for value in values],
            lambda: [theirs.el_test(np.array([value]), np.array([1])) for value in values],
        )
    label = "el_test / statsmodels el_test, 1000 x 10, five nulls"
    versus(label, times[0] / len(values), times[1] / len(values), "at most 0.01x")


def after_selection() -> None:
    """What a report adds to the fit; each call has a new fit, since results remember."""
    visits = pf.poisson("doctorco ~ .", penel.datasets.load("dvisits"))
    alone, summarised = seconds(visits.fit, lambda: visits.fit().summary())
    report(
        "dvisits: summary(), with its selective intervals", f"{1e3 * (summarised - alone):.0f} ms"
    )
    wide = penel.OLS(*regression(100, 300))
    alone, tested = seconds(wide.fit, lambda: wide.fit().el_test("x3", within="full"))
    report('el_test(within="full"), 100 x 300', f"{1e3 * (tested - alone):.0f} ms")


def likelihood() -> None:
    """Penalized likelihood on one 50-level MCP path, and one lasso fit."""
    y, x = regression(1000, 50, intercept=False)
    options = {"method": "likelihood", "standardize": False, "relax": False}
    times = seconds(
        lambda: penel.OLS(y, x).fit("lasso", lam=0.05, **options),
        lambda: sm.OLS(y, x).fit_regularized(alpha=0.05),
    )
    versus("Lasso / statsmodels fit_regularized, 1000 x 50", *times)
    if importlib.util.find_spec("skglm") is None:
        return report("MCP path / skglm", "skipped: skglm is not installed")
    from skglm import MCPRegression

    for n, p in ((100, 8), (1000, 50), (20_000, 50), (200, 1000)):
        y, x = regression(n, p, intercept=False)
        grid = np.abs(y @ x).max() / n * np.geomspace(1, 0.02, 50)
        peer = MCPRegression(gamma=3.0, fit_intercept=False, tol=1e-7)
        times = seconds(
            lambda y=y, x=x, grid=grid: penel.OLS(y, x).fit("mcp", lam=grid, **options),
            lambda y=y, x=x, grid=grid, peer=peer: peer.path(x, y, grid),
            budget=1.0,
        )
        versus(f"MCP path / skglm, {n} x {p}", *times, "at most 1x")


_GEL = """
suppressMessages(library(gmm)); d <- read.csv(file("stdin"))
fit <- function() gel(log(wage) ~ education + experience + I(experience^2),
  ~ experience + I(experience^2) + meducation + feducation + heducation, data = d, type = "EL")
invisible(fit()); cat(median(replicate(5, system.time(fit())[["elapsed"]])))
"""


def moments() -> None:
    """The over-identified Mroz wage equation."""
    data = penel.datasets.load("mroz")
    common = np.column_stack([np.ones(len(data)), data.experience, data.experience**2])
    x, z = np.column_stack([common, data.education]), np.hstack([common, data.iloc[:, 3:]])
    y = np.log(data.wage.to_numpy())
    (ours,) = seconds(
        lambda: penel.Moments(lambda b, _: z * (y - x @ b)[:, None], None, np.zeros(4)).fit(None)
    )
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", _GEL], input=data.to_csv(), capture_output=True, text=True
    )
    if not done or done.returncode:
        return report("mroz / R gmm::gel", f"{1e3 * ours:.1f} ms; R with gmm is not installed")
    versus("mroz / R gmm::gel", ours, float(done.stdout))


def run() -> None:
    """Print every warm timing."""
    tuned_fits()
    inference()
    after_selection()
    likelihood()
    moments()
