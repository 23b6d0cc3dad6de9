"""The shortcuts for many equations and for very many rows give the plain solvers' numbers."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import penel
import penel.formula.api as pf
from penel._view import view_of_columns
from penel.el._dual import solve_dual
from penel.el._large import dominated_share, whitener_of
from penel.equations._index import generalized_linear
from penel.models._families import resolve_family
from penel.selection._empirical import LargeELProblem
from penel.selection._forward import Forward, efficient_scores
from penel.selection._metric import raw_layout
from penel.selection._problem import Problem
from penel.selection._settings import Settings, Terms
from penel.solvers._newton import Rule, Subspace, descend, unreachable
from penel.solvers._objectives import EmpiricalLikelihood
from penel.solvers._saddle import glide
from penel.solvers._unpenalized import fit_root
from tests.helpers import close

FAMILIES = ["gaussian", "binomial", "poisson"]


def draw(family, n, p):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    x[:, 1:] += 0.5 * x[:, :-1]
    x[:, -2], x[:, -1] = x[:, -2] > 1, 1.0
    eta = x[:, :4] @ [0.6, -0.4, 0.3, 0.2]
    if family == "poisson":
        return rng.poisson(np.exp(eta / 2)), x
    y = eta + rng.logistic(size=n)
    return 1.0 * (y > 0) if family == "binomial" else y, x


@pytest.mark.parametrize("family", FAMILIES)
def test_steps_on_old_hessians_agree_with_newtons(family, monkeypatch):
    y, x = draw(family, 1000, 50)

    def report():
        model = penel.GLM(y, x, family)
        fit, shrunk = model.fit(equations="all"), model.fit(relax=False)
        test = fit.el_test("x1 = 0.5", equations="all")
        lasso = model.fit("lasso", lam=np.geomspace(0.02, 0.1, 5)).path.to_frame()
        numbers = [fit.criterion_value, test.statistic, test.pvalue, shrunk.criterion_value]
        return [*fit.params, *shrunk.params, *numbers, *lasso.to_numpy(float).ravel()]

    quick = report()
    monkeypatch.setattr("penel.solvers._objectives._MANY_EQUATIONS", np.inf)
    close(quick, report(), 1e-5)


def heavy_counts(seed):
    """Over-dispersed counts on long-tailed covariates, where a few rows dominate the equations."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(3, (1000, 50))
    x[:, 1:] += x[:, :-1]
    x[:, -1] = 1.0
    mean = np.exp(np.clip(x[:, :8] @ np.linspace(-0.3, 0.3, 8), -9, 6))
    return rng.poisson(mean * rng.gamma(4, 0.25, 1000)), x


@pytest.mark.parametrize("seed", [2, 3])
def test_dominant_rows_leave_the_minimum_that_newtons_steps_reach(seed, monkeypatch):
    def report():
        model = penel.GLM(*heavy_counts(seed), "poisson")
        fit, shrunk = model.fit(), model.fit(relax=False)
        return [*fit.params, *shrunk.params, fit.criterion_value, shrunk.criterion_value]

    quick = report()
    monkeypatch.setattr("penel.solvers._objectives._MANY_EQUATIONS", np.inf)
    close(quick, report(), 1e-4)


@pytest.mark.parametrize("overshoot", [3, 10, 30, 100])
def test_an_overshoot_is_never_taken_for_a_minimum(overshoot):
    """Far out, exp() lets one row swamp the rest, and the dual's slope seems to vanish."""
    y, x = draw("poisson", 1000, 50)
    equations = generalized_linear(y.astype(float), x, families.Poisson())
    root, objective = fit_root(equations).beta, EmpiricalLikelihood(equations)
    start, rule = overshoot * np.eye(50)[:3].sum(axis=0), Rule(Subspace(np.arange(3)))
    with np.errstate(all="ignore"):
        found = glide(equations, objective.evaluate(root), start, rule, 1e-8)
        if found is not None:
            close(found.point.value, solve_dual(equations.values(found.beta), equations.freq).value)
        outside = objective.evaluate(root - 100)
    assert not outside.feasible and glide(equations, outside, root, rule, 1e-8) is None


def test_a_step_that_raises_the_objective_is_halved():
    class Rash(Rule):
        stretch = 5.0

        def propose(self, point, space, hess):
            step = self.stretch * (super().propose(point, space, hess) - point.beta)
            self.stretch = 1.0
            return point.beta + step

    y, x = draw("binomial", 1000, 50)
    equations = generalized_linear(y, x, families.Binomial())
    root, space = fit_root(equations).beta, Subspace(np.arange(4))
    start, plain = root * (np.arange(50) < 4), EmpiricalLikelihood(equations, shortcuts=False)
    start[0] += 0.1
    near = EmpiricalLikelihood(equations).evaluate(root)
    found = glide(equations, near, start, Rash(space), 1e-13)
    close(found.beta, descend(plain, plain.evaluate(start), Rule(space)).beta, 1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_dominant_rows_are_those_of_high_leverage(seed):
    y, x = heavy_counts(seed)
    factor, freq = y - y.mean(), np.arange(len(y)) % 3 + 1.0
    g = x * (factor * np.sqrt(freq))[:, None]
    leverages = (np.linalg.qr(g)[0] ** 2).sum(axis=1)
    share = dominated_share(x, factor, freq, whitener_of(g.T @ g, np.float64))
    assert share == (leverages > 1 / 2).sum() / 50 > 0


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_forecasts_from_the_leader_save_fits_and_change_nothing(family, monkeypatch):
    y, x = draw(family, 3000, 60)
    fits, profile = [], LargeELProblem.profile
    monkeypatch.setattr(LargeELProblem, "profile", lambda *given: fits.append(1) or profile(*given))
    quick, n_quick = penel.GLM(y, x, family).fit(), len(fits)
    monkeypatch.setattr(LargeELProblem, "takes_shortcuts", False)
    monkeypatch.setattr("penel.selection._empirical._GUIDE_REACH", 0.0)
    close(quick.params, penel.GLM(y, x, family).fit().params, 1e-9)
    assert n_quick < len(fits) - n_quick


@pytest.mark.parametrize("trouble", ["sum", "shared outlier"])
def test_a_sample_of_rows_clears_no_collinear_design(trouble):
    y, x = draw("gaussian", 1000, 50)
    if trouble == "sum":
        x[:, 7] = x[:, 2] - 3 * x[:, 5]
    else:
        x[1, [2, 7]] = 1e9
    with pytest.raises(penel.PenelError, match="'x8' is exactly collinear with 'x3'"):
        penel.OLS(y, x)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_forward_shortlist_ranks_the_efficient_scores(family):
    y, x = draw(family, 120, 200)
    equations = generalized_linear(y.astype(float), x, resolve_family(family))
    names, term_of = tuple(map(str, range(199))), np.append(np.arange(199), -1)
    terms = Terms(names, term_of, np.ones(199), np.ones(200))
    settings = Settings(penalty=penel.penalties.Lasso())
    forward = Forward(equations, terms, raw_layout(terms, settings, 1.0), settings)
    for fit in forward.grow():
        columns = forward.layout.columns(fit.support)
        others = np.setdiff1d(np.arange(200), columns)
        g = efficient_scores(equations, columns, fit.beta, np.arange(200))[:, others]
        strongest = others[np.argsort(-(g.sum(axis=0) ** 2) / (g**2).sum(axis=0))[:3]]
        assert forward._shortlist(fit) == strongest.tolist()


def test_newtons_own_solution_is_not_solved_again(monkeypatch):
    """With nearly redundant equations, a second solve of the dual can run away."""
    y, x = draw("gaussian", 1000, 50)
    monkeypatch.setattr("penel.selection._empirical.glide", lambda *given, **options: None)
    solved, evaluate = [], EmpiricalLikelihood.evaluate

    def once(objective, beta, *rest):
        assert not any(beta is earlier for earlier in solved)
        solved.append(beta)
        return evaluate(objective, beta, *rest)

    monkeypatch.setattr(EmpiricalLikelihood, "evaluate", once)
    assert penel.OLS(y, x).fit().converged and solved


def test_a_search_whose_leader_fails_to_converge_starts_again_with_newtons_steps(monkeypatch):
    y, x = draw("binomial", 1000, 50)
    expected, profile, failed = penel.GLM(y, x, "binomial").fit(), LargeELProblem.profile, []

    def fail_once(problem, support, near, *limits):
        if limits or failed or len(support) != len(expected.selected):
            return profile(problem, support, near, *limits)
        failed.append(support)
        return unreachable(near.beta)

    monkeypatch.setattr(LargeELProblem, "profile", fail_once)
    fit = penel.GLM(y, x, "binomial").fit()
    assert fit.converged and failed
    close([*fit.params, fit.criterion_value], [*expected.params, expected.criterion_value], 1e-7)


def test_a_term_that_no_weights_can_drop_stays(monkeypatch):
    """Every residual in a small group is positive without its dummy, so the hull is empty."""
    y, x = draw("gaussian", 1000, 50)
    x[:, 10], y[:6] = np.arange(1000) < 6, y[:6] + 12
    quick = penel.OLS(y, x).fit()
    monkeypatch.setattr("penel.solvers._objectives._MANY_EQUATIONS", np.inf)
    assert "x11" in quick.selected and quick.converged
    close(quick.criterion_value, penel.OLS(y, x).fit().criterion_value)


def test_folds_on_old_hessians_score_the_levels_as_exact_ones_do(monkeypatch):
    model = penel.GLM(*draw("binomial", 600, 12), "binomial")
    options = {"method": "likelihood", "criterion": "cv", "relax": False}
    quick = model.fit("lasso", **options).path.criterion
    monkeypatch.setattr("penel.selection._problem._FOLD_TOL", 1e-13)
    monkeypatch.setattr("penel.selection._likelihood._CONVEX_FOLD_TOL", 1e-13)
    monkeypatch.setattr("penel.solvers._likelihood._NEAR_PER_UNIT", 0.0)
    close(quick, model.fit("lasso", **options).path.criterion, 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_level_that_folds_choose_is_solved_in_full(family):
    model = penel.GLM(*draw(family, 300, 12), family)
    options = {"method": "likelihood", "relax": False}
    chosen = model.fit("lasso", criterion="cv", **options)
    close(chosen.params, model.fit("lasso", lam=chosen.lam, **options).params, 1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_covariance_updates_give_the_path_of_whole_hessians(penalty, monkeypatch):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(50, 80))).add_prefix("x")
    data["f"] = rng.choice(list("abc"), 50)
    data["y"] = 2 * data.x0 - data.x7 + 2 * (data.f == "b") + rng.normal(size=50)
    given = {"weights": rng.uniform(0.5, 2, 50), "offset": rng.normal(size=50)}
    options = {"method": "likelihood", "criterion": "cv", "relax": False, "unpenalized": ["x1"]}

    def report():
        fit = pf.ols("y ~ .", data, **given).fit(penalty, **options)
        return [fit.lam, *fit.params, *fit.path.criterion]

    quick = report()
    monkeypatch.setattr("penel.selection._likelihood.Linear", type(None))
    close(quick, report(), 1e-4)


@pytest.mark.parametrize("family", [*FAMILIES, "gamma"])
@pytest.mark.parametrize("options", [{}, {"penalty": None}, {"relax": False}])
def test_sums_in_blocks_equal_whole_sums(family, options, monkeypatch):
    y, x = draw(family, 500, 7)
    rng = np.random.default_rng(1)
    given = {"weights": rng.uniform(0.5, 2, 500), "offset": rng.normal(0, 0.01, 500)}
    if family == "gamma":
        y = rng.gamma(5, 0.2 / (2 + 0.4 * x[:, 0]))

    def report():
        fit = penel.GLM(y, x, family, **given).fit(**options)
        return [*fit.params, *fit.bse.dropna(), fit.el_test("x1 = 0.3").statistic]

    whole = report()
    monkeypatch.setattr("penel.equations._blocks._BLOCK_ROWS", 64)
    close(report(), whole, 1e-5)


def test_fixed_effects_keep_their_leverage_in_blocks(monkeypatch):
    y, x = draw("gaussian", 300, 6)
    data = pd.DataFrame(x[:, :3], columns=list("abc")).assign(y=y, unit=np.arange(300) // 3)
    whole = pf.ols("y ~ a + b + c", data, absorb="unit").fit().bse.dropna()
    monkeypatch.setattr("penel.equations._blocks._BLOCK_ROWS", 64)
    close(pf.ols("y ~ a + b + c", data, absorb="unit").fit().bse.dropna(), whole, 1e-10)


def test_a_design_held_once_is_safe_from_the_caller_and_comes_back(monkeypatch, tmp_path):
    y, x = draw("gaussian", 400, 7)
    x[:, 0] += 1000
    expected, given = penel.OLS(y, x).fit(), (y.copy(), x.copy())
    monkeypatch.setattr("penel._view.MANY_CELLS", 100)
    model = penel.OLS(*given)
    assert np.array_equal(given[1], x)
    given[0][:], given[1][:] = 0.0, 0.0
    fit = model.fit()
    close(fit.params, expected.params, 1e-9)
    close(fit.fittedvalues, expected.fittedvalues, 1e-9)
    close(model.exog, x, 1e-12)
    assert np.array_equal(model.exog[:, -2:], x[:, -2:])
    fit.save(tmp_path / "fit.penel")
    close(penel.load(tmp_path / "fit.penel").resid, expected.resid, 1e-9)


@pytest.mark.parametrize("source", ["table", "formula", "gap"])
def test_large_designs_of_any_source_give_the_same_report(source, monkeypatch):
    y, x = draw("binomial", 400, 7)
    data = pd.DataFrame(x[:, :4], columns=list("abcd")).assign(k=np.arange(400) % 3, const=1, y=y)
    if source == "gap":
        data.loc[5, "b"] = np.nan
    given = data.copy()

    def report():
        if source == "formula":
            model = pf.logit("y ~ a * b + c + np.exp(d) + C(k)", data)
        else:
            model = penel.GLM(data.y, data.drop(columns="y"), "binomial", missing="drop")
        fit = model.fit()
        tables = (
            fit.params,
            fit.bse.dropna(),
            fit.conf_int(method="el").dropna(),
            fit.predict(data[:3]),
        )
        return np.concatenate([np.ravel(table) for table in (*tables, model.exog)])

    expected = report()
    monkeypatch.setattr("penel._view.MANY_CELLS", 100)
    monkeypatch.setattr("penel.equations._blocks._BLOCK_ROWS", 64)
    close(report(), expected, 1e-6)
    assert data.equals(given)


def test_a_view_of_columns_acts_as_their_copy(monkeypatch):
    monkeypatch.setattr("penel._view.MANY_CELLS", 1)
    matrix, columns = np.random.default_rng(0).normal(size=(6, 5)), np.array([4, 0, 2])
    view, copy = view_of_columns(matrix, columns), matrix[:, columns]
    uses = [
        lambda a: a[1:3], lambda a: a[-1], lambda a: a[[0, 0, 4]], lambda a: a[:, 0],
        lambda a: a[2, 1], lambda a: a[:, :2], lambda a: a @ copy[0], lambda a: copy[:, 0] @ a,
        lambda a: a.T @ a, lambda a: 2 * a + a, lambda a: pickle.loads(pickle.dumps(a))[:],
    ]  # fmt: skip
    for use in uses:
        close(use(view), use(copy), 1e-12)


@pytest.mark.parametrize(("kept", "by_formula"), [(4, False), (18, False), (18, True)])
def test_a_tall_fit_makes_one_copy_of_the_design(kept, by_formula, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400_000, 20))
    y = x[:, :kept].sum(axis=1) + rng.normal(size=len(x))
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    monkeypatch.setattr("penel._view.MANY_CELLS", x.size)
    penel.OLS(y[:40_000], x[:40_000]).fit().summary()  # compiling takes memory too
    tracemalloc.start()
    fit = (pf.ols("y ~ . - 1", data) if by_formula else penel.OLS(y, x)).fit()
    fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lacks_copy_on_write = int(pd.__version__.split(".")[0]) < 3
    table_copies = 2 if by_formula and lacks_copy_on_write else 0
    assert len(fit.selected) == kept and peak < (1.75 + table_copies) * x.nbytes


def test_a_path_under_separation_stops_once_no_larger_model_can_win(monkeypatch):
    y, x = draw("binomial", 1500, 30)
    x[:, 10] = np.arange(1500) == np.argmax(y)
    model, solved, penalize = penel.GLM(y, x, "binomial"), [], Problem.penalize
    monkeypatch.setattr(Problem, "penalize", lambda *given: solved.append(1) or penalize(*given))
    with pytest.warns(penel.SeparationWarning):
        fit = model.fit()
    assert len(solved) < 30 and fit.criterion_value <= fit.path.criterion.min() + 1e-6
