"""Tables, files and figures that go into a paper."""

import csv
import io
import sys
from types import SimpleNamespace

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from statsmodels.iolib.summary2 import summary_col

import penel
import penel.formula.api as pf
from penel.report._names import readable
from tests.helpers import MODELS, close, simulate

DATA = simulate()
AWKWARD = ["=1+1", "+x", "-2", "@a,b", "*star", "[x]", "a|b"]


@pytest.fixture(scope="module")
def doctors():
    return pf.poisson("doctorco ~ .", penel.datasets.load("dvisits")).fit()


@pytest.fixture(scope="module")
def awkward():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(300, len(AWKWARD))), columns=AWKWARD)
    with pytest.warns(penel.PenelWarning, match="5 clusters"):
        fit = penel.OLS(DATA.y, x, groups=np.arange(300) % 5).fit(None)
        assert fit.bse.notna().all()
    return [fit.summary(), penel.compare({"=A": fit}, method="wald", stars=True, stats=True)]


def stars(pvalue):
    return "*" * sum(pvalue < level for level in (0.1, 0.05, 0.01))


def test_summary_col_reads_the_selective_tests(doctors):
    assert stars(doctors.pvalues["sex"]) != stars(doctors.selective_pvalues["sex"])
    table = summary_col([doctors.selective], stars=True).tables[0]
    expected = f"{doctors.params['sex']:.4f}{stars(doctors.selective_pvalues['sex'])}"
    assert table.loc["sex"].iloc[0] == expected and "income" not in table.index
    close(doctors.selective.conf_int(0.1), doctors.conf_int(0.1, method="selective").dropna())


def test_maketables_reads_them_too(doctors):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(
        [doctors.selective], coef_fmt="b:.3f* p:.3f", signif_code=[0.01, 0.05, 0.1]
    )
    text, pvalue = table.df.to_string(), doctors.selective_pvalues["sex"]
    assert f"{doctors.params['sex']:.3f}{stars(pvalue)} {pvalue:.3f}" in text
    assert "income" not in text and "5,190" in text


def test_stars_allow_for_the_selection_unless_told_otherwise(doctors):
    for method, pvalues in [(None, doctors.selective_pvalues), ("wald", doctors.pvalues)]:
        table = penel.compare([doctors], stars=True, digits=2, method=method)
        expected = f"{doctors.params['sex']:.2f}{stars(pvalues['sex'])} "
        assert table.to_frame().loc["sex", "(1)"].startswith(expected)
        assert ("as given" in str(table)) == (method == "wald")
    shrunk = MODELS["ols"](DATA).fit("lasso", lam=0.1, method="likelihood")
    assert "as given" in str(penel.compare([shrunk], stars=True))
    by_el = penel.compare([MODELS["ols"](DATA).fit()], stars=[0.001], method="el")
    assert by_el.to_frame().loc["a", "(1)"].count("*") == 1


def test_digits_are_decimal_places():
    fit = MODELS["ols"](DATA).fit(None)
    cell = penel.compare({"A": fit}, digits=2).to_frame().loc["a", "A"]
    assert cell == f"{fit.params['a']:.2f} ({fit.bse['a']:.2f})"
    tiny = MODELS["ols"](DATA.assign(a=1e6 * DATA.a)).fit(None)
    assert ["round to zero" in str(penel.compare([f])) for f in (fit, tiny)] == [False, True]


def test_statistics_labels_and_ratios():
    fits = {
        "OLS": pf.ols("y ~ a", DATA, groups="g", absorb="f").fit(None),
        "Logit": pf.logit("event ~ a + f", DATA).fit(None),
        "Cox": pf.phreg("Surv(t, seen) ~ a", DATA).fit(None),
        "Theirs": smf.poisson("count ~ a", DATA).fit(disp=0),
    }
    table = penel.compare(fits, stats=True, labels={"a": "Age"}, ratios=True, digits=3)
    cells = table.to_frame()
    assert cells.loc["Observations"].tolist() == ["300"] * 4
    assert cells.loc["Events"].tolist() == ["", str(DATA.event.sum()), str(DATA.seen.sum()), ""]
    expected = ["100", f"{fits['OLS'].rsquared:.3f}", "f"]
    assert cells.loc[["Clusters", "R²", "Absorbed effects"], "OLS"].tolist() == expected
    shown = [float(cell.split()[0]) for cell in cells.loc["Age"]]
    close(shown, [table.params.loc["a", "OLS"], *np.exp(table.params.loc["a"][1:])], 5e-4)
    assert "f: v" in cells.index and "in Cox are hazard ratios" in " ".join(str(table).split())
    for options in ({"ratios": True}, {"stats": ["r3"]}, {"stars": [5]}, {"labels": ["a"]}):
        with pytest.raises(penel.PenelError):
            penel.compare([fits["OLS"]], **options)


def test_a_loaded_fit_needs_none_of_its_code(tmp_path):
    fit = MODELS["moments"](DATA).fit()
    fit.save(tmp_path / "fit.penel")
    tables = (penel.compare([f], stars=True) for f in (fit, penel.load(tmp_path / "fit.penel")))
    assert str(next(tables)) == str(next(tables))


def test_anything_shaped_like_a_fit_is_a_column(doctors):
    one = pd.Series({"treated": 0.5})
    effect = SimpleNamespace(params=one, bse=one / 5, pvalues=one / 25, nobs=70)
    effect.conf_int = lambda alpha: pd.DataFrame({0: one - 0.2, 1: one + 0.2})
    columns = {"E": effect, "M": doctors.margins("sex"), "S": doctors.selective}
    table = penel.compare(columns, method="selective", stars=True, stats=True, digits=1)
    assert table.to_frame()["E"][["treated", "Observations"]].tolist() == ["0.5** [0.3, 0.7]", "70"]
    assert "in M take the selected terms as given" in " ".join(str(table).split())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("C(age, Treatment(2))[T.3]", "Age: 3"),
        ("f[T.a:b]:age", "f: a:b \N{MULTIPLICATION SIGN} Age"),
        ("cr(age, df=3, constraints='center')[0]", "Age (spline) 1"),
        ("I(age ** 2)", "age^2"),
        ("C(band)[T.(1, 2]]", "band: (1, 2]"),
        ("Q('my x')", "my x"),
        ("smoker[T.True]", "smoker"),
        ("C(f, Sum)[S.u]", "C(f, Sum)[S.u]"),
    ],
)
def test_readable_names(name, expected):
    assert readable(name, {"age": "Age"}) == expected


def test_csv_is_quoted_and_holds_no_formula(awkward):
    for table in awkward:
        rows = list(csv.reader(io.StringIO(table.as_csv())))
        assert len({len(row) for row in rows}) == 1 and "5 clusters" in table.as_csv()
        assert {"'=1+1", "'+x", "'-2", "'@a,b", "*star"} <= {row[0] for row in rows}
    assert rows[0] == ["", "'=A"] and not any(row[1].startswith("'") for row in rows[1:])


def test_office_files_keep_names_as_text(awkward, tmp_path):
    for table in awkward:
        table.save(tmp_path / "table.xlsx"), table.save(tmp_path / "table.DOCX")
        cells = [c for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for c in row]
        texts = [cell.value for cell in cells if cell.data_type == "s"]
        assert set(AWKWARD) <= set(texts) and any("5 clusters" in text for text in texts)
        assert 300 in [cell.value for cell in cells]
        assert not any(cell.data_type == "f" for cell in cells)
        document = docx.Document(str(tmp_path / "table.DOCX"))
        assert set(AWKWARD) <= {row.cells[0].text for row in document.tables[-1].rows}
        assert any("5 clusters" in paragraph.text for paragraph in document.paragraphs)


@pytest.mark.parametrize(
    ("suffix", "parts"),
    [("tex", ["\n{}*star", "\n{[}x{]}"]), ("md", [r"| \*star", r"a\|b"]), ("html", ["utf-8"])],
)
def test_text_files(awkward, tmp_path, suffix, parts):
    for table in awkward:
        table.save(tmp_path / f"table.{suffix}")
        text = (tmp_path / f"table.{suffix}").read_text("utf-8")
        assert all(part in text for part in [*parts, "5 clusters"])


def test_a_file_that_cannot_be_written_says_why(awkward, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(penel.PenelError, match=r'pip install "penel\[office\]"'):
        awkward[0].save(tmp_path / "table.docx")
    with pytest.raises(penel.PenelError, match="docx"):
        awkward[0].save(tmp_path / "table.pdf")
    assert not list(tmp_path.iterdir())


def test_an_infinite_estimate_has_no_test(tmp_path):
    data = DATA.assign(z=1 * (DATA.event & (DATA.c > 1)))
    with pytest.warns(penel.SeparationWarning):
        fit = pf.logit("event ~ z + a", data).fit(None)
    fit.save(tmp_path / "fit.penel")
    for result in (fit, penel.load(tmp_path / "fit.penel")):
        rows = {line.split()[0]: line.split()[2:] for line in str(result.summary()).splitlines()}
        assert set(rows["z"]) == {"-"} and "-" not in rows["a"] + rows["Intercept"]
        assert result.pvalues.isna().tolist() == [False, True, False]
    assert penel.compare([fit], stars=True).to_frame().loc["z", "(1)"] == "not estimable"


def test_forest_plot_of_ratios():
    fit = pf.logit("event ~ f + bs(b, df=4) + a", DATA).fit(None)
    ax = fit.plot_coefs(ratios=True, labels={"a": "Age"}).axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()] == ["f: v", "f: w", "b (spline)", "Age"]
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Odds ratio")
    close(ax.collections[0].get_segments()[-1][:, 0], np.exp(fit.conf_int().loc["a"]))


@pytest.mark.parametrize("scale", [0.3, 0.5, 0.7, 1, 1.5, 3, 20])
def test_an_axis_of_ratios_labels_one(scale):
    ax = (
        pf.logit("event ~ a", DATA.assign(a=scale * DATA.a)).fit(None).plot_coefs(ratios=True).gca()
    )
    assert np.isclose(ax.get_xticks(), 1).any()


@pytest.mark.parametrize("own_axes", [False, True])
def test_the_path_has_one_entry_for_a_spline_inside_the_figure(own_axes):
    data = DATA.assign(y=DATA.y + DATA.c**2 + DATA.d**2)
    splines = " + ".join(f"cr({name}, df=3, constraints='center')" for name in "cd")
    ax = pyplot.subplots(figsize=(4, 3))[1] if own_axes else None
    figure = pf.ols(f"y ~ {splines} + a", data).fit().plot_path(ax)
    figure.draw_without_rendering()
    legend = figure.axes[1].get_legend()
    assert [text.get_text() for text in legend.get_texts()][:3] == ["c (spline)", "d (spline)", "a"]
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())


def test_a_notebook_shows_the_summary(doctors):
    assert doctors._repr_html_() == doctors.summary().as_html()
