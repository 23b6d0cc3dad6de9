"""Data as it arrives: lined up by label, read as meant, or refused with the true cause."""

import io

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import penel
import penel.formula.api as pf
from tests.helpers import close, simulate

DATA = simulate(180).assign(k=lambda d: d.g % 5 + 1, days=lambda d: np.ceil(10 * d.t))
SHUFFLED = DATA.sample(frac=1, random_state=0)
DUMMIES = pd.get_dummies(DATA.assign(y=DATA.y + 2 * (DATA.f == "v")), columns=["f"], dtype=int)
ALL_DUMMIES = " ~ a + b + f_u + f_v + f_w"


def params(model):
    return model.fit(None).params


@pytest.mark.parametrize(
    "build",
    [
        lambda d: pf.poisson("count ~ a", DATA, exposure=d.positive),
        lambda d: pf.ols("y ~ a", DATA, offset=d.b, freq_weights=d.k),
        lambda d: pf.ols("y ~ a", DATA, subset=d.b > 0),
        lambda d: pf.ols("y ~ a + mine", DATA, eval_env={"mine": d.b}),
        lambda d: pf.phreg("t ~ a", DATA, status=d.seen, strata=d.f),
        lambda d: pf.gee("y ~ a", d.g, DATA, time=d.c, cov_struct="ar1"),
        lambda d: penel.OLS(d.y, DATA[["a", "b"]]),
        lambda d: penel.GLM(d[["count", "k"]], DATA[["a", "b"]], "binomial"),
        lambda d: penel.AIPW(DATA.y, DATA[["a_gaps", "b"]], d[["y"]], d[["y", "c"]]),
    ],
)
def test_labelled_values_line_up_by_label(build):
    close(params(build(SHUFFLED)), params(build(DATA)), 1e-9)
    with pytest.raises(penel.PenelError, match="index"):
        build(DATA.set_axis(DATA.index + 1000))


def test_new_rows_line_up_by_label():
    fit = pf.poisson("count ~ a", DATA, exposure="positive").fit(None)
    close(fit.predict(SHUFFLED[["a"]], exposure=DATA.positive), fit.fittedvalues[SHUFFLED.index])
    close(fit.predict(DATA.iloc[3]), fit.fittedvalues[3:4])
    arrays = penel.OLS(DATA.y, DATA[["a", "b"]]).fit(None)
    close(arrays.predict(DATA[["b", "a"]]), arrays.fittedvalues)
    with pytest.raises(penel.PenelError, match="'B', which differs only in case"):
        arrays.predict(DATA[["b", "a"]].rename(columns={"b": "B"}))


def test_dropped_terms_are_not_needed_to_predict():
    fit = pf.ols("y ~ a + f + bs(c, df=4)", DATA).fit()
    assert fit.selected == ["a"]
    close(fit.predict(DATA[["a"]]), fit.fittedvalues)


@pytest.mark.parametrize("term", ["I(a - a.mean())", "pd.qcut(a, 3, labels=False)", "df.a"])
def test_a_term_is_never_relearnt_on_new_rows(term):
    fit = pf.ols(f"y ~ {term}", DATA, eval_env={"df": DATA, "pd": pd}).fit(None)
    with pytest.raises(penel.PenelError, match=r"other rows|outside the data"):
        fit.predict(DATA[:30])


@pytest.mark.parametrize(
    "build",
    [
        lambda d: pf.poisson("count ~ a + f", d, exposure=d["positive"], subset=d["b"] > -1),
        lambda d: pf.phreg("Surv(t, seen) ~ a + strata(f)", d, groups="g"),
        lambda d: pf.gee("event ~ a", d["g"], d, family="binomial"),
        lambda d: pf.aipw("y ~ a_gaps + b", d, dropout="y"),
        lambda d: pf.em("y ~ a_gaps + b", d),
        lambda d: penel.GLM(d[["count", "k"]], d[["a", "b"]], "binomial"),
        lambda d: penel.Mean(d[["a", "b"]]),
    ],
)
def test_polars_gives_the_same_fit(build):
    assert params(build(polars.from_pandas(DATA))).equals(params(build(DATA)))


def test_arithmetic_is_in_double_precision():
    years = DATA.assign(year=2000 + DATA.g % 20)
    formula = "y ~ year + I(year**2) + I(year**3)"
    for dtype in ("float32", "int16"):
        close(pf.ols(formula, years.astype({"year": dtype})).exog, pf.ols(formula, years).exog, 0)


@pytest.mark.parametrize("model", [pf.phreg, pf.ahreg])
def test_times_that_differ_by_rounding_are_ties(model):
    born = np.random.default_rng(0).integers(15000, 25000, len(DATA)) / 365.25
    data = DATA.assign(exact=DATA.days / 365.25, rough=(born + DATA.days / 365.25) - born)
    assert data.rough.nunique() > data.exact.nunique()
    close(
        params(model("Surv(rough, seen) ~ a", data)), params(model("Surv(exact, seen) ~ a", data))
    )


def test_a_cox_model_has_no_origin_of_time():
    early = params(pf.phreg("Surv(-k - 3, days - 3, seen) ~ a", DATA))
    close(early, params(pf.phreg("Surv(days, seen) ~ a", DATA)))


@pytest.mark.parametrize("label", ["{}", "week {}", "V{}_am"])
def test_numbered_visits_go_by_their_number(label):
    data = DATA.assign(id=DATA.index // 12, visit=DATA.index % 12 + 1)

    def fit(frame):
        return pf.gee("y ~ a", "id", frame, time="visit", cov_struct="ar1").fit(None).params

    close(fit(data.assign(visit=data.visit.map(label.format))), fit(data), 1e-12)


def test_strata_may_be_given_in_two_places():
    both = params(pf.phreg("Surv(t, seen) ~ a + strata(f, event)", DATA))
    close(params(pf.phreg("Surv(t, seen) ~ a + strata(f)", DATA, strata="event")), both)
    close(params(pf.phreg("Surv(t, seen) ~ a", DATA, strata=["f", "event"])), both)


def test_tables_of_counts():
    table = pd.DataFrame({"x": [0, 1], "yes": [10, 30], "no": [40, 25]})
    fit = pf.logit("yes + no ~ x", table).fit()
    close(fit.params["x"], np.log(30 / 25 / (10 / 40)))
    close(fit.bse["x"], np.sqrt(1 / 10 + 1 / 30 + 1 / 40 + 1 / 25))
    expected = smf.gee("count + k ~ a", "g", DATA, family=sm.families.Binomial()).fit().params
    close(params(pf.gee("count + k ~ a", "g", DATA, family="binomial")), expected)
    assert pf.ols("y ~ a", DATA, freq_weights="k").fit(None).df_resid == DATA.k.sum() - 2


def test_the_lasso_takes_a_full_set_of_dummies():
    model = pf.ols("y" + ALL_DUMMIES, DUMMIES)
    fit = model.fit("lasso", method="likelihood", lam=0.05, standardize=False)
    weights = 0.05 * np.array([0, 1, 1, 1, 1, 1])
    expected = sm.OLS(model.endog, model.exog).fit_regularized(alpha=weights, maxiter=500)
    close(fit.fittedvalues, expected.fittedvalues, 1e-4)


@pytest.mark.parametrize("method", [None, "likelihood"])
def test_selection_among_a_full_set_of_dummies(method):
    model = pf.ols("y" + ALL_DUMMIES, DUMMIES)
    assert model.fit(method=method).selected == ["a", "b", "f_v"]
    nearly_all = model.fit(method=method, lam=1e-6, relax=True)
    assert len(nearly_all.selected) < 5 and nearly_all.bse.max() < 1


def test_separation_names_only_the_guilty_level():
    with pytest.warns(penel.SeparationWarning, match=r"Separation: 'f\[T.w\]' predict"):
        pf.logit("event ~ a + f", DATA.assign(event=DATA.event & (DATA.f != "w"))).fit(None)


def test_compare_names_the_rows_of_a_statsmodels_cox_fit():
    fits = [model("t ~ a + b", DATA, "seen").fit() for model in (pf.phreg, smf.phreg)]
    assert list(penel.compare(fits).params.index) == ["a", "b"]


UNTIDY = DATA.assign(
    f=DATA.f.mask(DATA.index == 0, "U "), visit=np.tile(["pre", "mid", "post"], 60)
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.ols("y ~ f", UNTIDY), "'U ', 'u'|'u', 'U '"),
        (lambda: pf.phreg("t ~ a + strata(f)", UNTIDY), "only in case"),
        (lambda: pf.gee("y ~ a", "f", UNTIDY), "only in case"),
        (lambda: pf.gee("y ~ a", "g", UNTIDY, time="visit", cov_struct="ar1"), "alphabetical"),
        (lambda: pf.ols("y ~ a", DATA, freq_weights="positive"), "not whole numbers"),
        (lambda: pf.phreg("Surv(t * (1 - 1e-12), t, seen) ~ a", DATA), "compared exactly"),
        (lambda: pf.aipw("y ~ a_gaps", DATA, impute="y", augment=False), "no effect"),
        (lambda: pf.ols("y ~ a", DATA).fit().summary(calibration="chi2"), "no effect"),
        (lambda: pf.ols("y ~ a", DATA).fit().summary(slim=True), "'slim' is not an option"),
    ],
)
def test_doubtful_input_brings_a_warning(call, message):
    with pytest.warns(penel.PenelWarning, match=message):
        call()


def test_a_warning_about_the_data_is_in_the_summary():
    with pytest.warns(penel.PenelWarning):
        model = pf.ols("y ~ a", DATA, freq_weights="positive")
    assert "not whole" in model.fit().warnings[0] and "Warning" in str(model.fit().summary())


def reread(prefix="", **options):
    return pd.read_csv(io.StringIO(prefix + DATA[["y", "a"]].to_csv(index=False, **options)))


def with_own_variance():
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.mu_squared
    return family


OWN_DISTANCE = sm.cov_struct.Autoregressive(lambda s, t: abs(s - t) ** 0.5, grid=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.ols("y ~ I(k^2)", DATA), r"I\(x\*\*2\)"),
        (lambda: pf.ols("y ~ a + a^2", DATA), r"I\(x\*\*2\)"),
        (lambda: pf.ols("y ~ a + a**2", DATA), r"I\("),
        (lambda: pf.ols("y ~ a + (1 | g)", DATA), "use gee"),
        (lambda: pf.poisson("count ~ a + offset(b)", DATA), "offset="),
        (lambda: pf.phreg("t ~ a + cluster(g)", DATA), "groups="),
        (lambda: pf.ols("y ~ factor(k)", DATA), r"C\(\)"),
        (lambda: pf.ols("y ~ log(t)", DATA), "np.log"),
        (lambda: pf.ols("y ~ poly(a, 2)", DATA), r"x \+ I"),
        (lambda: pf.logit("cbind(count, k) ~ a", DATA), r"successes \+ failures"),
        (lambda: pf.ols("y ~ cr(a, df=4)", DATA), "constraints='center'"),
        (lambda: pf.ols("y ~ a", reread(sep=";")), "sep=';'"),
        (lambda: pf.ols("y ~ a", reread("Results of the trial\n")), "title row"),
        (lambda: pf.ols("y ~ a", reread(header=["y", " A"])), "' A', which differs"),
        (lambda: pf.ols("y ~ a", reread(header=[" y", " a"])), "surrounding spaces"),
        (lambda: pf.ols("y ~ body mass", DATA.rename(columns={"a": "body mass"})), "`body mass`"),
        (lambda: pf.gee("y ~ a", "g", DATA.set_index("g")), "reset_index"),
        (lambda: pf.ols("y ~ a", DATA, subset="a > 0"), "mask"),
        (lambda: pf.ols("y ~ a", DATA, subset=DATA.seen * 1), "subset == 1"),
        (lambda: pf.ols("z ~ a", DATA.assign(z=np.where(DATA.seen, "10", "5"))), "as text"),
        (lambda: pf.ols("y ~ C(f, Treatment('U'))", DATA), r"C\(f"),
        (lambda: pf.ols("y ~ bs(a, df=4)", DATA).fit(None).predict({"a": 9}), "upper_bound"),
        (lambda: pf.glm("count ~ a", DATA, family=with_own_variance()), "variance function"),
        (lambda: pf.gee("y ~ a", "g", DATA, cov_struct=OWN_DISTANCE), "dist_func"),
        (lambda: pf.gee("y ~ a", "g", DATA, cov_struc="ar1"), "Did you mean 'cov_struct'"),
        (lambda: pf.ols("y ~ a", DATA).fit(cov_type="cluster"), "groups="),
        (lambda: pf.ols("y" + ALL_DUMMIES, DUMMIES).fit(None), "drop_first"),
        (lambda: pf.ols("y" + ALL_DUMMIES, DUMMIES).stepwise(), "drop_first"),
    ],
)
def test_the_message_names_the_cause(call, message):
    with pytest.raises(penel.PenelError, match=message):
        call()
