"""The penalized solver, its invariances, and the searches."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import penel
import penel.formula.api as pf
from penel.penalties import MCP, SCAD, ElasticNet, Hard, Lasso, Penalty
from tests.helpers import MODELS, RIGHT, close, plain_el, simulate

PENALTIES = [SCAD(), MCP(), Lasso(), ElasticNet(), Hard()]


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_penalty_is_the_integral_of_its_derivative(penalty):
    for t in (0.2, 0.9, 3.0):
        area = integrate.quad(penalty.derivative, 0, t, args=(0.5,), limit=200)[0]
        assert penalty.value(-t, 0.5) == pytest.approx(area, abs=1e-6)


def test_penalty_closed_forms():
    close(SCAD().value([0.5, 2, 9], 1), [0.5, (2 * 3.7 * 2 - 4 - 1) / 5.4, 4.7 / 2])
    close(Hard().value([0.5, 2], 1), [0.75, 1])
    close(MCP(2).value([1, 5], 1), [0.75, 1])


@pytest.mark.filterwarnings("ignore:The EL ratio on")
@pytest.mark.parametrize("name", ["ols", "poisson", "rlm", "phreg", "gee", "moments"])
@pytest.mark.parametrize("penalty", [SCAD(), Lasso(), ElasticNet()], ids=repr)
def test_a_general_optimiser_cannot_lower_the_objective(name, penalty):
    model = MODELS[name](simulate(90))
    fit = model.fit(penalty, lam=0.15, standardize=False, equations="all")
    free, n = fit.params.index != "Intercept", len(fit.el_weights)

    def objective(beta):
        return (
            plain_el(model.estimating_equations(beta)) + n * penalty.value(beta[free], 0.15).sum()
        )

    start = fit.params.to_numpy()
    simplex = np.vstack([start, start + 0.01 * np.eye(len(start))])
    found = optimize.minimize(
        objective, start, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 100}
    )
    assert fit.converged and found.fun > objective(start) - 1e-6


def test_the_papers_estimate_is_the_restricted_el_optimum():
    fit = MODELS["logit"](simulate(seed=2)).fit(equations="all")
    found = optimize.minimize(
        lambda b: plain_el(fit.model.estimating_equations([*b, 0, 0])), [0, 1.2, -1], method="BFGS"
    )
    close(fit.params[:3], found.x, 1e-4)
    assert fit.overid_test().statistic == pytest.approx(2 * found.fun, abs=1e-6)


@given(
    st.integers(0, 1000),
    st.sampled_from([1e-6, 1e6]),
    st.sampled_from(
        [{}, {"lam": 0.12}, {"penalty": "alasso"}, {"method": "likelihood", "relax": False}]
    ),
)
def test_units_levels_and_order_do_not_matter(seed, factor, options):
    data = simulate(120, seed)
    data["y"] += 0.6 * (data.f == "v")
    base = pf.ols("y ~ a + b + c + f", data).fit(**options)
    moved = data.assign(a=data.a * factor, b=data.b + 1e5, y=data.y / factor).sample(
        frac=1, random_state=0
    )
    other = pf.ols("y ~ c + C(f, Treatment('w')) + b + a", moved).fit(**options)
    assert {t[2] if t.startswith("C(") else t for t in other.selected} == set(base.selected)
    close(factor * other.fittedvalues.sort_index(), base.fittedvalues, 1e-5)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("mean", "moments")])
def test_rescaling_in_every_model(name):
    data = simulate()
    scaled = data.assign(b=data.b * 1e6, a=data.a * 1e-6, a_gaps=data.a_gaps * 1e-6, c=data.c + 1e4)
    base, other = (MODELS[name](d).fit() for d in (data, scaled))
    assert base.selected == other.selected
    close(other.fittedvalues, base.fittedvalues, 1e-4)


def test_dvisits_under_bic(visits):
    fit = pf.poisson("doctorco ~ .", visits).fit(criterion="bic")
    assert fit.selected == ["sex", "illness", "actdays"]
    assert fit.criterion_value == pytest.approx(53.3, abs=0.01)


def test_terms_enter_whole_unless_columns_are_asked_for():
    data = simulate()
    model = pf.ols("z ~ f + bs(c, df=4) + a", data.assign(z=data.y + 1.5 * (data.f == "v")))
    assert model.fit().selected == ["f", "a"] and model.fit().df_model == 3
    assert model.fit(select="columns").params["f[T.w]"] == 0


def test_a_grid_restricts_the_level_and_zero_means_no_penalty():
    model = MODELS["ols"](simulate())
    fit = model.fit(lam=[0.001, 0.2, 50])
    assert fit.lam == 0.2 and fit.path.params.index.tolist() == [0.001, 0.2, 50]
    close(model.fit(lam=0).params, model.fit(None).params)


def test_mcp_tends_to_the_lasso():
    model = MODELS["poisson"](simulate())
    close(model.fit(MCP(1e8), lam=0.1).params, model.fit("lasso", lam=0.1).params)


def test_a_penalty_of_ones_own():
    class Capped(Penalty):
        def knots(self, lam):
            return (0, 2 * lam, 3 * lam), (lam, lam, 0)

    assert MODELS["ols"](simulate()).fit(Capped(), lam=0.15).selected == ["a", "b"]


def test_gcv_needs_a_deviance():
    data = simulate()
    fit = MODELS["ols"](data).fit(criterion="gcv")
    assert fit.criterion_value == pytest.approx(
        (fit.resid**2).mean() / (1 - (fit.df_model + 1) / 300) ** 2
    )
    with pytest.raises(penel.PenelError, match="gcv"):
        MODELS["ahreg"](data).fit(criterion="gcv")


def brute_force(data, method):
    """Every subset's BIC, each from a fit of its own."""
    scores, n, terms = {}, len(data), ["a", "b", "c", "d", "e"]
    full = pf.ols("y ~ " + " + ".join(terms), data).fit(None)
    for size in range(6):
        for kept in itertools.combinations(terms, size):
            if method == "likelihood":
                misfit = n * np.log(
                    (pf.ols("y ~ " + " + ".join(["1", *kept]), data).fit(None).resid ** 2).mean()
                )
            else:
                dropped = [term for term in terms if term not in kept]
                misfit = full.el_test(dropped).statistic if dropped else 0
            scores[kept] = misfit + np.log(n) * (size + 1)
    return sorted(scores.items(), key=lambda item: item[1])


@pytest.mark.parametrize("method", ["likelihood", "pel"])
@pytest.mark.parametrize("seed", range(3))
def test_pruned_search_equals_brute_force(method, seed):
    data, rng = simulate(100, seed), np.random.default_rng(100 + seed)
    data = data.assign(
        e=data.a + data.c + rng.standard_normal(100), y=0.4 * data.y + rng.standard_normal(100)
    )
    model, expected = pf.ols("y ~ a + b + c + d + e", data), brute_force(data, method)[:6]
    best = model.best_subset("bic", method=method, n_best=6)
    assert best.ranking["terms"].tolist() == [kept for kept, _ in expected]
    close(best.ranking["bic"], [score for _, score in expected], 1e-4)
    assert model.fit(criterion="bic", method=method).selected == best.selected


def test_mallows_cp_and_stepwise():
    model = pf.ols("y" + RIGHT, simulate())
    best, full = model.best_subset("cp"), model.fit(None)
    variance = (full.resid**2).sum() / full.df_resid
    assert best.criterion_value == pytest.approx(
        (best.resid**2).sum() / variance - 300 + 2 * (best.df_model + 1)
    )
    steps = model.stepwise(direction="forward").ranking
    assert (
        steps["terms"].tolist() == [(), ("a",), ("a", "b")] and steps["bic"].is_monotonic_decreasing
    )


def test_too_many_terms_are_refused():
    x = np.random.default_rng(0).standard_normal((200, 22))
    with pytest.raises(penel.PenelError, match="at most 20 terms"):
        penel.OLS(x[:, 0], x[:, 1:]).best_subset()
