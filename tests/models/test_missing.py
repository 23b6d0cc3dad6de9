"""Missing covariates: weighting and EM."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import penel
import penel.formula.api as pf
from penel.studies._checks import dropout
from tests.helpers import DATA as FILES
from tests.helpers import REFERENCE, close, simulate

DATA = simulate(400)
TWO_STEPS = DATA.assign(b=DATA.b.mask(DATA.a_gaps.isna() & (DATA.g % 2 == 0)))


def test_em_matches_lavaan(air):
    entry = REFERENCE["airquality_normal_ml"]
    fit = pf.em(entry["formula"], air).fit(None, cov_type="model")
    close(fit.params, entry["params"], 1e-7)
    close(fit.bse, entry["bse"], 1e-7)
    assert fit.nobs == 153 and len(fit.loglike_history) > 3
    assert np.diff(fit.loglike_history).min() > -1e-9


def test_em_matches_direct_maximisation_for_a_mixed_logistic_model():
    rng = np.random.default_rng(0)
    data = DATA.assign(k=(DATA.b + DATA.a > 0.5 * DATA.c).mask(rng.random(400) < 0.2))
    a, k, y = (
        data.a_gaps.to_numpy()[:, None],
        data.k.to_numpy(float)[:, None],
        data.event.to_numpy()[:, None],
    )
    grid = np.linspace(-7, 7, 141)

    def loss(p):
        total, values = 0, np.where(np.isnan(a), grid, a)
        for level in (0, 1):
            sign = 2 * level - 1
            density = special.expit((2 * y - 1) * (p[0] + p[1] * level + p[2] * values))
            density *= special.expit(sign * (p[3] + p[4] * values)) * stats.norm.pdf(
                values, p[5], np.exp(p[6])
            )
            total = total + density * (k != 1 - level)
        return -np.log(total.mean(axis=1)).sum()

    expected = optimize.minimize(loss, np.zeros(7)).x
    fit = pf.em("event ~ k + a_gaps", data, family="binomial").fit(None)
    close(fit.params, expected[:3], 1e-4)
    close(fit.covariate_models["k[T.True]"]["coef"], expected[3:5], 1e-4)
    assert np.diff(fit.loglike_history).min() > -1e-9


def many_binaries(n=200, p=10):
    rng = np.random.default_rng(1)
    x = 1.0 * (rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1)) > 0)
    y = 2 * x[:, 0] + rng.standard_normal(n)
    x[:12, :] = np.nan
    return y, np.column_stack([np.ones(n), x])


def test_sampling_is_seeded_and_close_to_enumeration(monkeypatch):
    fits = [penel.EM(*many_binaries()).fit(None, seed=seed) for seed in (1, 1, 2)]
    assert fits[0].params.equals(fits[1].params) and not fits[0].params.equals(fits[2].params)
    assert "12 row(s) were integrated by Monte Carlo" in str(fits[0].summary())
    monkeypatch.setattr("penel._limits.QUADRATURE_NODES", 1024)
    exact = penel.EM(*many_binaries()).fit(None)
    close((fits[0].params - exact.params) / exact.bse, 0, 0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"curvature": "L"},
        {"curvature": "Q"},
        {"one_step": False},
        {"one_step": False, "relax": False},
    ],
    ids=str,
)
def test_em_selects_the_covariate_models(options):
    data = TWO_STEPS.assign(d=TWO_STEPS.d + DATA.a)
    fit = pf.em("y ~ a_gaps + b + c + np.tanh(c) + d + f", data).fit(**options)
    assert fit.converged and fit.selected == ["a_gaps", "b"]
    table = fit.covariate_table()
    if options == {"curvature": "Q"}:  # counts the missing values as data, and so admits f
        table = table.str.removeprefix("f[T.v], f[T.w], ")
    assert table.to_dict() == {"a_gaps": "d", "b": "-"}


@pytest.mark.parametrize("kind", [pf.em, pf.aipw])
def test_with_nothing_missing_both_are_least_squares(kind):
    for penalty in (None, "scad"):
        fit = kind("y ~ a + b + c + f", DATA).fit(penalty)
        expected = pf.ols("y ~ a + b + c + f", DATA).fit(penalty, method="likelihood")
        close(fit.params, expected.params, 1e-10)
        close(fit.bse, expected.bse, 1e-10)


@pytest.mark.parametrize(
    ("kind", "right"),
    list(
        itertools.product(
            [pf.em, pf.aipw], ["a_gaps + I(a_gaps**2)", "a_gaps*b", "bs(a_gaps, df=3)"]
        )
    ),
)
def test_incoherent_terms_are_refused(kind, right):
    with pytest.raises(penel.PenelError, match="'a_gaps' has missing values and enters through"):
        kind(f"y ~ {right}", DATA)


def test_a_pattern_that_is_not_monotone(air):
    with pytest.raises(penel.PenelError, match=r"'Ozone' but not 'Wind'.*Use em"):
        pf.aipw("Temp ~ Ozone + Wind", air.assign(Wind=air.Wind.mask(air.index % 5 == 0)))


def test_plain_weighting_is_weighted_least_squares():
    data = DATA.assign(gone=1.0 * DATA.a_gaps.isna())
    step = smf.logit("gone ~ y + I(b**2)", data).fit(disp=0)
    fit = pf.aipw("y ~ a_gaps + b", data, augment=False, dropout="y + I(b**2)").fit(None)
    seen = data.gone == 0
    close(
        fit.params,
        smf.wls("y ~ a_gaps + b", data[seen], weights=1 / (1 - step.predict()[seen])).fit().params,
    )
    close(fit.dropout_models["a_gaps"].bse, step.bse)


def test_errors_account_for_the_working_models():
    """The influence values must match the effect of leaving a row out and refitting everything."""
    formula, impute = "y ~ a_gaps + b + c", "c"
    fit = pf.aipw(formula, TWO_STEPS, impute=impute).fit(None)
    g = fit.model.estimating_equations(fit.params)
    slope = [
        g.sum(0) - fit.model.estimating_equations(fit.params + unit).sum(0) for unit in np.eye(4)
    ]
    predicted = np.linalg.solve(np.transpose(slope), g[:12].T).T
    actual = [
        fit.params - pf.aipw(formula, TWO_STEPS.drop(index=i), impute=impute).fit(None).params
        for i in range(12)
    ]
    assert np.linalg.norm(predicted - actual) < 0.08 * np.linalg.norm(actual)
    assert list(fit.dropout_table().params.columns) == ["b missing", "a_gaps missing"]


@pytest.mark.filterwarnings("ignore::penel.ExtremeWeightWarning")
@pytest.mark.parametrize(
    ("wrong", "consistent"), [("dropout", True), ("impute", True), ("dropout impute", False)]
)
def test_double_robustness(wrong, consistent):
    sample = dropout(np.random.default_rng(0), 20_000, wrong)
    fit = sample.model.fit(None)
    assert (((fit.params - sample.truth) / fit.bse).abs().max() < 3) == consistent
    complete = penel.OLS(sample.model.endog, sample.model.exog, missing="drop").fit(None)
    assert ((complete.params - sample.truth) / complete.bse).abs().max() > 10


def test_extreme_weights_are_reported():
    data = DATA.assign(a=DATA.a.mask((DATA.y + 0.7 * DATA.c > 2) & (DATA.y < DATA.y.max())))
    with pytest.warns(penel.ExtremeWeightWarning):
        fit = pf.aipw("y ~ a + b", data).fit()
    assert fit.weights.max() == 20 and "capped at 20" in str(fit.summary())


def test_a_dropout_model_cannot_use_what_is_missing():
    with pytest.raises(penel.PenelError, match="'a_gaps', which is not observed"):
        pf.aipw("y ~ a_gaps + b", TWO_STEPS, dropout={"b": "y + a_gaps"})


def test_patterns_and_the_pointer(air):
    model = pf.em("Temp ~ Ozone + Solar.R", air)
    expected = pd.DataFrame(
        {
            "Ozone": [True, False, True, False],
            "Solar.R": [True, True, False, False],
            "rows": [111, 35, 5, 2],
        }
    )
    assert model.missing_patterns().to_numpy().tolist() == expected.to_numpy().tolist()
    assert model.plot_missing().axes[0].collections
    assert "Incomplete rows:" in str(model.fit().summary())
    assert "aipw and em" in " ".join(str(pf.ols("Temp ~ Ozone", air).fit().summary()).split())


def test_em_with_a_factor_and_a_count_maximises_the_observed_likelihood():
    rng, n = np.random.default_rng(0), 300
    x, level = rng.standard_normal(n), rng.integers(3, size=n)
    y = rng.poisson(np.exp(3 + 0.6 * x + 0.3 * level))
    data = pd.DataFrame({"y": y, "f": np.array(list("abc"))[level], "x": x})
    data = data.assign(f=data.f.mask(rng.random(n) < 0.2), x=data.x.mask(rng.random(n) < 0.2))
    fit = pf.em("y ~ f + x", data, family="poisson").fit(None)
    grid = np.where(data.x.isna().to_numpy()[:, None], np.linspace(-5, 5, 201), x[:, None])
    possible = data.f.isna().to_numpy() | (level == np.arange(3)[:, None])

    def loss(theta):
        second, third = (special.expit(theta[k] + theta[k + 1] * grid) for k in (4, 6))
        chances = np.array([(1 - second) * (1 - third), second, (1 - second) * third])
        eta = theta[0] + np.array([0, *theta[1:3]])[:, None, None] + theta[3] * grid
        counts = np.exp(y[:, None] * eta - np.exp(eta) - special.gammaln(y + 1)[:, None])
        density = np.exp(-(((grid - theta[8]) / theta[9]) ** 2) / 2) / theta[9]
        return -np.log((possible[:, :, None] * chances * counts * density).sum(axis=(0, 2))).sum()

    start = np.array([*(fit.params + 0.01), -0.7, 0, 0, 0, 0, 1])
    close(fit.params, optimize.minimize(loss, start, tol=1e-3).x[:4], 2e-4)


def test_em_takes_the_boys_data_as_it_comes():
    boys = pd.read_csv(FILES / "everyday" / "boys.csv")
    fit = pf.em("np.log(wgt) ~ age + hgt + reg", boys).fit()
    assert fit.converged and "hgt" in fit.selected and fit.nobs == boys.wgt.notna().sum()


def test_aipw_sets_aside_the_few_values_that_break_the_pattern():
    pbc = penel.datasets.load("pbc")
    fit = pf.aipw("np.log(bili) ~ age + albumin + protime + chol + copper", pbc).fit(None)
    assert "were set aside" in " ".join(str(fit.summary()).split()) and fit.nobs == 418
    likelihood = pf.em("np.log(bili) ~ age + albumin + protime + chol + copper", pbc).fit(None)
    close((fit.params - likelihood.params) / fit.bse, 0, 1.5)


def test_ems_unconfirmed_covariate_models_are_searched_at_any_size(monkeypatch):
    model = pf.em("y ~ a_gaps + b + c + d", simulate(200))
    expected = model.fit()
    monkeypatch.setattr("penel._limits.EXACT_PROPOSAL_WORK", 0)
    assert model.fit()._fit.score == expected._fit.score is not None
