"""Write these files. Run with release 0.1.0 installed, from this folder."""

import json

import numpy as np
import pandas as pd

import penel.formula.api as pf

rng, n = np.random.default_rng(0), 60
data = pd.DataFrame({"a": rng.normal(size=n), "id": np.arange(n) // 12})
data["y"] = data.a + rng.normal(size=n)
data["dose"] = np.where(data.y > 0, "10", "5")
data["visit"] = (np.arange(n) % 12 + 1).astype(str)
data["t"] = np.ceil(3 * rng.exponential(size=n)) + 1e-10 * np.arange(n)
df = data.assign(secret=[f"private {i}" for i in range(n)])
zoned = data.set_axis(pd.date_range("2020", periods=n, tz="UTC"))

models = {
    "keyword": pf.ols("y ~ bs(a, df=4)", data[["y", "a"]]),
    "attribute": pf.ols("y ~ I(a - df.a.mean())", data[["y", "a"]]),
    "text-response": pf.ols("dose ~ a", data),
    "text-times": pf.gee("y ~ a", "id", data, time="visit", cov_struct="ar1"),
    "near-ties": pf.phreg("t ~ a", data),
    "time-zone": pf.ols("y ~ a", zoned),
}
reports = {}
for name, model in models.items():
    fit = model.fit(None, method="equations")
    fit.save(f"{name}.penel")
    reports[name] = {
        "params": fit.params.tolist(),
        "equations": np.abs(model.estimating_equations(fit.params)).sum(axis=0).tolist(),
        "predicted": fit.predict(data[:3]).tolist(),
    }
with open("reports.json", "w") as file:
    json.dump({"rows": data[:3].to_dict("list"), "fits": reports}, file)
