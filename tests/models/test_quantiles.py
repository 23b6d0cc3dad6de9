"""Quantiles of skewed and tied responses, and several at once."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import penel
import penel.formula.api as pf
from tests.helpers import close


def skewed(seed, slope=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=600), "z": rng.normal(size=600)})
    return data.assign(y=np.exp(1 + slope * data.x + 1.5 * rng.normal(size=600)))


@pytest.mark.parametrize("q", [0.05, 0.5, 0.95])
def test_a_skewed_response_gives_nearly_the_exact_fit(q):
    fit = pf.quantreg("y ~ x + z", skewed(6), q=q).fit(None)
    exact = smf.quantreg("y ~ x + z", skewed(6)).fit(q=q).params
    assert fit.converged
    close((fit.params - exact) / fit.bse, 0, 0.6)


@pytest.mark.parametrize("q", [0.95, 0.99])
def test_noise_is_not_significant_in_a_long_tail(q):
    pvalues = [pf.quantreg("y ~ x", skewed(seed, 0), q=q).fit(None).pvalues.x for seed in range(40)]
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1


def test_a_quantile_inside_a_mass_of_zeros_is_zero():
    data = skewed(3).assign(y=lambda d: 100 * d.y * (d.index % 10 >= 7))
    with pytest.warns(penel.PenelWarning, match="70% of the values"):
        fit = pf.quantreg("y ~ x", data, q=0.25).fit(None)
    assert fit.converged
    close(fit.params, 0, 0.01)


def test_several_quantiles_are_fitted_in_one_call(air):
    fits = pf.quantreg("Ozone ~ Temp + Wind + Day", air, q=[0.75, 0.25, 0.5]).fit()
    alone = pf.quantreg("Ozone ~ Temp + Wind + Day", air, q=0.75).fit()
    assert list(fits) == list(fits.params) == [0.25, 0.5, 0.75]
    close(fits.params[0.75], alone.params)
    close(fits.conf_int().loc[0.75], alone.conf_int())
    assert "q = 0.25" in str(fits.summary())
    close(fits.plot("Temp").axes[0].lines[-1].get_ydata(), fits.params.loc["Temp"])


def test_several_quantiles_predict_the_same_after_loading(air, tmp_path):
    fits = pf.quantreg("Ozone ~ center(Temp) + Wind + Day", air, q=[0.25, 0.75]).fit()
    fits.save(tmp_path / "fits")
    loaded, new = penel.load(tmp_path / "fits"), air.head(4).set_axis(list("aabc"))
    assert str(loaded.summary()) == str(fits.summary())
    pd.testing.assert_frame_equal(loaded.predict(new), fits.predict(new))
    close(loaded.predict(new)[0.75], fits[0.75].predict(new))
    close(
        loaded[0.75].el_test("center(Temp) = 2").pvalue,
        fits[0.75].el_test("center(Temp) = 2").pvalue,
    )


def test_several_shrunk_quantiles_have_wald_intervals(air):
    fits = pf.quantreg("Ozone ~ Temp + Wind", air, q=[0.25, 0.75]).fit("lasso", lam=0.01)
    assert "Standard errors in parentheses" in str(fits.summary())


def test_advice_about_q_can_be_followed(air):
    with pytest.raises(penel.PenelError, match="Pass it to the model"):
        pf.quantreg("Ozone ~ Temp", air).fit(q=0.25)
    with pytest.warns(penel.PenelWarning, match="Add rows"):
        pf.quantreg("Ozone ~ Temp", air.head(4))


@pytest.mark.parametrize("seed", range(3))
def test_a_clear_effect_on_a_far_quantile_is_kept_in_clusters(seed):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(400, 3)), columns=list("xze"))
    data["y"] = data.x + np.exp(0.6 * data.e)
    assert pf.quantreg("y ~ x + z", data, q=0.9, groups=data.index % 20).fit().selected == ["x"]
