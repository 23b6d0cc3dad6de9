"""Every number that a summary, comparison, prediction or plot shows, from an outside source."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import penel
import penel.formula.api as pf
from tests.helpers import MODELS, REFERENCE, RIGHT, close, plain_el, simulate

DATA = simulate(200, seed=4)
COUNTS = "count ~ a + c + f"
VETERAN = penel.datasets.load("veteran")


@pytest.fixture(scope="module")
def pair():
    """Our fit and statsmodels' of one model, with p-values both large and small."""
    theirs = smf.glm(COUNTS, DATA, family=sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13)
    return pf.poisson(COUNTS, DATA).fit(None), theirs


def printed_table(summary):
    """The coefficients' table as the reader sees it."""
    header, *rows = summary.tables[1].data
    cells = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
    return cells.replace({"-": "nan", "<0.0001": "0"}).astype(float)


def printed_facts(summary):
    pairs = [row[k : k + 2] for row in summary.tables[0].data for k in (0, 2)]
    return {label.strip(" :"): value for label, value in pairs if label}


def lines_of(figure):
    return {line.get_label(): line.get_xydata() for ax in figure.axes for line in ax.lines}


def test_wald_columns(pair):
    ours, theirs = pair
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues"):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.cov_params(), theirs.cov_params())
    close(ours.resid, theirs.resid_response)
    for alpha in (0.05, 0.2):
        close(ours.conf_int(alpha), theirs.conf_int(alpha))
    assert (ours.nobs, ours.df_model, ours.df_resid) == (200, theirs.df_model, theirs.df_resid)


def test_wald_tests(pair):
    ours, theirs = (fit.t_test("a = 0.5, c - f[T.v] = 0.1") for fit in pair)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.conf_int(), theirs.conf_int())
    ours, theirs = (fit.wald_test("f[T.v] = 0, f[T.w] = 0.1", scalar=True) for fit in pair)
    close([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])


def test_summary_table(pair):
    ours, theirs = pair
    table = printed_table(ours.summary(alpha=0.1))
    assert list(table.columns) == ["coef", "std err", "z", "P>|z|", "[0.05", "0.95]"]
    close(table[["coef", "std err"]], np.column_stack([theirs.params, theirs.bse]), 6e-5)
    close(table["z"], theirs.tvalues, 6e-4)
    close(table["P>|z|"], theirs.pvalues, 1e-4)
    close(table[["[0.05", "0.95]"]], theirs.conf_int(0.1), 6e-5)


def test_summary_el_columns():
    entry = REFERENCE["airquality_ols"]
    fit = pf.ols(entry["formula"], penel.datasets.load("airquality")).fit(None)
    table = printed_table(fit.summary(tests="el", calibration="chi2"))
    ratios = entry["elr_each_zero"]
    close(table["ELR"], ratios, 6e-4)
    close(table["P(ELR)"], {name: stats.chi2.sf(x, 1) for name, x in ratios.items()}, 1e-4)


def test_summary_header():
    data = DATA.assign(d=DATA.d.mask(DATA.g < 2))
    fit = MODELS["ols"](data).fit(criterion="bic", lam=[0.2])
    ratio = optimize.minimize(
        lambda b: 2 * plain_el(fit.model.estimating_equations([*b, 0, 0])), fit.params[:3]
    ).fun
    facts = printed_facts(fit.summary())
    assert (facts["Observations"], facts["Rows dropped (missing)"]) == ("194", "6")
    assert facts["Level (lam)"] == "0.2, relaxed" and facts["Converged"] == "yes"
    close(float(facts["-2 log EL ratio"]), ratio, 1e-4)
    close(float(facts["Criterion"].removeprefix("BIC = ")), ratio + 3 * np.log(194), 1e-4)


def test_each_models_own_facts():
    def facts(model, **options):
        return printed_facts(model.fit(None, n_boot=5, **options).summary())

    weighted = facts(pf.ols("y ~ a", DATA.assign(w=DATA.g % 3), freq_weights="w"))
    assert weighted["Sum of weights"] == str((DATA.g % 3).sum())
    hazard = facts(pf.phreg("Surv(t, seen) ~ a + strata(f)", DATA, groups="g"))
    assert [hazard[key] for key in ("Subjects", "Strata")] == ["67", "3"]
    assert hazard["Events"] == str(DATA.seen.sum())
    assert facts(MODELS["aft"](DATA))["Events"] == str((DATA.y < 2.5).sum())
    assert facts(MODELS["em"](DATA))["Incomplete rows"] == str(DATA.a_gaps.isna().sum())
    assert facts(MODELS["em"](DATA))["Complete rows"] == str(DATA.a_gaps.notna().sum())

    gone = smf.logit("I(1.0 * a_gaps.isna()) ~ y + b + c + d", DATA).fit(disp=0).predict()
    weights = DATA.a_gaps.notna() / (1 - gone)
    close(MODELS["aipw"](DATA).fit(None).weights, weights)
    assert facts(MODELS["aipw"](DATA))["Largest weight"] == f"{weights.max():.3g}"

    ohio, structure = penel.datasets.load("ohio"), sm.cov_struct.Exchangeable()
    smf.gee("resp ~ age", "id", ohio, family=sm.families.Binomial(), cov_struct=structure).fit()
    model = pf.gee("resp ~ age", "id", ohio, family="binomial", cov_struct="exchangeable")
    clustered = facts(model, method="equations")
    assert (clustered["Clusters"], clustered["Equations"]) == ("537 (size 4 to 4)", "2")
    close(float(clustered["Working correlation"][-6:-1]), structure.dep_params, 1e-3)


def test_hazard_ratios_and_their_intervals():
    entry = REFERENCE["veteran_cox_efron"]
    fit = pf.phreg(entry["formula"], VETERAN).fit(None)
    coef, error = pd.Series(entry["params"]), pd.Series(entry["bse_robust"])
    close(fit.hazard_ratios, dict(np.exp(coef)))
    table = printed_table(fit.summary())
    close(table["HR"], dict(np.exp(coef)), 6e-5)
    close(table["HR [0.025"], dict(np.exp(coef - 1.959964 * error)), 6e-5)
    close(table["0.975]"], dict(np.exp(coef + 1.959964 * error)), 6e-5)
    close(fit.predict(which="hr"), np.exp(fit.model.exog @ coef[fit.params.index]), 1e-5)


def test_breslow_hazard_concordance_and_curves_by_hand():
    time, event, x = DATA.t.to_numpy(), DATA.seen.to_numpy(), DATA.a.to_numpy()
    fit = pf.phreg("Surv(t, seen) ~ a", DATA).fit(None)
    risk, times = np.exp(fit.params["a"] * x), np.sort(time[event])
    hazard = np.cumsum([1 / risk[time >= moment].sum() for moment in times])
    close(fit.baseline_hazard(), np.column_stack([times, hazard]), 1e-9)
    comparable = event[:, None] & (time[:, None] < time)
    concordance = (risk[:, None] > risk)[comparable].mean()
    assert fit.concordance == pytest.approx(concordance)
    assert printed_facts(fit.summary())["Concordance"] == f"{concordance:.3f}"
    curve = fit.plot_survival(DATA[:1]).axes[0].lines[0].get_xydata()
    close(curve, [(0, 1), *zip(times, np.exp(-hazard * risk[0]), strict=True)], 1e-9)


@pytest.mark.parametrize("name", ["ols", "phreg", "ahreg"])
def test_the_price_of_auto(name):
    data = DATA.assign(seen=DATA.g % 2 == 0)
    fit = MODELS[name](data).fit()
    size, root = 200 if name == "ols" else data.seen.sum(), np.sqrt(4 / 200)
    price = np.log(size) * (1 + root) / (1 - root)
    expected = fit.overid_test().statistic + price * (fit.params != 0).sum()
    assert fit.criterion_value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("criterion", "price"),
    [
        ("aic", 2),
        ("bic", np.log(200)),
        ("bicc", np.log(200) * np.log(np.log(20))),
        ("ebic", np.log(200) + 2 * np.log(20)),
    ],
)
def test_the_price_of_each_named_criterion(criterion, price):
    x = np.random.default_rng(0).standard_normal((200, 20))
    fit = penel.OLS(x[:, 0] + DATA.c, x).fit(method="likelihood", criterion=criterion)
    expected = 200 * np.log((fit.resid**2).mean()) + price * fit.df_model
    assert fit.criterion_value == pytest.approx(expected)


def test_overid_pvalue():
    test = MODELS["ols"](DATA).fit().overid_test()
    assert test.df == 2 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert f"statistic {test.statistic:.4f}, df 2, p-value {test.pvalue:.4f}" in repr(test)


def test_predictions(pair):
    ours, theirs = (fit.get_prediction(DATA[:6]) for fit in pair)
    close(ours.predicted_mean, theirs.predicted_mean)
    close(ours.se_mean, theirs.se_mean)
    close(ours.conf_int(0.2), theirs.conf_int(alpha=0.2))
    close(ours.summary_frame(0.2), theirs.summary_frame(0.2))
    close(*(fit.predict(DATA[:6], which="linear") for fit in pair))


def test_interval_for_a_new_observation():
    ours = pf.ols("y ~ a", DATA).fit(None).get_prediction(DATA[:6])
    theirs = smf.ols("y ~ a", DATA).fit(cov_type="HC0").get_prediction(DATA[:6])
    close(ours.summary_frame(0.2), theirs.summary_frame(0.2))


def test_comparison(pair):
    table = penel.compare({"ours": pair[0]}, digits=5)
    expected = [f"{b:.5f} ({s:.5f})" for b, s in zip(pair[1].params, pair[1].bse, strict=True)]
    assert table.to_frame()["ours"].tolist() == expected
    close(table.params["ours"], pair[1].params)
    close(table.bse["ours"], pair[1].bse)


def test_coefficient_plot(pair):
    ax = pair[0].plot_coefs(alpha=0.2, labels=False).axes[0]
    close(np.array(ax.collections[0].get_segments())[:, :, 0], pair[1].conf_int(0.2)[1:])
    close(ax.lines[1].get_xdata(), pair[1].params[1:])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(pair[1].params.index[1:])
    assert "80% Wald" in ax.get_xlabel()


def test_profile_plot():
    x = DATA.positive.to_numpy()
    lines = lines_of(penel.Mean(x).fit(None).plot_profile("x1", alpha=0.1, calibration="chi2"))
    grid, ratio = lines["EL ratio"][::10].T
    close(ratio, [2 * plain_el((x - mean)[:, None]) for mean in grid], 1e-5)
    close(lines["Wald"][::10, 1], 200 * (grid - x.mean()) ** 2 / x.var())
    close(lines["90% critical value"][:, 1], stats.chi2.isf(0.1, 1))


def test_region_plot():
    x = DATA[["positive", "y"]].to_numpy()
    region = penel.Mean(x).fit(None).conf_region(["x1", "x2"], 0.1, "chi2")
    lines, critical = lines_of(region.plot(points=5)), stats.chi2.isf(0.1, 2)
    close([2 * plain_el(x - point) for point in lines["90% EL region"]], critical, 1e-4)
    gaps = lines["90% Wald ellipse"] - x.mean(axis=0)
    close((gaps @ np.linalg.inv(np.cov(x.T, ddof=0) / 200) * gaps).sum(axis=1), critical)
    close(lines["estimate"][0], x.mean(axis=0))


def test_path_and_its_plot():
    data, grid = DATA.assign(a=10 * DATA.a), [0.02, 0.2, 0.9]
    options = {"method": "likelihood", "standardize": False, "relax": False, "criterion": "bic"}
    fit = MODELS["ols"](data).fit("lasso", lam=grid, **options)
    model = smf.ols("y" + RIGHT, data)
    weights = np.array([0, 1, 1, 1, 1])
    path = np.array([model.fit_regularized(alpha=lam * weights).params for lam in grid])
    df = (path != 0).sum(axis=1)
    bic = 200 * np.log(((model.endog - path @ model.exog.T) ** 2).mean(axis=1)) + np.log(200) * df
    close(fit.path.params, path, 1e-5)
    close(fit.path.df, df)
    close(fit.path.criterion, bic, 1e-3)
    lines = lines_of(fit.plot_path())
    close(lines["a"], np.column_stack([grid, path[:, 1] * data.a.std(ddof=0)]), 1e-4)
    close(lines["criterion (right axis)"][:, 1], bic, 1e-3)
    close(lines[f"chosen lam = {grid[bic.argmin()]}"][:, 0], grid[bic.argmin()])


def test_penalty_and_pattern_plots(air):
    t, value = lines_of(penel.plot_penalties("lasso", lam=2))["Lasso()"].T
    close(value, 2 * abs(t))
    ax = penel.plot_missing(air[["Ozone", "Solar.R"]]).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["111", "35", "5", "2"]
    close(np.ravel(ax.collections[0].get_array()), [0, 0, 1, 0, 0, 1, 1, 1])


def test_stability_is_a_share_of_bootstrap_selections():
    """A term whose z is at the threshold sqrt(log n) is kept in about half the samples."""
    x = np.linalg.qr((DATA[list("abcd")] - DATA[list("abcd")].mean()).to_numpy())[0]
    y = 20 * x[:, 0] + np.sqrt(np.log(200)) * x[:, 1] + np.sqrt(200) * x[:, 3]
    fit = penel.OLS(y, x[:, :3]).fit(method="likelihood", criterion="bic")
    close(fit.stability(100), [1, 0.5, 0.02], 0.15)


def test_screening_table():
    table = penel.screen("y ~ a + c + f", DATA, keep=2)
    assert table["df"].to_dict() == {"a": 1, "c": 1, "f": 2}
    close(table["pvalue"], stats.chi2.sf(table["statistic"], table["df"]))
    assert table["pvalue"].is_monotonic_increasing and table["keep"].tolist() == [1, 1, 0]


class Tripwire:
    """Unpickling it writes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.write_text, ("unpickled",)


def test_the_loader_never_unpickles(tmp_path):
    MODELS["ols"](DATA).fit().save(tmp_path / "fit")
    pickled = io.BytesIO()
    np.save(pickled, np.array([Tripwire(tmp_path / "tripped")]), allow_pickle=True)
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "edit", "w") as new:
        assert json.loads(old.read("manifest.json"))["format"] == "penel"
        for name in old.namelist():
            new.writestr(name, pickled.getvalue() if name == "arrays/0.npy" else old.read(name))
    with pytest.raises(penel.PenelError, match="damaged"):
        penel.load(tmp_path / "edit")
    assert not (tmp_path / "tripped").exists()


def test_the_header_after_pel2():
    fit = MODELS["ols"](DATA).fit(method="pel2", nu=0.25)
    assert fit.selected_equations == ["Intercept", "a", "b"]
    assert printed_facts(fit.summary())["Level (nu)"] == "0.25, 3 equations"
