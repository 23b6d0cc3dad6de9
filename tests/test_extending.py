"""The recipes of docs/extending.md, followed to the letter, give things that fit, save and load."""

import gc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import penel
import penel.formula.api as pf
from tests.helpers import ROOT, close, simulate
from tests.test_docs import EXAMPLE

DATA = simulate(400)
DATA["kind"] = np.array(list("pqr"))[
    (np.outer(DATA.a, [0, 1, -1]) + np.random.default_rng(0).gumbel(size=(400, 3))).argmax(axis=1)
]


@pytest.fixture(scope="module")
def recipes():
    namespace = {"__name__": "recipes"}
    for code, _ in EXAMPLE.findall((ROOT / "docs" / "extending.md").read_text("utf-8")):
        exec(code, namespace)
    yield namespace
    namespace.clear()
    gc.collect()


def reloaded(fit, folder):
    fit.save(folder / "fit.penel")
    loaded = penel.load(folder / "fit.penel")
    assert str(loaded.summary()) == str(fit.summary())
    return loaded


def test_a_model_with_several_linear_predictors_is_right(recipes):
    fit = recipes["share_model"]("kind ~ a + b + c", DATA).fit(None)
    expected = sm.MNLogit(DATA.kind, sm.add_constant(DATA[list("abc")])).fit(disp=0, cov_type="HC0")
    assert list(fit.params.index[:5]) == ["q_Intercept", "q_a", "q_b", "q_c", "r_Intercept"]
    close(fit.params, np.ravel(expected.params, "F"))
    close(fit.bse, np.ravel(expected.bse, "F"))
    close(fit.predict(), expected.predict())
    assert list(fit.predict(DATA[:2])) == list("pqr")


@pytest.mark.parametrize("groups", [None, "g"])
def test_that_model_selects_tests_and_saves(recipes, groups, tmp_path):
    model = recipes["share_model"]("kind ~ a + b + c", DATA, groups=groups)
    fit = model.fit()
    assert fit.selected == ["a"] and (fit.params != 0).sum() == 4
    assert fit.el_test("a").df == 2 and fit.conf_int(method="selective").notna()[0].sum() == 4
    assert fit.stability(3)["a"] == 1 and model.average().inclusion["a"] > 0.99
    assert fit.path.params.shape[1] == 8 and fit.plot_path() and fit.plot_coefs()
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).predict(DATA), fit.predict(DATA))


def test_a_method(recipes, tmp_path):
    fit = recipes["WaldOLS"](DATA.y, sm.add_constant(DATA[list("abcd")])).fit()
    assert fit.selected == ["a", "b"] and reloaded(fit, tmp_path).method == "wald"


def test_a_covariance(recipes, tmp_path):
    model = pf.ols("y ~ a + b + c", DATA)
    loaded = reloaded(model.fit(cov_type="larger"), tmp_path)
    close(loaded.bse, model.fit(cov_type="jackknife").bse)


def test_a_penalty(recipes, tmp_path):
    fit = pf.ols("y ~ a + b + c", DATA).fit(recipes["CappedLasso"]())
    assert fit.selected == ["a", "b"]
    assert reloaded(fit, tmp_path).path.params.equals(fit.path.params)
