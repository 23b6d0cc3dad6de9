"""What is left out: unused columns, a wide design's constants, and objects that no file holds."""

import collections
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import penel
import penel.formula.api as pf
from tests.helpers import close, simulate

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(80, 100))).add_prefix("v")
WIDE["y"] = 2 * WIDE.v9 + RNG.normal(size=80)
WIDE["t"] = RNG.exponential(np.exp(-WIDE.v9))
WIDE["k"] = np.arange(80) % 2
CONSTANT = WIDE.assign(v2=0.0, v3=7.0, v4="same", v5=False)


def test_only_the_columns_used_are_computed():
    lazy = pl.from_pandas(simulate(60)).lazy().with_columns(pl.col("f").cast(pl.Int64))
    assert pf.ols("y ~ a", lazy, groups="g").nobs == 60


@pytest.mark.parametrize(
    "build",
    [
        lambda d: pf.ols("y ~ . - t", d),
        lambda d: pf.ols("y ~ . - t", d, absorb="k"),
        lambda d: pf.phreg("Surv(t) ~ . - y", d),
        lambda d: pf.iv("y ~ . - t + [v9 ~ z]", d.assign(z=d.v9 + np.sin(d.index) / 2)),
    ],
)
def test_constants_are_set_aside_with_a_note(build, tmp_path):
    fit, expected = build(CONSTANT).fit(), build(WIDE.drop(columns=["v2", "v3", "v4", "v5"])).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    fit.save(tmp_path / "fit")
    for found in (fit, penel.load(tmp_path / "fit")):
        assert "set aside: 'v4', 'v5[T.True]', 'v2', 'v3'" in " ".join(str(found.summary()).split())
        close(found.predict(WIDE), expected.predict(WIDE))


def test_new_rows_keep_the_columns_that_were_set_aside():
    x = WIDE.iloc[:, :100].assign(v2=0.0, v3=7.0, const=1.0)
    for given in (x, x.to_numpy()):
        fit = penel.OLS(WIDE.y, given).fit()
        assert len(fit.params) == 99 and "const" in fit.params
        close(fit.predict(given), fit.fittedvalues)


@pytest.mark.parametrize("options", [{"penalty": None}, {"unpenalized": "v3"}])
def test_a_constant_that_must_stay_is_refused(options):
    with pytest.raises(penel.PenelError, match="'v3' is constant"):
        pf.ols("y ~ . - t", WIDE.assign(v3=7.0)).fit(**options)


@pytest.mark.parametrize(
    ("value", "term"),
    [
        (re.compile("[uv]"), "f.str.match(value)"),
        (collections.defaultdict(float, u=1.0), "f.map(value)"),
        (np.polynomial.Polynomial([0, 1, 2]), "value(a)"),
    ],
)
def test_save_names_an_object_that_it_leaves_out(value, term, tmp_path):
    data = simulate(60).astype({"f": object})
    fit = pf.ols(f"y ~ {term}", data).fit(None)
    with pytest.warns(penel.PenelWarning, match="cannot hold the formula's 'value'"):
        fit.save(tmp_path / "fit")
    close(penel.load(tmp_path / "fit", eval_env={"value": value}).predict(data), fit.fittedvalues)


def test_save_names_the_data_of_moments_that_it_leaves_out(tmp_path):
    def centred(mean, data):
        return data["y"].to_numpy() - mean

    data = pl.from_pandas(WIDE)
    fit = penel.Moments(centred, data, [0.0]).fit(None)
    with pytest.warns(penel.PenelWarning, match="cannot hold the data"):
        fit.save(tmp_path / "fit")
    loaded = penel.load(tmp_path / "fit", func=centred, data=data)
    close(loaded.el_test("theta1").pvalue, fit.el_test("theta1").pvalue)


def test_a_working_model_is_copied(tmp_path):
    data = simulate(120)
    predictors = data[["y"]].to_numpy(copy=True)
    fit = penel.AIPW(data.y, data[["a_gaps"]].assign(const=1.0), dropout=predictors).fit(None)
    predictors[:] = data[["c"]]
    fit.save(tmp_path / "fit")
    close(penel.load(tmp_path / "fit").model.fit(None).params, fit.params, 1e-10)
