"""Margins and ratios of categories and over-dispersed counts."""

import pandas as pd
import pytest

import penel
import penel.formula.api as pf
from tests.helpers import close, simulate

DATA = simulate()


@pytest.mark.parametrize("model", ["ordinal", "mnlogit"])
def test_each_category_has_its_own_effect(model):
    data = DATA.assign(grade=pd.qcut(DATA.y, 3, labels=["low", "middle", "high"]))
    fit = getattr(pf, model)("grade ~ a + I(a**2) + b", data).fit(None)
    above, below = (fit.predict(data.assign(a=data.a + step)) for step in (1e-6, -1e-6))
    found = fit.margins("a")
    assert list(found.params.index) == ["low: a", "middle: a", "high: a"]
    close(found.params, (above - below).mean() / 2e-6)


def test_a_dispersion_is_no_rate_ratio():
    visits = penel.datasets.load("dvisits")[::5]
    fit = pf.negativebinomial("doctorco ~ illness", visits).fit(None)
    cell = penel.compare([fit], ratios=True).to_frame().loc["alpha", "(1)"]
    assert cell.startswith(f"{fit.params['alpha']:.4f}")
    assert fit.to_frame(ratios=True)["RR"].isna().tolist() == [False, False, True]
    assert len(fit.plot_coefs(ratios=True).axes[0].get_yticklabels()) == 1
