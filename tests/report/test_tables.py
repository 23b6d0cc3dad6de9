"""Tables and plots."""

import statsmodels.api as sm

import penel
import penel.formula.api as pf
from tests.helpers import MODELS, close, simulate

DATA = simulate()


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
