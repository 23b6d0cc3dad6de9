"""The package's own studies: the default criterion, test size, double robustness, coverage."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from penel.models._aipw import AIPW
from penel.models._em import EM
from penel.models._regression import OLS
from penel.studies._chang import regression
from penel.studies._draws import autoregressive, normal_rows, with_constant
from penel.studies._johnson import censored
from penel.studies._measures import Measure, Sample, estimate, oracle, rejection
from penel.studies._nadarajah import cox, linear, logistic, poisson
from penel.studies._runner import Study
from penel.studies._shi import binary, continuous
from penel.studies._wang_xiang import SIZES, additive

_CRITERIA = {"Default": {}, "Plain BIC": {"criterion": "bic"}, "Oracle": oracle}
_WEAK = np.array([1, 0.5, 0, 0, 0.3, 0, 0, 0])


def _rejects_truth(label: str, shift: float = 0.0, **options: Any) -> Measure:
    """Test x1 at its true value plus ``shift`` times that value."""

    def score(sample: Sample, result: Any) -> float:
        value = sample.truth[sample.model.exog_names.index("x1")] * (1 + shift)
        return rejection("x1", float(value), skip_dropped=True, **options).score(sample, result)

    return Measure(label, score)


def _sizes(**options: Any) -> list[Measure]:
    dropped = Measure("x1 dropped", lambda _, result: float(result.params["x1"] == 0))
    return [_rejects_truth("Size", **options), dropped]


def _wald_rejects(sample: Sample, result: Any) -> float:
    gap = result.params["x1"] - sample.truth[sample.model.exog_names.index("x1")]
    return float(np.heaviside(abs(gap) / result.bse["x1"] - special.ndtri(0.975), 0))


def dropout(rng: np.random.Generator, n: int, wrong: str = "") -> Sample:
    """x1 is missing according to y and x2. A ``wrong`` working model leaves y out."""
    truth, x = np.array([1.0, 1, 1, 0]), normal_rows(rng, n, autoregressive(3))
    y = with_constant(x) @ truth + rng.standard_normal(n)
    x[rng.random(n) < special.expit(-1.3 + 0.5 * y - 0.3 * x[:, 1]), 0] = np.nan
    working: dict[str, Any] = {name: x[:, 1:] for name in ("dropout", "impute") if name in wrong}
    return Sample(AIPW(y, with_constant(x), **working), truth)


def _complete_cases(sample: Sample) -> Any:
    return OLS(sample.model.endog, sample.model.exog, missing="drop").fit(None)


def _dropout_by_em(rng: np.random.Generator) -> Sample:
    sample = dropout(rng, 600)
    return Sample(EM(sample.model.endog, sample.model.exog), np.append(sample.truth, [np.nan] * 5))


_ADDITIVE: dict[str, Any] = {
    f"Additive, n={n}": partial(additive, n=n, d=4, rho=0.1, censored=0.15) for n in SIZES
}

STUDIES = [
    Study(
        "selection",
        {
            "Linear, n=60": partial(linear, n=60),
            "Linear, n=100": partial(linear, n=100),
            "Linear, n=200, uneven": partial(linear, n=200, uneven=True),
            "Poisson, omega=1/4": partial(poisson, omega=0.25),
            "Logistic, n=200": partial(logistic, n=200),
            "Cox, n=100, rho=0.5": partial(cox, n=100, rho=0.5),
        },
        _CRITERIA,
        title="The default criterion beside plain BIC",
    ),
    Study(
        "weak-signals",
        {f"n={n}": partial(linear, n=n, truth=_WEAK) for n in (60, 100, 200, 400)},
        _CRITERIA,
        ["MRME", "C", "IC", "Correct-fit"],
        "Linear regression with coefficients 1, 0.5 and 0.3",
    ),
    Study(
        "test-size",
        {"Linear, n=60": partial(linear, n=60), "Poisson, omega=1/4": partial(poisson, omega=0.25)}
        | _ADDITIVE,
        {"Default": {}},
        [
            *_sizes(),
            _rejects_truth("Power 15%", -0.15),
            _rejects_truth("Power 50%", -0.5),
            *(_rejects_truth(name, calibration=name) for name in ("f", "bartlett", "chi2")),
            Measure("Wald", _wald_rejects),
        ],
        "Tests of x1 at 5% after selection; power is against a null that much below the truth",
    ),
    Study(
        "test-size-models",
        {
            "Cox, n=100": partial(cox, n=100, rho=0.5),
            "Buckley-James, n=100": partial(censored, n=100, sigma=1),
            "aipw, n=600": partial(dropout, n=600),
            "pel2, n=100, p=200": partial(regression, n=100, p=200),
        },
        {"Default": {}},
        [*_sizes(), _rejects_truth("Power 15%", -0.15)],
        "The default test of x1 at 5% after selection, in other models",
    ),
    Study(
        "bootstrap-size",
        {"Additive, n=100": _ADDITIVE["Additive, n=100"]},
        {"Default": {}},
        _sizes(calibration="bootstrap", n_boot=199),
        "The bootstrap calibration (199 samples) at 5% after selection",
    ),
    Study(
        "double-robustness",
        {
            f"{label} wrong": partial(dropout, n=2000, wrong=wrong)
            for label, wrong in (
                ("Neither", ""),
                ("Dropout", "dropout"),
                ("Imputation", "impute"),
                ("Both", "dropout impute"),
            )
        },
        {"AIPW": {"penalty": None}, "Complete cases": _complete_cases},
        [estimate(0, "Intercept"), estimate(1, "x1"), estimate(2, "x2"), "Coverage"],
        "Augmented weighting with wrong working models, n=2000; the truth is 1, 1, 1",
    ),
    Study(
        "missing-coverage",
        {
            "aipw, linear": partial(dropout, n=600),
            "em, linear": _dropout_by_em,
            "em, logistic, continuous": partial(continuous, n=600),
            "em, logistic, binary": partial(binary, n=600),
            "em, logistic, mixed": partial(binary, n=600, mixed=True),
        },
        {"Default": {}, "Unpenalized": {"penalty": None}},
        ["Coverage"],
        "Coverage of 95% Wald intervals for the non-zero coefficients, n=600",
    ),
]
