"""EL tests: hypotheses, calibrations and awkward cases."""

import numpy as np
import pytest
from scipy import optimize, stats

import penel
import penel.formula.api as pf
from penel.penalties import Lasso
from tests.helpers import MODELS, close, plain_el, simulate

DATA = simulate(150)


def test_every_way_of_writing_a_hypothesis():
    fit = pf.ols("y ~ a + b + f", DATA).fit(None)
    rows = np.eye(5)[1:3]
    forms = [
        "f",
        "f = 0",
        "f[T.v] = 0, f[T.w] = 0",
        ["f[T.v]", "f[T.w]"],
        rows,
        (rows, [0, 0]),
        "f[T.v] = f[T.w] = 0",
    ]
    tests = [fit.el_test(form) for form in [*forms, np.vstack([rows, rows.sum(axis=0)])]]
    assert {test.df for test in tests} == {2}
    close([test.statistic for test in tests], tests[0].statistic, 1e-6)
    assert fit.el_test("a = -2*b").null == "a + 2*b = 0"


@pytest.mark.parametrize(
    ("text", "message"),
    [("q = 0", "Cannot read"), ("a = 0, a = 1", "contradicts"), (np.eye(2), "5 columns")],
)
def test_bad_hypotheses(text, message):
    with pytest.raises(penel.PenelError, match=message):
        MODELS["ols"](DATA).fit(None).el_test(text)


def test_contrast_matches_a_general_optimiser():
    model = pf.poisson("count ~ a + b", DATA)
    found = optimize.minimize(
        lambda b: plain_el(model.estimating_equations([b[0], b[1], 0.2 - b[1]])), [0.5, 0.5]
    )
    assert model.fit(None).el_test("a + b = 0.2").statistic == pytest.approx(
        2 * found.fun, abs=1e-5
    )


def test_penalized_ratio_matches_a_general_optimiser():
    model = MODELS["ols"](DATA)
    fit = model.fit("lasso", lam=0.2, standardize=False)

    def objective(b):
        return (
            plain_el(model.estimating_equations([*b, 0, 0])) + 150 * Lasso().value(b[1:], 0.2).sum()
        )

    found = optimize.minimize(lambda b: objective(np.array([b[0], 0.5, b[1]])), [1, -0.5])
    test = fit.el_test("a = 0.5")
    assert fit.selected == ["a", "b"] and "Penalized" in test.kind
    assert test.statistic == pytest.approx(
        2 * (found.fun - objective(fit.params.to_numpy()[:3])), abs=1e-4
    )


def test_relaxed_ratio_on_own_or_all_equations():
    fit = MODELS["ols"](DATA).fit()
    own = pf.ols("y ~ a + b", DATA).fit(None).el_test("a = 1")
    assert fit.el_test("a = 1").statistic == pytest.approx(own.statistic, abs=1e-6)
    joint = fit.model.fit(None).el_test("a = 1, c = 0, d = 0").statistic
    papers = fit.el_test("a = 1", calibration="chi2")
    assert papers.statistic == pytest.approx(joint - fit.overid_test().statistic, abs=1e-5)
    assert "all equations" in papers.kind and "its own" in fit.el_test("a = 1").kind


def test_calibrations():
    fit = MODELS["ols"](DATA).fit(None)
    tests = {name: fit.el_test("a = 1", name) for name in (None, "chi2", "f", "bartlett")}
    statistic = tests["chi2"].statistic
    assert tests["chi2"].pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    assert tests["f"].pvalue == pytest.approx(stats.f.sf(statistic, 1, 145))
    x, resid = fit.model.exog, fit.resid.to_numpy()
    pull = np.linalg.pinv(x)[1] * resid
    inflation = ((pull * (1 + (x * np.linalg.pinv(x).T).sum(axis=1))) ** 2).sum() / (pull @ pull)
    assert tests[None].pvalue == pytest.approx(stats.f.sf(statistic / inflation, 1, 145))
    factor = 1 + (stats.kurtosis(pull, fisher=False) / 2 - stats.skew(pull) ** 2 / 3) / 150
    assert tests["bartlett"].pvalue == pytest.approx(stats.chi2.sf(statistic / factor, 1))
    boot = fit.el_test("a = 1", "bootstrap", n_boot=199)
    assert abs(boot.pvalue - tests[None].pvalue) < 0.1 and "bootstrap" in repr(boot)


def test_bootstrap_intervals_invert_their_test():
    fit, options = penel.Mean(DATA.positive).fit(None), {"calibration": "bootstrap", "n_boot": 99}
    for end in fit.conf_int(method="el", **options).iloc[0]:
        assert fit.el_test(f"positive = {end!r}", **options).pvalue == pytest.approx(0.05, abs=1e-4)


def test_null_outside_the_hull():
    with pytest.warns(penel.ConvexHullWarning):
        test = penel.Mean(DATA.positive).fit(None).el_test("positive = -1")
    assert test.statistic == np.inf and test.pvalue == 0 and not test.in_hull


def test_unbounded_interval():
    fit = penel.Mean([0.1, 0.5, 0.9, 2.0, 1.1]).fit(None, adjusted=True)
    with pytest.warns(penel.PenelWarning, match="unbounded"):
        assert fit.conf_int(0.01, method="el").iloc[0].tolist() == [-np.inf, np.inf]


def test_region_in_three_dimensions_and_its_plot():
    fit = MODELS["ols"](DATA).fit(None)
    region, point = fit.conf_region(["a", "b", "c"]), {"c": 0.1, "a": 1.0, "b": -0.7}
    assert region.statistic(point) == pytest.approx(
        fit.el_test("a = 1, b = -0.7, c = 0.1").statistic
    )
    with pytest.raises(penel.PenelError, match="two coefficients"):
        region.plot()
    labels = fit.conf_region(["a", "b"]).plot(points=8).axes[0].get_legend_handles_labels()[1]
    assert labels[:2] == ["95% EL region", "95% Wald ellipse"]
