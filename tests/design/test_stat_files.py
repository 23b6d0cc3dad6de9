"""Data from Stata, SPSS and SAS, in the forms that pandas and pyreadstat give."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue

import penel
import penel.formula.api as pf
from tests.helpers import close, simulate

DATA = simulate(150)[["y", "a", "f", "g", "t", "positive", "seen"]]
DATA = DATA.assign(age=DATA.g + 40, rating=DATA.g % 5 + 1, seen=1 * DATA.seen)
BYTES = DATA.assign(f=DATA.f.str.encode("ascii"))


def through_stata(**options):
    file = io.BytesIO()
    labels = {"age": {89: "89 or older"}, "rating": {1: "poor", 5: "good"}}
    DATA.to_stata(file, write_index=False, value_labels=labels)
    file.seek(0)
    return pd.read_stata(file, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: pf.ols("y ~ age", d),
        lambda d: pf.ols("y ~ np.log(age)", d),
        lambda d: pf.ols("age ~ a", d),
        lambda d: pf.ols("y ~ a", d, weights="age"),
        lambda d: pf.phreg("Surv(age, seen) ~ a", d),
        lambda d: penel.OLS(d.y, d[["a", "age"]]),
    ],
)
def test_a_number_with_value_labels_is_named_and_the_advice_works(build):
    with pytest.raises(penel.PenelError, match=r"'age' is a number.*convert_categoricals=False"):
        build(through_stata())
    close(
        build(through_stata(convert_categoricals=False)).fit(None).params,
        build(DATA).fit(None).params,
    )


def test_a_partly_labelled_scale_is_a_factor_with_a_warning():
    with pytest.warns(penel.PenelWarning, match=r"'rating' is a number.*C\(rating\)"):
        warned = pf.ols("y ~ rating", through_stata())
    close(pf.ols("y ~ C(rating)", through_stata()).exog, warned.exog)


ROLES = [
    ("y", lambda d: pf.ols("y ~ a", d)),
    ("a", lambda d: pf.ols("y ~ a", d)),
    ("a", lambda d: pf.em("y ~ a", d)),
    ("a", lambda d: penel.OLS(d.y, d[["a"]], missing="drop")),
    ("rating", lambda d: pf.ols("y ~ C(rating)", d)),
    ("positive", lambda d: pf.ols("y ~ a", d, weights="positive")),
    ("g", lambda d: pf.ols("y ~ a", d, groups="g")),
    ("g", lambda d: pf.ols("y ~ a", d, absorb=d.g)),
    ("seen", lambda d: pf.phreg("Surv(t, seen) ~ a", d)),
    ("rating", lambda d: pf.phreg("Surv(t, seen) ~ a + strata(rating)", d)),
]


@pytest.mark.parametrize(("name", "build"), ROLES)
def test_statas_missing_values_are_missing_in_any_role(name, build):
    cells = DATA[name].to_numpy(object, copy=True)
    cells[:6] = [StataMissingValue(101), StataMissingValue(102)] * 3
    coded, blank = DATA.assign(**{name: cells}), DATA.assign(**{name: DATA[name][6:]})
    fit, expected = build(coded).fit(None), build(blank).fit(None)
    close([fit.params, fit.bse], [expected.params, expected.bse], 1e-10)
    close(fit.predict(coded), expected.predict(blank), 1e-10)
    assert isinstance(coded[name][0], StataMissingValue)


def test_pyreadstats_missing_letters_are_named():
    lettered = DATA.astype(object).mask(DATA.g < 1, "a")
    with pytest.raises(penel.PenelError, match=r"'age' has 'a'.*user_missing=False"):
        pf.ols("y ~ age", DATA.assign(age=lettered.age))
    with pytest.warns(penel.PenelWarning, match="'g' has 'a' among its numbers"):
        pf.ols("y ~ a", DATA, groups=lettered.g)
    assert pf.ols("y ~ a", DATA, groups=pd.to_numeric(lettered.g, errors="coerce")).nobs == 147


@pytest.mark.parametrize(
    "term", ["f", "C(f, Treatment('v'))", "I((f == 'v') | (a > 0))", "f.str.upper()"]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_bytes_are_text(term, dtype):
    data = BYTES.astype({"f": dtype})
    fit, expected = (pf.ols(f"y ~ {term}", given).fit(None) for given in (data, DATA))
    pd.testing.assert_series_equal(fit.params, expected.params)
    for rows in (DATA, BYTES):
        close(fit.predict(rows), fit.fittedvalues)


@pytest.mark.parametrize(
    "term", ["I(f == b'v')", "I(f.str.decode('ascii') == 'v')", "I(f == code)"]
)
def test_a_formula_written_for_bytes_gets_them(term):
    close(pf.ols(f"y ~ {term}", BYTES, eval_env={"code": b"v"}).exog[:, 1], DATA.f == "v")


def test_numbers_as_bytes_are_no_factor():
    with pytest.raises(penel.PenelError, match="'age' holds numbers stored as text"):
        pf.ols("y ~ age", DATA.assign(age=np.char.encode(DATA.age.to_numpy(str)).astype(object)))


def test_the_zero_of_a_transport_file_is_zero():
    data = DATA.assign(seen=DATA.seen.replace(0, 5.397605346934028e-79))
    for build in (
        lambda d: pf.phreg("Surv(t, seen) ~ a", d),
        lambda d: pf.ols("y ~ I(seen == 0)", d),
    ):
        close(build(data).fit(None).params, build(DATA).fit(None).params)


@pytest.mark.parametrize(
    "answer",
    [
        lambda d, new: pf.ols("y ~ a", d, absorb="f").fit(None).predict(new),
        lambda d, new: pf.ols("y ~ a", d, absorb="f:rating").fit(None).predict(new),
        lambda d, new: (
            pf.phreg("Surv(t, seen) ~ a", d, strata="f").fit(None).validate(new).performance
        ),
        lambda d, new: pf.ols("y ~ a * f", d).fit(None).margins("f").params,
        lambda d, new: pf.ols("y ~ a * f", d).fit(None).margins("a", by="f").params,
        lambda d, new: pf.ols("y ~ a * f", d).fit(None).margins("a", at={"f": "v"}).params,
    ],
)
def test_a_level_is_the_same_in_bytes_and_in_text(answer):
    expected = answer(DATA, DATA).to_string()
    assert answer(BYTES, DATA).to_string() == answer(DATA, BYTES).to_string() == expected
