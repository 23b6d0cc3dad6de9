"""Weights, clusters, fixed effects, instruments and quantiles, against R and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import penel
import penel.formula.api as pf
from tests.helpers import DATA as FILES
from tests.helpers import REFERENCE, close, simulate, textbook, with_instruments

R = json.loads((FILES / "everyday" / "values.json").read_text())
GUNS, ENGEL = (pd.read_csv(FILES / "everyday" / f"{n}.csv") for n in ("guns", "engel"))
MROZ, VETERAN = penel.datasets.load("mroz"), penel.datasets.load("veteran")
DATA = with_instruments(simulate(240)).assign(
    k=lambda d: d.index % 3 + 1, w=lambda d: np.exp(d.d / 2)
)

BUILDERS = {
    "ols": lambda d, **k: pf.ols("y ~ a + b + c", d, **k),
    "logit": lambda d, **k: pf.logit("event ~ a + b + c", d, **k),
    "poisson": lambda d, **k: pf.poisson("count ~ a + b + c", d, **k),
    "gamma": lambda d, **k: pf.glm("positive ~ a + b + c", d, family=GAMMA, **k),
    "rlm": lambda d, **k: pf.rlm("y ~ a + b + c", d, **k),
    "bisquare": lambda d, **k: pf.rlm("y ~ a + b + c", d, M="bisquare", **k),
    "quantreg": lambda d, **k: pf.quantreg("y ~ a + b + c", d, bandwidth=0.2, **k),
    "iv": lambda d, **k: pf.iv("y ~ [a ~ z1] + b + c", d, **k),
    "phreg": lambda d, **k: pf.phreg("Surv(t, seen) ~ a + b + c", d, ties="breslow", **k),
    "ahreg": lambda d, **k: pf.ahreg("Surv(t, seen) ~ a + b + c", d, **k),
    "aft": lambda d, **k: pf.aft("Surv(np.minimum(y, 2.5), y < 2.5) ~ a + b + c", d, **k),
    "em": lambda d, **k: pf.em("y ~ a_gaps + b + c", d, **k),
    "aipw": lambda d, **k: pf.aipw("y ~ a_gaps + b + c", d, **k),
    "gee": lambda d, groups="g", **k: pf.gee("y ~ a + b + c", groups, d, **k),
}
GAMMA = sm.families.Gamma(sm.families.links.Log())


def same(fit, expected, tol=1e-6):
    expected = (
        expected if isinstance(expected, dict) else {"params": expected.params, "bse": expected.bse}
    )
    assert_allclose(fit.params, expected["params"], tol, 1e-12)
    assert_allclose(fit.bse, expected["bse"], tol)


@pytest.mark.parametrize("name", BUILDERS)
def test_the_scale_of_the_weights_changes_nothing(name, tmp_path):
    one, other = (BUILDERS[name](DATA, weights=k * DATA.w).fit(n_boot=50) for k in (1, 1e4))
    same(one, other, 1e-5)
    assert one.converged and one.params.ne(0).sum() > 1 and "Weights" in str(one.summary())
    one.save(tmp_path / "fit")
    close(penel.load(tmp_path / "fit").el_test("b").statistic, one.el_test("b").statistic, 1e-4)


@pytest.mark.parametrize("name", [name for name in BUILDERS if name not in ("aipw", "gee")])
def test_whole_weights_are_copies_of_a_row_in_one_cluster(name):
    copies = DATA.loc[DATA.index.repeat(DATA.k)].reset_index()
    options = {
        "penalty": None,
        "method": "equations",
        "cov_type": "jackknife" if name == "aft" else "HC0",
    }
    weighted = BUILDERS[name](DATA, weights="k").fit(**options)
    same(
        weighted,
        BUILDERS[name](copies, groups="index").fit(**options),
        0.05 if name in ("aft", "quantreg") else 1e-4,
    )


@pytest.mark.parametrize("name", BUILDERS)
def test_every_model_takes_groups(name, tmp_path):
    fit = BUILDERS[name](DATA, groups="g").fit(n_boot=50)
    assert fit.converged and "b" in fit.selected and "80" in str(fit.summary())
    assert len(fit.model.estimating_equations(fit.params)) == 80
    assert fit.model.average(n_draws=200).inclusion["b"] > 0.5 and fit.stability(2)["b"] > 0
    fit.save(tmp_path / "fit")
    close(penel.load(tmp_path / "fit").el_test("b").statistic, fit.el_test("b").statistic, 1e-4)


def test_clustered_means_and_moments():
    cluster_means = penel.Mean(DATA.groupby("g")[["a", "b"]].mean()).fit(None)
    same(penel.Mean(DATA[["a", "b"]], groups=DATA.g).fit(None), cluster_means)
    moments = penel.Moments(lambda m, d: d[["a", "b"]] - m, DATA, [0.0, 0.0], groups="g")
    same(moments.fit(None), cluster_means)


def test_zero_weights_drop_rows_and_negative_ones_are_refused():
    weights = DATA.w * (DATA.f != "w")
    fit = pf.ols("y ~ a + f", DATA, weights=weights).fit(None)
    same(fit, pf.ols("y ~ a + f", DATA[weights > 0], weights="w").fit(None))
    assert fit.nobs == penel.OLS(DATA.y, DATA.a, weights=weights).nobs == (weights > 0).sum()
    with pytest.raises(penel.PenelError, match="weight 'a' must be zero or more"):
        pf.ols("y ~ b", DATA, weights="a")


def test_proportions_with_their_trials_are_a_table_of_counts():
    table = pd.DataFrame(
        {"x": np.arange(8), "yes": [3, 9, 8, 15, 20, 19, 31, 33], "n": 40 + np.arange(8)}
    )
    counts = pf.logit("yes + I(n - yes) ~ x", table).fit()
    shares = pf.logit("I(yes / n) ~ x", table, weights="n").fit()
    same(shares, counts, 1e-9)
    close(shares.llf, counts.llf)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "nonrobust"])
def test_statsmodels_names_for_covariances(cov_type):
    expected = smf.wls("y ~ a + f", DATA, weights=DATA.w).fit(cov_type=cov_type)
    same(pf.wls("y ~ a + f", DATA, "w").fit(None, cov_type=cov_type), expected)


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ a", None), ("count ~ a", sm.families.Poisson())]
)
def test_clustered_errors_are_statsmodels(formula, family):
    expected = smf.glm(formula, DATA, family=family).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.g}
    )
    same(pf.glm(formula, DATA, family=family, groups="g").fit(None, cov_type="cluster"), expected)


def test_weighted_and_clustered_fits_are_rs():
    for ties in ("efron", "breslow"):
        model = pf.phreg("Surv(time, status) ~ karno + trt", VETERAN, weights="age", ties=ties)
        same(model.fit(None), R[ties])
    pigs = textbook("dietox").assign(w=lambda d: 1 + d.Pig % 3 + d.Time / 6)
    same(pf.gee("Weight ~ Time", "Pig", pigs, weights="w").fit(None), R["gee"])
    pooled = pf.ols("np.log(violent) ~ law + income", GUNS, groups="state")
    same(pooled.fit(None, cov_type="HC2"), R["cr2"])
    same(pooled.fit(None, cov_type="HC3"), R["cr3"])


def test_state_and_year_effects_with_clustered_errors(tmp_path):
    options = {"absorb": ["state", "year"], "groups": "state", "weights": "population"}
    model = pf.ols("np.log(violent) ~ law + income + density", GUNS, **options)
    same(model.fit(None, cov_type="sandwich"), R["guns"]["sandwich"])
    # R's lm counts the 50 dummies of the states, which are nested in the clusters.
    rows, dummies = len(GUNS), R["guns"]["cluster"]
    errors = np.array(dummies["bse"]) * np.sqrt((rows - 76) / (rows - 26))
    same(model.fit(None, cov_type="cluster"), dummies | {"bse": errors})
    fit = model.fit(unpenalized="law")
    fit.save(tmp_path / "fit")
    assert fit.converged and not fit.warnings
    close(penel.load(tmp_path / "fit").predict(GUNS[::50]), fit.fittedvalues[::50])


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "nonrobust"])
def test_absorbing_equals_the_fit_with_dummies(cov_type):
    data = DATA.assign(unit=DATA.index % 37)
    fit = pf.ols("y ~ a + b", data, absorb=["unit", "f"], weights="w").fit(None, cov_type=cov_type)
    expected = smf.wls("y ~ a + b + C(unit) + f", data, weights=data.w).fit(cov_type=cov_type)
    same(fit, {"params": expected.params[-2:], "bse": expected.bse[-2:]})
    close(fit.fittedvalues, expected.fittedvalues)
    close(
        [fit.df_resid, fit.rsquared, fit.aic], [expected.df_resid, expected.rsquared, expected.aic]
    )


def test_two_stage_least_squares_is_ivreg():
    model = pf.iv("np.log(wage) ~ experience + [education ~ meducation + feducation]", MROZ)
    fit = model.fit(None, method="equations")
    same(fit, R["ivreg_hc0"])
    same(model.fit(None, method="equations", cov_type="nonrobust"), R["ivreg"])
    close(fit.first_stage["F"], R["first_stage"])


def test_el_on_the_instruments_is_gel():
    formula = "np.log(wage) ~ [education ~ meducation + feducation + heducation]"
    formula += " + experience + I(experience**2)"
    fit, expected = pf.iv(formula, MROZ).fit(None), REFERENCE["mroz_iv"]
    close(fit.params, expected["params"])
    close(fit.overid_test().statistic, expected["overid_elr"])
    assert "1.081 (2 df)" in str(fit.summary()) and "First-stage F" in str(fit.summary())


@pytest.mark.parametrize("method", ["pel", "equations"])
def test_selection_keeps_the_endogenous_term_and_refits_the_rest(method):
    fit = pf.iv(
        "y ~ . + [c ~ z]", DATA[["y", "a", "b", "c", "d"]].assign(z=DATA.c + DATA.z1 - DATA.a)
    ).fit(method=method)
    assert fit.selected == ["a", "b", "c"]
    fit = pf.iv("y ~ b + c + d + [a ~ z1 + z2]", DATA).fit(method=method)
    expected = pf.iv("y ~ b + [a ~ z1 + z2]", DATA).fit(None, method=method, cov_type="jackknife")
    close(fit.params[expected.params.index], expected.params)
    close(fit.bse.dropna(), expected.bse)


def test_a_control_that_confounds_the_instrument_stays():
    rng = np.random.default_rng(0)
    control, noise, error, other = rng.standard_normal((4, 2000))
    data = pd.DataFrame({"control": control, "z": 0.7 * control + noise, "other": other})
    data["x"] = 0.15 * data.z + 3 * control + error
    fit = pf.iv(
        "y ~ control + other + [x ~ z]", data.assign(y=data.x + 0.6 * control + error)
    ).fit()
    assert fit.selected == ["control", "x"] and "Not penalized, for going" in " ".join(
        str(fit.summary()).split()
    )


def test_instruments_with_fixed_effects_and_missing_values():
    data = DATA.assign(z2=DATA.z2.mask(DATA.index < 5), b=DATA.b.mask(DATA.index > 235))
    fit = pf.iv("y ~ b + [a ~ z1 + z2]", data, absorb="f").fit(
        None, method="equations", cov_type="HC0"
    )
    expected = pf.iv("y ~ f + b + [a ~ z1 + z2]", data.dropna(subset=["z2", "b"])).fit(
        None, method="equations"
    )
    same(fit, {"params": expected.params[-2:], "bse": expected.bse[-2:]})
    close(fit.first_stage, expected.first_stage)
    close(fit.predict(data[10:12].drop(columns="z1")), expected.fittedvalues.loc[10:11])


def test_many_instruments_and_weak_ones():
    rng = np.random.default_rng(0)
    z, error = rng.standard_normal((150, 200)), rng.standard_normal(150)
    x = z[:, 0] + z[:, 1] + 2 * error
    ones = np.ones(150)
    fit = penel.IV(x + 2 * error, np.column_stack([ones, x]), np.column_stack([ones, z])).fit()
    assert fit.method == "pel2" and abs(fit.params["x1"] - 1) < 2.5 * fit.bse["x1"] < 0.45
    with pytest.warns(penel.WeakInstrumentWarning):
        assert "Weak" in str(pf.iv("y ~ [a ~ c]", DATA).fit().summary())


@pytest.mark.parametrize("q", R["engel"])
def test_quantiles_are_near_quantregs(q):
    fit, expected = pf.quantreg("foodexp ~ income", ENGEL, float(q)).fit(None), R["engel"][q]
    close((fit.params - expected["params"]) / expected["bse"], 0, 1 / 3)
    close(np.log(fit.bse / expected["bse"]), 0, 0.5)
    close(
        pf.quantreg("I(foodexp / 1e3) ~ income", ENGEL, float(q)).fit(None).tvalues,
        fit.tvalues,
        1e-4,
    )


def test_a_discrete_response_brings_a_warning():
    with pytest.warns(penel.PenelWarning, match="are equal"):
        pf.quantreg("count ~ a", DATA)


def test_the_bisquare_is_statsmodels_and_selects_despite_outliers():
    norm = sm.robust.norms.TukeyBiweight()
    expected = smf.rlm("y ~ a + b", DATA, M=norm).fit(tol=1e-14, maxiter=500)
    same(pf.rlm("y ~ a + b", DATA, M=norm).fit(None, cov_type="model"), expected, 1e-5)
    model = pf.rlm(
        "y ~ a + b + c",
        DATA.assign(y=DATA.y + 100 * DATA.a + 500 * (DATA.k > 2) * (DATA.g % 2)),
        M=norm,
    )
    assert model.fit().selected == model.best_subset().selected == ["a", "b"]


@pytest.mark.parametrize("search", ["fit", "best_subset", "stepwise"])
def test_hierarchy(search, tmp_path):
    model = pf.ols("y ~ a + b + c * d + a:d", DATA.assign(y=DATA.y + DATA.c * DATA.d))
    free, kept = getattr(model, search)(), getattr(model, search)(hierarchy=True)
    assert free.selected == ["a", "b", "c:d"] and "'c:d' is kept without" in str(free.summary())
    assert kept.selected == ["a", "b", "c", "d", "c:d"] and "without" not in str(kept.summary())
    assert kept.selective_pvalues["c"] == pytest.approx(kept.pvalues["c"], abs=0.03)
    kept.save(tmp_path / "fit")
    assert str(penel.load(tmp_path / "fit").summary()) == str(kept.summary())


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(1 * event) ~ a + f", "Binomial"),
        ("count + k ~ a", "Binomial"),
        ("count ~ a", "Poisson"),
        ("positive ~ a", GAMMA),
        ("y ~ a", "Gaussian"),
    ],
)
def test_fit_statistics_are_statsmodels(formula, family):
    family = getattr(sm.families, family)() if isinstance(family, str) else family
    fit = pf.glm(formula, DATA, family=family).fit(None)
    expected = smf.glm(formula, DATA, family=family).fit(tol=1e-13)
    for name in ("llf", "aic", "deviance", "scale", "resid_pearson"):
        close(getattr(fit, name), getattr(expected, name), 1e-5)
    close(fit.bic, expected.bic_llf, 1e-5)


def test_least_squares_statistics_and_the_table():
    fit = pf.wls("y ~ a + b + c", DATA, "w").fit()
    expected = smf.wls("y ~ a + b", DATA, weights=DATA.w).fit()
    for name in ("llf", "aic", "bic", "scale", "rsquared", "rsquared_adj", "resid_pearson"):
        close(getattr(fit, name), getattr(expected, name))
    assert not hasattr(pf.logit("event ~ a", DATA).fit(), "rsquared")
    frame = fit.to_frame()
    assert frame.columns.is_unique and frame["coef"].equals(fit.params)
    close(frame.iloc[:3, -2:], fit.conf_int(method="selective")[:3])
    odds = pf.logit("event ~ a", DATA).fit()
    close(odds.to_frame(ratios=True)["OR [0.025"], np.exp(odds.conf_int()[0]))
    assert "sel. OR [0.025" in str(odds.summary(ratios=True))


@pytest.mark.parametrize(
    "options",
    [{}, {"at": "mean"}, {"at": "median", "method": "eydx"}, {"dummy": True}, {"method": "eyex"}],
)
@pytest.mark.parametrize("model", ["probit", "poisson"])
def test_marginal_effects_are_statsmodels(model, options):
    formula = "I(1 * event) ~ a + seen"
    found = getattr(pf, model)(formula, DATA).fit(None).get_margeff(**options)
    expected = getattr(smf, model)(formula, DATA).fit(cov_type="HC0", disp=0).get_margeff(**options)
    close(found.margeff, expected.margeff)
    close(found.margeff_se, expected.margeff_se, 1e-5)
    assert "Marginal effects" in str(found.summary())


def test_checks_of_proportional_hazards_are_rs():
    fit = pf.phreg("Surv(time, status) ~ karno + celltype + age", VETERAN).fit(None)
    for transform, expected in R["zph"].items():
        close(fit.ph_test(transform)["statistic"], expected, 1e-5)
    close(np.sort(fit.schoenfeld_residuals["karno"].dropna()), R["cox"]["schoenfeld"], 1e-5)
    close([fit.llf, fit.bic], [R["cox"]["llf"], R["cox"]["bic"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.iv("y ~ a + b", DATA), "square brackets"),
        (lambda: pf.iv("y ~ [a + b ~ z1]", DATA), "no fewer instruments"),
        (lambda: pf.iv("y ~ z1 + [a ~ z1]", DATA), "0 excluded"),
        (lambda: pf.ols("y ~ a + g", DATA, absorb="g"), "'g' does not vary within"),
        (lambda: pf.ols("y ~ a", DATA, absorb="f").fit().predict({"a": 0, "f": "q"}), "never saw"),
        (lambda: pf.quantreg("y ~ a", DATA, 50), "between 0 and 1"),
        (lambda: pf.ols("y ~ a", DATA, weights="w", var_weights="w"), "one of the two"),
        (lambda: pf.ols("y ~ a", DATA).fit().summary(ratios=True), "logit or log link"),
    ],
)
def test_the_message_names_the_cause(call, message):
    with pytest.raises(penel.PenelError, match=message):
        call()
