"""A wrapper behaves as the equations that it wraps."""

import numpy as np
import pytest

from penel.equations._base import Restricted
from penel.equations._on_units import on_units, resample
from penel.equations._optional import kink_test, prediction_error
from penel.solvers._unpenalized import fit_root
from penel.units._clusters import Clusters
from penel.units._grouping import Grouping
from tests.helpers import MODELS, close, equations_of, simulate

DATA = simulate(120)


@pytest.mark.parametrize("name", ["rlm", "logit", "phreg", "aft"])
def test_the_generic_restriction_behaves_as_the_models_own(name):
    equations, kept = equations_of(MODELS[name](DATA)), np.array([0, 2])
    beta = np.array([0.3, -0.2])
    generic, own = Restricted(equations, kept, kept), equations.restrict(kept, kept)
    assert (generic.traits, generic.n_events) == (own.traits, own.n_events)
    for part in (generic, own):
        assert kink_test(part)(beta, -beta) if name == "rlm" else kink_test(part) is None
    close(generic.with_nuisance(beta).values(beta), own.with_nuisance(beta).values(beta), 1e-10)
    close(prediction_error(generic, beta), prediction_error(own, beta), 1e-10)
    close(*(resample(part, np.random.default_rng(0)).total(beta) for part in (generic, own)))
    close(fit_root(generic).beta, fit_root(own).beta, 1e-3 if name == "aft" else 1e-7)


@pytest.mark.parametrize("name", ["ols", "rlm", "logit", "phreg", "ahreg", "iv"])
def test_clusters_of_one_row_change_nothing(name):
    rows = equations_of(MODELS[name](DATA))
    clusters = on_units(rows, Clusters(Grouping(np.arange(len(DATA))[::-1])))
    beta = fit_root(rows).beta
    close(fit_root(clusters).beta, beta)
    close(clusters.meat(beta), rows.meat(beta))
    close(prediction_error(clusters, beta), prediction_error(rows, beta))
