"""The default fit on data in which no model is exactly true."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import penel
import penel.formula.api as pf
from tests.helpers import TEXTBOOK, close, simulate, textbook

STRUCTURES = ["independence", "exchangeable", "ar1"]


def test_the_selected_model_has_rs_estimates_and_hc3_errors(visits):
    for name, fit in {
        "dvisits": pf.poisson("doctorco ~ .", visits).fit(),
        "mtcars": pf.ols("mpg ~ .", textbook("mtcars")).fit(),
    }.items():
        close(fit.params[fit.params != 0], TEXTBOOK[name]["params"])
        close(fit.bse.dropna(), TEXTBOOK[name]["bse"])


def test_with_nothing_selected_the_intercept_gives_the_mean():
    data = sm.datasets.cpunish.load_pandas().data
    fit = pf.poisson("EXECUTIONS ~ .", data).fit(method="pel")
    assert fit.selected == []
    close(fit.fittedvalues, data.EXECUTIONS.mean())
    with pytest.warns(penel.PenelWarning, match="unreliable with 17 observations"):
        papers = fit.model.fit(equations="all")
    close(papers.fittedvalues, 1.6129, 1e-4)  # as release 0.1.0 gave it


def test_both_curves_of_the_profile_plot_have_one_centre(visits):
    fit = pf.poisson("doctorco ~ .", visits).fit()
    ratio, wald = (line.get_xydata() for line in fit.plot_profile("sex").axes[0].lines[:2])
    close([ratio[30], wald[30]], [(fit.params["sex"], 0)] * 2)


@pytest.mark.parametrize(
    ("name", "formula", "groups", "structure"),
    [
        ("sitka", "size ~ treat + Time", "tree", "ar1"),
        ("dietox", "Weight ~ Cu + Time", "Pig", "exchangeable"),
    ],
)
def test_gee_gives_geepacks_answer(name, formula, groups, structure):
    model, expected = pf.gee(formula, groups, textbook(name), cov_struct=structure), TEXTBOOK[name]
    fit = model.fit(None)
    assert fit.method == "pel" and fit.converged and model.fit().selected == ["Time"]
    close((fit.params - expected["params"]) / expected["bse"], 0, 0.02)
    close(fit.bse / expected["bse"], 1, 0.01)


def test_the_stacked_bases_are_an_option_and_are_always_the_ones_tested():
    model = pf.gee("size ~ Time + treat", "tree", textbook("sitka"), cov_struct="ar1")
    with pytest.warns(penel.MisspecificationWarning, match="3 spare equation"):
        papers = model.fit(None, equations="all")
    close(papers.params["treat[T.ozone]"], -0.79, 0.005)
    assert "Warning: The estimate rests" in str(papers.summary())
    for fit in (model.fit(None), model.fit(None, method="equations")):
        assert fit.overid_test().statistic == pytest.approx(papers.overid_test().statistic)
    with pytest.warns(penel.ConvexHullWarning):
        assert model.fit().overid_test().pvalue == 0


def test_a_nearly_balanced_stack_is_fitted_as_a_balanced_one():
    model = pf.gee("Weight ~ Cu + Time", "Pig", textbook("dietox"), cov_struct="exchangeable")
    assert model.fit(None, equations="all").converged


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_placebo_is_seldom_selected(structure):
    data, rng, kept = textbook("sitka"), np.random.default_rng(0), 0
    for _ in range(40):
        data["placebo"] = rng.standard_normal(80)[data.tree]
        fit = pf.gee("size ~ Time + treat + placebo", "tree", data, cov_struct=structure).fit()
        kept += "placebo" in fit.selected
    assert kept <= 3


def with_factor(seed, effect):
    data, levels = simulate(200, seed), np.arange(200) % 8
    return pf.ols("y ~ a + b + c + C(k)", data.assign(k=levels, y=data.y + effect * (-1) ** levels))


def test_a_real_factor_is_kept_and_a_false_one_is_not():
    real, false = (
        np.mean(["C(k)" in with_factor(seed, effect).fit().selected for seed in range(40)])
        for effect in (0.3, 0)
    )
    assert real >= 0.5 and false <= 0.05


def thin_levels(seed, effect):
    data, levels = simulate(100, seed), np.arange(100) % 12
    levels[:3] = 12
    return pf.ols("y ~ a + b + c + C(k)", data.assign(k=levels, y=data.y + effect * (levels % 2)))


def test_a_factor_is_not_kept_just_because_its_levels_are_thin():
    false, real = ([thin_levels(seed, effect).fit() for seed in range(30)] for effect in (0, 2))
    assert sum("C(k)" in fit.selected for fit in false) <= 2
    assert all("C(k)" in fit.selected for fit in real)


def test_auto_prices_a_term_at_one_columns_tail_and_bic_by_column():
    model, root = with_factor(0, 1.0), np.sqrt(10 / 200)
    fit, bic = model.fit(), model.fit(criterion="bic")
    price = np.log(200) * (1 + root) / (1 - root)
    factor = stats.chi2.isf(stats.chi2.sf(price, 1), 7)
    assert fit.selected == bic.selected == ["C(k)", "a", "b"]
    misfit = fit.overid_test().statistic
    assert fit.criterion_value == pytest.approx(misfit + 3 * price + factor)
    assert bic.criterion_value == pytest.approx(misfit + 10 * np.log(200))
    assert model.best_subset("auto").criterion_value == pytest.approx(fit.criterion_value)


@pytest.mark.filterwarnings("ignore:The EL ratio on")
@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"relax": False}], ids=str)
def test_adjusted_el_does_not_let_the_empty_model_win(options):
    longley = sm.datasets.longley.load_pandas().data
    for model in (pf.ols("mpg ~ .", textbook("mtcars")), pf.ols("TOTEMP ~ .", longley)):
        fit = model.fit(adjusted=True, **options)
        assert fit.converged and fit.resid.var() < 0.25 * model.endog.var()


def test_adjusted_el_still_finds_nothing_in_noise():
    x = np.random.default_rng(0).standard_normal((20, 30, 6))
    assert np.mean([penel.OLS(d[:, 0], d[:, 1:]).fit(adjusted=True).df_model for d in x]) <= 0.1


@pytest.mark.parametrize("one_step", [None, False])
def test_em_on_fifteen_rows(one_step):
    data = textbook("nhanes2")
    with pytest.warns(penel.SeparationWarning, match="covariate model of 'hyp"):
        fit = pf.em("chl ~ age + bmi + hyp", data).fit(one_step=one_step)
    complete = sm.OLS.from_formula("chl ~ age + bmi", data).fit()
    assert fit.selected == ["age", "bmi"] and fit.method == "quasi" and fit.use_t
    close(((fit.params - complete.params) / complete.bse).dropna(), 0, 0.75)
    close((fit.bse / complete.bse).dropna(), 1, 0.25)


@pytest.mark.parametrize("kind", [pf.phreg, pf.ahreg, pf.aft])
@pytest.mark.parametrize("term", ["C(ph.ecog)", "C(ph.ecog, Treatment(3))", "C(ph.ecog, Sum)"])
def test_a_level_with_one_subject_is_flagged(kind, term):
    with pytest.warns(penel.DegenerateFitWarning, match=r"C\(ph.ecog"):
        fit = kind(f"Surv(time, status) ~ sex + {term}", textbook("lung")).fit(None, n_boot=5)
    assert "Warning: The equation of" in str(fit.summary())


def test_a_subject_with_several_rows_is_still_one_subject():
    data = simulate(150)
    data["rare"] = data.g == 0
    with pytest.warns(penel.DegenerateFitWarning, match="rare"):
        pf.phreg("t ~ a + rare + strata(f)", data, groups="g").fit()
    assert not pf.phreg("t ~ a + rare + strata(f)", data).fit().warnings


def test_a_shrunk_fit_warns_of_rejected_equations_with_its_errors():
    data = simulate()
    fit = pf.ols("y ~ a + b + c", data).fit("lasso", lam=0.05, penalty_weights={"b": 100})
    with pytest.warns(penel.MisspecificationWarning):
        assert "Warning: The estimate rests" in str(fit.summary())
    assert "b" not in fit.selected and len(fit.warnings) == 1
