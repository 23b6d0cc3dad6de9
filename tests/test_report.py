"""Tables, plots and saved files."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import penel
import penel.formula.api as pf
from tests.helpers import DATA as FILES
from tests.helpers import MODELS, close, simulate

DATA = simulate()
FORMULA = "y ~ standardize(a) + bs(b, knots=knots, degree=2) + C(f, Sum) + np.exp(c)"
knots = [-0.5, 0.5]


def test_compare_keeps_names_as_text():
    data = DATA[["y", "a", "b", "c"]].set_axis(["y", "<b>&", "50%_x", "c"], axis=1)
    model = pf.ols("y ~ .", data)
    fits = {"A_1": model.fit(), "B<2>": model.fit(None)}
    table = penel.compare(fits)
    first = fits["A_1"]
    assert table.to_frame().loc["c", "A_1"] == "-"
    assert (
        table.to_frame().loc["<b>&", "A_1"]
        == f"{first.params.iloc[1]:.4f} ({first.bse.iloc[1]:.4f})"
    )
    for report in (table, first.summary()):
        assert "<b>&" in str(report) and "&lt;b&gt;&amp;" in report.as_html()
        assert (
            r"50\%\_x" in report.as_latex() and r"\textless{}b\textgreater{}\&" in report.as_latex()
        )


def test_compare_accepts_statsmodels():
    table = penel.compare([MODELS["ols"](DATA).fit(), sm.OLS(DATA.y, DATA[["a"]]).fit()])
    assert table.to_frame()["(2)"].ne("").tolist() == [False, True, False, False, False]


def test_weight_and_penalty_plots():
    fit = MODELS["ols"](DATA).fit()
    close(fit.plot_weights().axes[0].lines[0].get_ydata(), 300 * fit.el_weights)
    assert len(penel.plot_penalties(["scad", penel.penalties.MCP(2)]).axes[0].lines) == 2


def test_a_new_process_reads_the_file(tmp_path):
    fit = pf.ols(FORMULA, DATA).fit(unpenalized="C(f, Sum)")
    fit.save(tmp_path / "fit")
    DATA[:4].to_csv(tmp_path / "new.csv")
    code = (
        "import sys, json, pandas, penel; fit = penel.load(sys.argv[1]); "
        "print(json.dumps([str(fit.summary()), list(fit.predict(pandas.read_csv(sys.argv[2]))), "
        "fit.el_test('standardize(a) = 1').pvalue, 'matplotlib' in sys.modules]))"
    )
    command = [sys.executable, "-c", code, tmp_path / "fit", tmp_path / "new.csv"]
    text, predicted, pvalue, plotting = json.loads(subprocess.check_output(command))
    assert text == str(fit.summary()) and not plotting
    close(predicted, fit.predict(DATA[:4]), 1e-12)
    assert pvalue == pytest.approx(fit.el_test("standardize(a) = 1").pvalue)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit", "new.csv"]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=300, tz="Europe/Paris"),
        pd.MultiIndex.from_arrays([DATA.g, DATA.f]),
        pd.period_range("2000-01", periods=300, freq="M"),
    ],
)
def test_labels_and_levels_survive(index, tmp_path):
    data = DATA.assign(band=pd.cut(DATA.b, 3)).set_axis(index)
    family = sm.families.Tweedie(sm.families.links.Power(0.5), var_power=1.3)
    fit = pf.glm("positive ~ a + band", data, family=family).fit(None)
    fit.save(tmp_path / "fit")
    loaded = penel.load(tmp_path / "fit")
    assert list(loaded.resid.index) == list(index)
    close(loaded.predict(data), fit.fittedvalues, 1e-12)


def test_own_functions_come_from_the_caller(tmp_path):
    def cube(x):
        return x**3

    fit = pf.ols("y ~ cube(a)", DATA).fit()
    fit.save(tmp_path / "fit")
    close(penel.load(tmp_path / "fit").predict(DATA), fit.fittedvalues)
    bare = penel.load(tmp_path / "fit", eval_env={})
    assert bare.el_test("cube(a)").pvalue == pytest.approx(fit.el_test("cube(a)").pvalue)
    with pytest.raises(penel.PenelError, match="'cube'"):
        bare.predict(DATA)


def test_moments_load_without_their_function(tmp_path):
    fit = MODELS["moments"](DATA).fit()
    fit.save(tmp_path / "fit")
    assert str(penel.load(tmp_path / "fit").summary()) == str(fit.summary())
    with pytest.raises(penel.PenelError, match="func="):
        penel.load(tmp_path / "fit").el_test("a")


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "fit"
    MODELS["ols"](DATA).fit().save(path)
    whole = path.read_bytes()
    for broken in (
        b"",
        whole[: len(whole) // 2],
        whole[:-5],
        whole[:3000] + b"?" * 9 + whole[3009:],
    ):
        path.write_bytes(broken)
        with pytest.raises(penel.PenelError, match="truncated, damaged"):
            penel.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", '{"format": "penel", "version": 99}')
    with pytest.raises(penel.PenelError, match="Upgrade penel"):
        penel.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(*args, **options):
        raise OSError("disk full")

    fit, path = MODELS["ols"](DATA).fit(), tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", json.loads((FILES / "format-1" / "expected.json").read_text()))
def test_format_1_still_opens(name):
    """These files were written once, by release 0.1.0. Never regenerate them."""
    expected = json.loads((FILES / "format-1" / "expected.json").read_text())[name]
    fit = penel.load(FILES / "format-1" / f"{name}.penel")
    assert fit.selected == expected["selected"] and "Converged" in str(fit.summary())
    close(fit.params, expected["params"], 1e-12)
    close(fit.bse.dropna(), expected["bse"], 1e-12)
    close(fit.predict(pd.DataFrame(expected["rows"])), expected["predicted"], 1e-9)
    assert fit.el_test(fit.selected[0]).statistic == pytest.approx(expected["elr"], rel=1e-4)
