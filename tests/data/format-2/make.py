"""Wrote these files under release 0.2.0 (commit ab6ed6b). They are never regenerated."""

import json
import warnings
from pathlib import Path

import numpy as np

import penel
import penel.formula.api as pf
from tests.helpers import MODELS, simulate

data = simulate(130, seed=3).assign(level=np.arange(130) % 25, site=np.arange(130) % 7)
warnings.simplefilter("ignore", penel.PenelWarning)
fits = {
    name: MODELS[name](data).fit() for name in ("logit", "phreg", "gee", "iv", "em", "quantreg")
}
fits |= {
    "thin": pf.ols("y ~ a + b + C(level)", data).fit(),
    "hierarchy": pf.ols("I(y + a * c) ~ a * c + b", data).fit(hierarchy=True),
    "absorbed": pf.ols("y ~ a + b + c", data, absorb="g").fit(None),
    "few": pf.poisson("count ~ a + b + c", data, groups="site").fit(),
    "pel2": MODELS["ols"](data).fit(method="pel2"),
}
expected = {}
for name, fit in fits.items():
    fit.save(Path(__file__).with_name(f"{name}.penel"))
    tables = fit.params, fit.bse, fit.pvalues, fit.conf_int(method="selective"), fit.predict()[:5]
    expected[name] = [np.ravel(table).tolist() for table in tables]
MODELS["ols"](data).average().save(Path(__file__).with_name("average.penel"))
Path(__file__).with_name("expected.json").write_text(json.dumps(expected) + "\n")
