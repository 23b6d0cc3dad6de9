"""Ordered, nominal, over-dispersed and competing outcomes, against R and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import penel
import penel.formula.api as pf
from penel.equations._negative_binomial import NegativeBinomialScores
from penel.solvers._unpenalized import fit_root
from penel.units._leverage import with_leverage_by_column
from tests.equations.test_derivatives import slope
from tests.helpers import DATA, close, equations_of, simulate

FOLDER = DATA / "outcomes"
R = json.loads((FOLDER / "values.json").read_text())
LEVELS = ["Low", "Medium", "High"]
HOUSING = pd.read_csv(FOLDER / "housing.csv").astype(
    {
        "Sat": pd.CategoricalDtype(LEVELS, ordered=True),
        "Infl": pd.CategoricalDtype(LEVELS),
        "Type": pd.CategoricalDtype(["Tower", "Apartment", "Atrium", "Terrace"]),
        "Cont": pd.CategoricalDtype(["Low", "High"]),
    }
)
SATISFACTION, ROWS = "Sat ~ Infl + Type + Cont", simulate(300, seed=4)
CALLS = {
    "ordinal": (pf.ordinal, "grade ~ a + b + c"),
    "mnlogit": (pf.mnlogit, "kind ~ a + b + c"),
    "negativebinomial": (pf.negativebinomial, "spread ~ a + b + c"),
    "finegray": (pf.finegray, "Surv(t, cause) ~ a + b + c"),
}


def agrees(fit, expected, tol=1e-6):
    close(fit.params, expected["params"], tol)
    close(fit.bse, expected["bse"], tol)


@pytest.mark.parametrize(("distr", "method"), [("logit", "logistic"), ("probit", "probit")])
def test_ordinal_is_polr(distr, method):
    model = pf.ordinal(SATISFACTION, HOUSING, distr=distr, freq_weights="Freq")
    fit, expected = model.fit(None, cov_type="model"), R[method]
    agrees(fit, expected)
    close([fit.llf, fit.aic], [expected["llf"], expected["aic"]])
    close(fit.predict(HOUSING[:1]).loc[0, LEVELS], expected["first"])
    assert list(fit.params.index[-2:]) == ["Low/Medium", "Medium/High"]


def test_ordinal_is_statsmodels_with_an_offset_and_columns_far_from_zero():
    x, offset = ROWS[["a", "b"]] + [3, -2], 0.3 * ROWS.c
    fit = penel.Ordinal(ROWS.grade, x, offset).fit(None)
    other = OrderedModel(ROWS.grade, x, offset=offset, distr="logit")
    found = other.fit(method="bfgs", gtol=1e-8, disp=0, cov_type="HC0")
    assert list(fit.params.index) == list(found.params.index)
    close(fit.params[2:], other.transform_threshold_params(found.params)[1:-1], 1e-4)
    close(fit.params[:2], found.params[:2], 1e-4)
    close(fit.bse[:3], found.bse[:3], 1e-4)
    close(fit.predict(which="linear"), x @ fit.params[:2] + offset)
    close(fit.model.estimating_equations(fit.params).sum(axis=0), 0)
    close(fit.el_test(f"2/3 = {fit.params['2/3']:.12f}").statistic, 0)


def test_ratios_and_marginal_effects_leave_out_cut_points_and_alpha():
    odds = pf.ordinal("grade ~ a", ROWS).fit().to_frame(ratios=True)
    assert odds["OR"].notna().tolist() == [True, False, False, False]
    fit = pf.negativebinomial("spread ~ a", ROWS).fit()
    close(fit.get_margeff().margeff, fit.params["a"] * fit.fittedvalues.mean())
    assert fit.to_frame(ratios=True).loc["alpha", "RR":].isna().all()


def test_two_ordered_categories_are_a_logit():
    fit, logit = (f("event ~ a + b", ROWS).fit() for f in (pf.ordinal, pf.logit))
    close(fit.params * [1, 1, -1], logit.params.iloc[[1, 2, 0]])
    close(fit.bse, logit.bse.iloc[[1, 2, 0]])
    frames = (each.get_prediction(ROWS[:4]).summary_frame() for each in (fit, logit))
    close(next(frames).xs(True, level=1), next(frames))
    with pytest.raises(penel.PenelError, match="nothing to test"):
        fit.po_test()


def test_proportional_odds_is_rejected_only_for_the_term_that_breaks_it():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (2, 1500))
    latent = rng.logistic(size=1500) + a
    y = 1 * (latent + 0.5 * b > -1) + (latent + 1.5 * b > 1)
    table = pf.ordinal("y ~ a + b", {"y": y, "a": a, "b": b}).fit().po_test()
    assert table.df.tolist() == [1, 1, 2] and table.pvalue["a"] > 0.05
    assert table.pvalue[["b", "GLOBAL"]].max() < 1e-6


def test_the_score_of_separate_slopes_is_that_of_their_likelihood():
    x = ROWS[["a", "b"]].to_numpy()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    model = equations_of(penel.Ordinal(ROWS.grade, x)).with_separate_slopes()

    def loglike(beta):
        above = special.expit(
            beta[2:5] + x @ (beta[:2] + np.array([[0, 0], beta[5:7], beta[7:]])).T
        )
        chances = -np.diff(above, prepend=1, append=0)
        return np.log(chances[np.arange(len(x)), ROWS.grade]).sum()

    beta = np.array([0.5, -0.5, 1.2, 0, -1.2, 0.05, -0.05, 0.02, 0.1])
    close(model.total(beta), slope(loglike, beta), 1e-5)
    close(model.bread(beta), -slope(model.total, beta), 1e-5)


def test_mnlogit_is_nnet_and_statsmodels():
    fit = pf.mnlogit(SATISFACTION, HOUSING, freq_weights="Freq").fit(None, cov_type="model")
    agrees(fit, R["multinom"])
    close(fit.aic, R["multinom"]["aic"])
    fit = pf.mnlogit("kind ~ a + b", ROWS).fit(None)
    expected = sm.MNLogit(ROWS.kind, sm.add_constant(ROWS[["a", "b"]])).fit(disp=0, cov_type="HC0")
    agrees(fit, {"params": np.ravel(expected.params, "F"), "bse": np.ravel(expected.bse, "F")})
    close(fit.predict()[list("pqr")], expected.predict())


def test_the_reference_category_changes_nothing_that_matters():
    first, second = (
        pf.mnlogit("kind ~ a + b + c + f", ROWS.astype({"kind": pd.CategoricalDtype(order)})).fit()
        for order in (list("pqr"), list("rpq"))
    )
    close(first.evidence, second.evidence)
    close(first.predict(), second.predict()[list("pqr")])


def test_negativebinomial_is_glm_nb_and_statsmodels():
    formula, quine = "Days ~ Eth + Sex + Age + Lrn", pd.read_csv(FOLDER / "quine.csv")
    fit, expected = pf.negativebinomial(formula, quine).fit(None, cov_type="model"), R["glm.nb"]
    agrees(fit, expected)
    close([fit.aic, fit.deviance], [expected["aic"], expected["deviance"]])
    x, exposure = sm.add_constant(ROWS[["a", "b"]]), 1 + ROWS.g % 2
    other = sm.NegativeBinomial(ROWS.spread, x, exposure=exposure)
    found = other.fit(other.fit(disp=0).params, method="newton", disp=0, cov_type="HC0")
    fit = penel.NegativeBinomial(ROWS.spread, x, exposure=exposure).fit(None)
    agrees(fit, {"params": dict(found.params), "bse": dict(found.bse)})
    assert fit.get_prediction().se_mean.min() > 0


@pytest.mark.parametrize("alpha", [-0.05, 1e-3, 0.019, 0.021, 3.0])
def test_the_negative_binomial_likelihood_on_each_side_of_its_series(alpha):
    y, ones = np.array([0.0, 1, 4, 30, 400]), np.ones(5)
    x = np.column_stack([ones, np.log(y + 2)])
    model, beta = NegativeBinomialScores(y, x, 0 * ones, ones, ones), np.array([-0.3, 0.9, alpha])
    np.testing.assert_allclose(model.total(beta), -slope(model.deviance, beta, 1e-7) / 2, 1e-5)
    np.testing.assert_allclose(model.bread(beta), -slope(model.total, beta, 1e-7), 1e-5)
    if alpha > 0:
        chance = 1 / (1 + alpha * np.exp(x @ beta[:2]))
        close(model.deviance(beta), -2 * stats.nbinom.logpmf(y, 1 / alpha, chance).sum(), 1e-8)


@pytest.mark.parametrize("penalty", [None, "scad"])
def test_counts_that_are_not_over_dispersed_give_poisson(penalty):
    data = ROWS.assign(y=np.random.default_rng(0).binomial(8, special.expit(0.5 * ROWS.a)))
    fit, poisson = (f("y ~ a + c", data).fit(penalty) for f in (pf.negativebinomial, pf.poisson))
    assert fit.params["alpha"] == 0 and fit.converged and not fit.warnings
    close(fit.params, dict(poisson.params))
    close(fit.bse, dict(poisson.bse))
    close(fit.llf, poisson.llf)
    assert "not over-dispersed" in str(fit.summary())


@pytest.mark.parametrize("method", ["pel", "likelihood", "quasi"])
def test_alpha_is_that_of_the_selected_model(method):
    data = ROWS.assign(y=np.random.default_rng(0).binomial(8, special.expit(2 * ROWS.a)))
    model = pf.negativebinomial("y ~ a + c", data)
    assert model.fit(None).params["alpha"] == 0
    without = model.fit(method=method, lam=100.0, relax=True)
    close(without.params, dict(pf.negativebinomial("y ~ 1", data).fit(None).params))


@pytest.mark.parametrize("cause", [1, 2])
def test_finegray_is_crr(cause):
    mgus, expected = pd.read_csv(FOLDER / "mgus2.csv"), R[f"crr{cause}"]
    fit = pf.finegray("Surv(time, status) ~ sex + age + mspike", mgus, cause=cause).fit(None)
    agrees(fit, expected, 1e-8)
    new = {"sex": "M", "age": 70, "mspike": 1.5}
    close(fit.predict_cumulative_incidence(new, [60, 120, 240])[0], expected["incidence"])
    close(fit.llf, expected["llf"])
    heights = fit.plot_cumulative_incidence(new).axes[0].lines[0].get_ydata()
    assert heights[0] == 0 and (np.diff(heights) >= 0).all()
    with pytest.raises(penel.PenelError, match="predict_cumulative_incidence"):
        fit.plot_survival(new)


def test_finegray_with_one_cause_is_cox():
    formula = "Surv(np.ceil(9 * t), seen) ~ a + b + strata(f)"
    cox = pf.phreg(formula, ROWS, ties="breslow").fit(None)
    agrees(pf.finegray(formula, ROWS).fit(None), {"params": cox.params, "bse": cox.bse})


@pytest.mark.parametrize("name", list(CALLS))
def test_weights_are_repeats_and_clusters_are_one_observation(name):
    (function, formula), times = CALLS[name], 1 + ROWS.g % 3
    repeated = ROWS.loc[ROWS.index.repeat(times)].reset_index()
    weighted = function(formula, ROWS, weights=times).fit(None, cov_type="sandwich")
    clustered = function(formula, repeated, groups="index").fit(None, cov_type="sandwich")
    agrees(weighted, {"params": clustered.params, "bse": clustered.bse})
    if name != "finegray":
        counted, plain = function(formula, ROWS, freq_weights=times), function(formula, repeated)
        expected = plain.fit()
        agrees(counted.fit(), {"params": expected.params, "bse": expected.bse})


@pytest.mark.parametrize("name", list(CALLS))
@pytest.mark.parametrize(
    "units",
    [{"groups": ["g", "way"]}, {"groups": "g", "survey_strata": "f"}, {"maxlags": 2}],
    ids=str,
)
def test_dependent_rows(name, units, tmp_path):
    function, formula = CALLS[name]
    fit = function(formula, ROWS.assign(way=ROWS.index % 37), **units).fit(unpenalized="a")
    independent = function(formula, ROWS).fit()  # as the rows are
    close(fit.params, independent.params)
    close((fit.bse / independent.bse).dropna(), 1, 0.4)
    fit.save(tmp_path / "fit")
    assert str(penel.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("name", list(CALLS))
def test_an_effect_beside_few_controls_is_that_of_the_full_model(name):
    function, formula = CALLS[name]
    model = function(formula, ROWS)
    effect, full = model.effect("a"), model.fit(None, cov_type="jackknife")
    agrees(full, {"params": dict(effect.params), "bse": dict(effect.bse)})
    close(effect.conf_int(), full.conf_int().loc[effect.params.index], 0.5 * effect.bse.max())


@pytest.mark.parametrize("name", ["ordinal", "mnlogit", "negativebinomial"])
def test_the_low_rank_jackknife_is_the_general_one(name):
    function, formula = CALLS[name]
    root = fit_root(equations_of(function(formula, ROWS, weights=1 + ROWS.g % 3)))
    model, beta = root.equations, root.beta
    inverse_bread = np.linalg.inv(model.bread(beta))
    influence = model.values(beta) @ inverse_bread.T
    columns = [-each @ inverse_bread.T for each in model.unit_slopes(beta, beta)]
    expected = with_leverage_by_column(influence, lambda: columns, beta)
    close(model.leave_rows_out(beta, inverse_bread, influence), expected, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.ordinal("kind ~ a", ROWS), r"'kind' has no order.*ordered=True"),
        (lambda: pf.ordinal("y ~ a", ROWS), "300 distinct values"),
        (lambda: pf.mnlogit("I(0 * grade) ~ a", ROWS), "is constant"),
        (lambda: pf.mnlogit("count + rate ~ a", ROWS), "freq_weights"),
        (lambda: pf.ordinal("grade ~ a", ROWS, distr="normal"), "'probit'"),
        (lambda: pf.negativebinomial("y ~ a", ROWS), "zero or more"),
        (lambda: pf.negativebinomial("count ~ alpha", ROWS.assign(alpha=ROWS.a)).fit(), "Rename"),
        (lambda: pf.phreg("Surv(t, cause) ~ a", ROWS), "cause == 2.*cause-specific.*finegray"),
        (lambda: pf.finegray("Surv(t, cause) ~ a", ROWS, cause=3), "rows used are 1, 2"),
        (lambda: pf.finegray("Surv(t, kind) ~ a", ROWS), "which rows are censored"),
        (lambda: pf.finegray("Surv(t / 2, t, cause) ~ a", ROWS), "start time"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(penel.PenelError, match=message):
        call()


@pytest.mark.parametrize("function", [pf.ordinal, pf.mnlogit])
def test_rare_and_lost_categories_and_separation_are_reported(function):
    with pytest.warns(penel.PenelWarning, match="category 7 of 'grade' has fewer than 5 rows"):
        function("grade ~ a", ROWS.assign(grade=ROWS.grade.mask(ROWS.index < 3, 7)))
    with pytest.warns(penel.PenelWarning, match="category 3 of 'grade' was lost"):
        model = function("grade ~ a", ROWS.assign(a=ROWS.a.mask(ROWS.grade == 3)))
    assert list(model.fit().predict()) == [0, 1, 2]
    marked = ROWS.assign(mark=1.0 * (ROWS.grade == 3) * (ROWS.index % 2))
    for penalty in (None, "scad"):
        with pytest.warns(penel.SeparationWarning, match="mark"):
            assert not function("grade ~ a + mark", marked).fit(penalty).converged
