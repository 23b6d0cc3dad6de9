"""Saved files: today's, damaged ones, and those of earlier releases."""

import dataclasses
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
REPORTS = json.loads((FILES / "format-1" / "reports.json").read_text())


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
    with pytest.warns(penel.PenelWarning, match="cannot hold the formula's 'cube'"):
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


@pytest.mark.parametrize("name", REPORTS)
def test_format_1_reports_as_it_did_and_saves_again(name, tmp_path):
    expected, first = REPORTS[name], penel.load(FILES / "format-1" / f"{name}.penel")
    first.save(tmp_path / "fit")
    for fit in (first, penel.load(tmp_path / "fit")):
        assert str(fit.summary(tests="el")).splitlines() == expected["summary"]
        close(fit.el_test(fit.selected[0], "chi2").statistic, expected["chi2"], 1e-4)
        assert fit.selected_equations == expected["selected_equations"]
        if expected["ranking"]:
            assert fit.ranking.to_string().splitlines() == expected["ranking"]
        if name in ("factor", "stack"):
            close(fit.path.criterion.iloc[::12], expected["path"], 1e-4)


def edit(path, change):
    """Apply a change to the text of a saved file's manifest."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = members["manifest.json"].decode()
    assert change(text) != text
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": change(text)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ('["converged", true]', '["converged", "no"]', "estimate.converged"),
        ('["folds", 10]', '["folds", 2.5]', "plan.folds"),
        ('["method", "pel"]', '["method", "magic"]', "plan.method"),
        ('["dropped", 0]', '["lost", 0]', "'dropped', 'lost'"),
        ('["notes", [', '["notes", [1, "text"]], ["spare", [', "'spare'"),
        ('["names", ["Intercept"', '["names", [1', "names"),
        ('["names", ["Intercept", ', '["names", [', "labels do not match"),
        ('["a", 3.7]', '["a", null]', "penalty.options"),
    ],
)
def test_types_are_checked_on_load(old, new, place, tmp_path):
    MODELS["ols"](DATA).fit().save(tmp_path / "fit")
    edit(tmp_path / "fit", lambda text: text.replace(old, new))
    with pytest.raises(penel.PenelError, match=f"damaged.*{place}"):
        penel.load(tmp_path / "fit")


def test_a_fit_cannot_be_changed():
    result = MODELS["ols"](simulate(120)).fit()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result._fit.lam = 0.0
    with pytest.raises(ValueError, match="read-only"):
        result._fit.params[0] = 0.0
    params = result.params
    params.iloc[0] = 99.0
    assert result.params.iloc[0] != 99.0


FORMAT_2 = json.loads((FILES / "format-2" / "expected.json").read_text())


@pytest.mark.parametrize("name", list(FORMAT_2))
def test_format_2_keeps_its_selection_errors_and_selective_intervals(name, tmp_path):
    first = penel.load(FILES / "format-2" / f"{name}.penel")
    first.save(tmp_path / "again.penel")
    for fit in (first, penel.load(tmp_path / "again.penel")):
        selective = fit.conf_int(method="selective")
        tables = fit.params, fit.bse, fit.pvalues, selective, fit.predict()[:5]
        for table, expected in zip(tables, FORMAT_2[name], strict=True):
            close(np.ravel(table), expected, 1e-9)
        assert (
            "Converged" in str(fit.summary()) and fit.el_test(f"a = {fit.params.a}").pvalue > 0.99
        )


def test_a_format_2_average_opens():
    assert penel.load(FILES / "format-2" / "average.penel").inclusion["a"] > 0.99
