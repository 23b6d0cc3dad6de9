"""Unpenalized fits against R and statsmodels."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import penel
import penel.formula.api as pf
from penel.studies._tabulate import printed
from tests.helpers import REFERENCE, close, dataset, simulate

F, L, DATA = sm.families, sm.families.links, simulate()


@pytest.mark.parametrize("name", ["dvisits_poisson", "dvisits_small", "airquality_ols"])
def test_matches_r(name):
    entry = REFERENCE[name]
    model = pf.glm(entry["formula"], dataset(entry), family=entry["family"])
    fit = model.fit(None)
    close(fit.params, entry["params"])
    close(fit.bse, entry["bse_hc0"])
    close(model.fit(None, cov_type="model").bse, entry["bse_model"])
    for term, statistic in entry.get("elr_each_zero", {}).items():
        assert fit.el_test(term).statistic == pytest.approx(statistic, abs=1e-5)


def test_thesis_table_5_7(visits):
    fit, table = (
        pf.poisson("doctorco ~ .", visits).fit(None, cov_type="model"),
        printed("nadarajah-5.7"),
    )
    close(fit.params, table["data"]["coef"], 1e-4)
    close(fit.bse, table["data"]["std err"], 1e-4)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("positive", F.Gamma(L.Log())),
        ("positive", F.Gamma()),
        ("positive", F.InverseGaussian(L.Log())),
        ("positive", F.Gaussian(L.Log())),
        ("count", F.NegativeBinomial(alpha=0.5)),
        ("count", F.Tweedie(var_power=1.5)),
        ("count", F.Poisson(L.Sqrt())),
        ("event", F.Binomial(L.Probit())),
        ("event", F.Binomial(L.CLogLog())),
        ("event", F.Binomial(L.Cauchy())),
    ],
)
def test_families_match_statsmodels(response, family):
    data, formula = DATA.assign(event=1.0 * DATA.event), f"{response} ~ np.tanh(a) + f"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.glm(formula, data, family=family)
        plain, robust = theirs.fit(tol=1e-13), theirs.fit(tol=1e-13, cov_type="HC0")
        predicted = plain.get_prediction(data[:4]).summary_frame()
    model = pf.glm(formula, data, family=family)
    fit = model.fit(None, cov_type="model")
    assert list(fit.params.index) == list(plain.params.index)
    close(fit.params, plain.params)
    close(fit.bse, plain.bse)
    close(model.fit(None).bse, robust.bse, 1e-5)
    ours = fit.get_prediction(data[:4]).summary_frame()
    close(ours[["mean", "mean_se"]], predicted.iloc[:, :2])
    assert model.fit().converged


def test_offset_exposure_and_prediction():
    data = DATA.assign(e=DATA.positive)
    fit = pf.poisson("count ~ a", data, exposure="e", offset=0.1 * data.c).fit(None)
    theirs = smf.glm(
        "count ~ a", data, family=F.Poisson(), exposure=data.e, offset=0.1 * data.c
    ).fit()
    close(fit.params, theirs.params)
    close(fit.predict(data[:5], offset=0.1 * data.c[:5]), theirs.fittedvalues[:5])
    with pytest.raises(penel.PenelError, match="Pass offset="):
        fit.predict(data[:5])


def test_frequency_weights_equal_repeated_rows():
    data = DATA.assign(w=np.arange(len(DATA)) % 3)
    weighted = pf.poisson("count ~ a + b + c + f", data, freq_weights="w").fit()
    repeated = pf.poisson("count ~ a + b + c + f", data.loc[data.index.repeat(data.w)]).fit()
    close(weighted.params, repeated.params)
    close(weighted.bse, repeated.bse)
    assert weighted.el_test("a = 0.5").pvalue == pytest.approx(repeated.el_test("a = 0.5").pvalue)


def test_binomial_counts():
    data = DATA.assign(s=DATA["count"], r=1 + np.arange(len(DATA)) % 4)
    fit = pf.logit("s + r ~ a + b", data).fit(None, cov_type="model")
    theirs = smf.glm("s + r ~ a + b", data, family=F.Binomial()).fit()
    close(fit.params, theirs.params)
    close(fit.bse, theirs.bse)


def test_huber_matches_statsmodels(air):
    fit = pf.rlm("Ozone ~ Wind + Temp", air).fit(None, cov_type="model")
    theirs = smf.rlm("Ozone ~ Wind + Temp", air).fit(tol=1e-13, conv="coefs", maxiter=500)
    close(fit.params, theirs.params)
    close(fit.bse, theirs.bse)


def test_array_classes_follow_statsmodels():
    x = sm.add_constant(DATA[["a", "b"]].to_numpy())
    fit, theirs = penel.OLS(DATA.y.to_numpy(), x).fit(None), sm.OLS(DATA.y, x).fit(cov_type="HC0")
    assert list(fit.params.index) == ["const", "x1", "x2"]
    close(fit.cov_params(), theirs.cov_params(), 1e-10)
    close(fit.get_prediction(x[:3]).summary_frame(), theirs.get_prediction(x[:3]).summary_frame())
    close(fit.t_test("x1 = 1").pvalue, theirs.t_test("x1 = 1").pvalue)
    close(
        fit.wald_test("x1 = 1, x2 = -0.7").pvalue,
        theirs.wald_test("x1 = 1, x2 = -0.7", scalar=True).pvalue,
    )
    close(penel.OLS(DATA.y, x[:, 1:]).fit(None).params, sm.OLS(DATA.y, x[:, 1:]).fit().params)
