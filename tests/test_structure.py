"""Guarantees that the design gives to those who extend it."""

import dataclasses

import numpy as np
import pytest

from penel.equations._restricted import Restricted, Wrapper
from penel.methods._fit import Variant
from tests.helpers import MODELS, close, simulate

DATA = simulate(120)


def test_a_wrapper_cannot_forget_a_member():
    with pytest.raises(TypeError, match=r"Forgetful.*'anchored'.*'is_perfect'"):

        class Forgetful(Wrapper):
            def values(self, beta):
                return self.parent.values(beta)


@pytest.mark.parametrize("name", ["rlm", "logit", "phreg", "aft"])
def test_the_generic_restriction_behaves_as_the_models_own(name):
    equations, kept = MODELS[name](DATA)._equations(Variant()), np.array([0, 2])
    beta = np.array([0.3, -0.2])
    generic, own = Restricted(equations, kept, kept), equations.restrict(kept, kept)
    assert (generic.traits, generic.n_events) == (own.traits, own.n_events)
    assert generic.crosses_kink(beta, -beta) == own.crosses_kink(beta, -beta) == (name == "rlm")
    close(generic.anchored(beta).values(beta), own.anchored(beta).values(beta), 1e-10)
    close(generic.prediction_error(beta), own.prediction_error(beta), 1e-10)
    close(*(part.resample(np.random.default_rng(0)).total(beta) for part in (generic, own)))


def test_a_fit_cannot_be_changed():
    result = MODELS["ols"](DATA).fit()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result._fit.lam = 0.0
    with pytest.raises(ValueError, match="read-only"):
        result._fit.params[0] = 0.0
    params = result.params
    params.iloc[0] = 99.0
    assert result.params.iloc[0] != 99.0
