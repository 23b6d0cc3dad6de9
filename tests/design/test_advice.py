"""A refusal names the cause, and the formula or call that it offers fits the intended model."""

import re

import numpy as np
import pandas as pd
import pytest

import penel
import penel.formula.api as pf
from tests.helpers import close

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(600, 4)), columns=["z1", "z2", "c", "u"]).assign(
    f=RNG.integers(0, 2, 600), id=np.arange(600) // 30, t=np.arange(600) % 2
)
DATA["x"] = DATA.z1 + 0.5 * DATA.z2 + DATA.pop("u") + RNG.normal(size=600)
DATA["y"] = DATA.x + DATA.x * DATA.f / 2 + DATA.c + (DATA.x - DATA.z1 - 0.5 * DATA.z2)


def refusal(function, formula, data=DATA):
    with pytest.raises(penel.PenelError) as caught:
        function(formula, data)
    return str(caught.value)


@pytest.mark.parametrize(
    ("function", "formula", "meant"),
    [
        (pf.ols, "y ~ x | id + t", "y ~ x + C(id) + C(t)"),
        (pf.ols, "y ~ c + x|f", "y ~ c + x + C(f)"),
        (pf.ols, "y ~ x | id^t + f", "y ~ x + C(id):C(t) + C(f)"),
        (pf.ols, "y ~ x | id[c]", "y ~ x + C(id) + C(id):c"),
        (pf.ols, "y ~ c | id | x ~ z1", "y ~ c + C(id) + [x ~ z1]"),
        (pf.iv, "y ~ c | x ~ z1", "y ~ c + [x ~ z1]"),
        (pf.iv, "y ~ c + [x ~ z1] | id", "y ~ c + C(id) + [x ~ z1]"),
        (pf.ols, "y ~ c | id | (x ~ z1) | id", "y ~ c + C(id) + [x ~ z1]"),
    ],
)
def test_a_bar_is_answered_with_the_call_that_fits(function, formula, meant):
    call = re.search(r"Write (\w+\(.*?, data.*?\))\.", refusal(function, formula))[1]
    model = eval(call, {"ols": pf.ols, "iv": pf.iv, "data": DATA})
    expected = (pf.iv if "[x" in meant else pf.ols)(meant, DATA)
    close(*(m.fit(None, method="equations").params["x"] for m in (model, expected)))


def test_a_model_without_absorb_is_given_dummies():
    data = DATA.rename(columns={"id": "firm id"})
    said = refusal(pf.logit, "f ~ x | `firm id`", data)
    assert "absorb=['firm id']" in said
    assert len(pf.logit(re.search(r"write '(.*)'", said)[1], data).exog_names) == 21


def test_a_bar_between_truths_is_still_or():
    data = DATA.assign(p=DATA.c > 0, q=DATA.x > 0)
    for formula in ("y ~ p | q", "y ~ c.gt(0) | x.gt(0)"):
        close(pf.ols(formula, data).exog[:, 1], data.p | data.q)


def test_a_caret_between_columns_is_no_exclusive_or():
    said = refusal(pf.ols, "y ~ x + f^t")
    term, absorb = re.search(r"write '(.*?)', or pass absorb='(.*?)'", said).groups()
    models = pf.ols(f"y ~ x + {term}", DATA), pf.ols("y ~ x", DATA, absorb=absorb)
    close(*(model.fit(None).params["x"] for model in models))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ c + x + [x ~ z1]", "'x' is both endogenous and a control"),
        ("y ~ c * x + [x ~ z1]", "'x' is both endogenous and a control"),
        ("y ~ c + [x ~ x + z1]", "'x' is endogenous, so 'x' cannot be"),
        ("y ~ c + [x ~ z1 + x:z2]", "'x' is endogenous, so 'x:z2' cannot be"),
        ("y ~ . + [x ~ .]", "A dot can stand for"),
    ],
)
def test_an_endogenous_variable_has_one_role(formula, cause):
    assert cause in refusal(pf.iv, formula)


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("y ~ c + f + x:f + [x ~ z1 + z2]", "y ~ c + f + [x + x:f ~ z1 + z2 + z1:f + z2:f]"),
        ("y ~ 0 + [x ~ z1] + I(x**2)", "y ~ [x + I(x ** 2) ~ z1 + I(z1 ** 2)] - 1"),
        ("y ~ . - id + C(f):x + [x ~ z1]", "y ~ . + [x + C(f):x ~ z1 + z1:C(f)] - id"),
    ],
)
def test_an_endogenous_variable_outside_the_brackets_is_moved_in(formula, meant):
    assert repr(meant) in refusal(pf.iv, formula)
    params = pf.iv(meant, DATA).fit(None).params
    assert params["x"] == pytest.approx(1.1, abs=0.3)


def test_a_dot_leaves_the_endogenous_variables_out():
    data = DATA[["y", "x", "c", "z1", "z2"]]
    expected = pf.iv("y ~ c + [x ~ z1 + z2]", data).fit(None).params
    close(pf.iv("y ~ c + [x ~ .]", data).fit(None).params, expected)
    assert "x" not in pf.iv("y ~ . + [I(2 * x) ~ z1 + z2]", data).exog_names


def test_a_hazard_model_is_given_strata():
    said = refusal(pf.phreg, "Surv(np.exp(y)) ~ x | f + t")
    model = pf.phreg(re.search(r"write '(.*)'", said)[1], DATA)
    assert model.formula.endswith("x + strata(f, t)") and model.exog_names == ["x"]
