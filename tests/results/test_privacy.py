"""A saved file holds what the formula evaluates and no more, and is read with suspicion."""

import json
import os
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest

import penel
import penel.formula.api as pf
from tests.helpers import DATA as FILES
from tests.helpers import close, simulate

DATA = simulate(80)
PRIVATE = DATA.assign(secret=[f"private {i}" for i in range(80)])
OLD = FILES / "format-1" / "habits"
OLD_REPORTS = json.loads((OLD / "reports.json").read_text())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, changes):
    contents = members(path) | changes
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def edit_manifest(path, old, new):
    text = members(path)["manifest.json"].decode()
    assert old in text
    rewrite(path, {"manifest.json": text.replace(old, new)})


def leaks(path):
    return any(b"private 17" in content for content in members(path).values())


@pytest.mark.parametrize(
    "term", ["bs(a, df=4)", "I(a - df.a.mean())", "df.b", "I(a * df['b'])", "I(a / len(df))"]
)
def test_the_callers_frame_is_in_neither_file_nor_pickle(term, path):
    fit = pf.ols(f"y ~ {term}", DATA[["y", "a"]], eval_env={"df": PRIVATE}).fit(None)
    fit.save(path)
    assert not leaks(path) and b"private 17" not in pickle.dumps(fit)
    close(penel.load(path).fittedvalues, fit.fittedvalues, 1e-12)


@pytest.mark.parametrize("name", ["keyword", "attribute"])
def test_saving_an_old_file_again_drops_the_callers_frame(name, path):
    assert leaks(OLD / f"{name}.penel")
    penel.load(OLD / f"{name}.penel").save(path)
    assert not leaks(path)
    close(penel.load(path).predict(OLD_REPORTS["rows"]), OLD_REPORTS["fits"][name]["predicted"])


@pytest.mark.parametrize("name", OLD_REPORTS["fits"])
def test_an_old_file_keeps_its_reading_of_the_data(name, path):
    penel.load(OLD / f"{name}.penel").save(path)
    report = OLD_REPORTS["fits"][name]
    for fit in (penel.load(OLD / f"{name}.penel"), penel.load(path)):
        close(fit.params, report["params"], 1e-12)
        close(fit.predict(OLD_REPORTS["rows"]), report["predicted"])
        close(np.abs(fit.model.estimating_equations(fit.params)).sum(axis=0), report["equations"])


def test_a_module_that_the_formula_does_not_show_is_not_imported(path, monkeypatch):
    (path.parent / "canary.py").write_text("from math import pi")
    monkeypatch.syspath_prepend(path.parent)
    pf.ols("y ~ m.exp(a)", DATA, eval_env={"m": np}).fit(None).save(path)
    edit_manifest(path, '"numpy"', '"canary"')
    with pytest.raises(penel.PenelError, match="caller's 'm'"):
        penel.load(path).predict(DATA)
    assert "canary" not in sys.modules


def test_only_the_formula_shown_is_evaluated(path):
    pf.ols("y ~ np.exp(a)", DATA).fit(None).save(path)
    edit_manifest(path, "np.exp(_v1_)", "np.sin(_v1_)")
    with pytest.raises(penel.PenelError, match="edited or damaged"):
        penel.load(path).predict(DATA)


def test_patsys_names_and_the_callers_never_swap(path):
    own = {"center": np.tanh}
    patsys = pf.ols("y ~ center(a)", DATA).fit(None)
    patsys.save(path)
    close(penel.load(path, eval_env=own).predict(DATA[:3]), patsys.fittedvalues[:3])
    callers = pf.ols("y ~ center(a)", DATA, eval_env=own).fit(None)
    with pytest.warns(penel.PenelWarning, match="define 'center'"):
        callers.save(path)
    close(penel.load(path, eval_env=own).predict(DATA[:3]), callers.fittedvalues[:3])
    with pytest.raises(penel.PenelError, match="caller's 'center'"):
        penel.load(path).predict(DATA[:3])
    with pytest.raises(penel.PenelError, match="no longer gives"):
        penel.load(path, eval_env={"center": np.sin}).predict(DATA[:3])


def test_a_contrast_object_comes_from_the_caller(path):
    names = {"coding": patsy.Sum().code_without_intercept(["u", "v", "w"])}
    fit = pf.ols("y ~ C(f, coding)", DATA, eval_env=names).fit(None)
    fit.save(path)
    close(penel.load(path, eval_env=names).predict(DATA), fit.fittedvalues)


def test_an_archive_may_not_unpack_without_limit(path):
    pf.ols("y ~ a", DATA).fit(None).save(path)
    rewrite(path, {"arrays/0.npy": bytes(2**27)})
    with pytest.raises(penel.PenelError, match="unpack"):
        penel.load(path)


def test_any_damage_is_our_error(path):
    fit = pf.ols("y ~ a + f", DATA).fit(None)
    fit.save(path)
    whole = path.read_bytes()
    for position in np.random.default_rng(0).integers(len(whole), size=150):
        damaged = bytearray(whole)
        damaged[position] ^= 0xFF
        path.write_bytes(damaged)
        try:
            loaded = penel.load(path)
        except penel.PenelError:
            continue
        close(loaded.params, fit.params, 0)  # the byte was one that nothing reads


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris", "+05:30"])
def test_a_time_zone_survives(zone, path):
    data = DATA.set_axis(pd.date_range("2020-03-01", periods=80, tz=zone))
    pf.ols("y ~ a", data).fit(None).save(path)
    assert list(map(str, penel.load(path).resid.index)) == list(map(str, data.index))


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
def test_saving_over_a_file_keeps_its_mode_and_follows_a_link(path):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    pf.ols("y ~ a", DATA).fit(None).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert penel.load(path).nobs == 80
