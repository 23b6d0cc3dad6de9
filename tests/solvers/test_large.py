"""The shortcuts for many equations and for very many rows give the plain solvers' numbers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import penel
import penel.formula.api as pf
from penel._linalg import embed, inverse_cholesky
from penel._parallel import Purpose, stream
from penel._terms import Terms
from penel.el._dual import solve_dual
from penel.el._large import dominated_share
from penel.equations._index import generalized_linear
from penel.models._families import resolve_family
from penel.selection._forward import Forward, efficient_scores
from penel.selection._options import Options
from penel.solvers._large_el import empirical_likelihood
from penel.solvers._likelihood import Likelihood
from penel.solvers._newton import StepRule, Subspace, descend
from penel.solvers._objectives import EmpiricalLikelihood
from penel.solvers._primal_dual import primal_dual_steps
from penel.solvers._unpenalized import fit_root
from penel.solvers._wide import WideLeastSquares
from penel.units._rows import Rows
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
    monkeypatch.setattr("penel._limits.PRIMAL_DUAL_EQUATIONS", np.inf)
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
    monkeypatch.setattr("penel._limits.PRIMAL_DUAL_EQUATIONS", np.inf)
    close(quick, report(), 1e-4)


@pytest.mark.parametrize("overshoot", [3, 10, 30, 100])
def test_an_overshoot_is_never_taken_for_a_minimum(overshoot):
    """Far out, exp() lets one row swamp the rest, and the dual's slope seems to vanish."""
    y, x = draw("poisson", 1000, 50)
    equations = generalized_linear(y.astype(float), x, families.Poisson())
    root, objective = fit_root(equations).beta, empirical_likelihood(equations)
    start, rule = overshoot * np.eye(50)[:3].sum(axis=0), StepRule(Subspace(np.arange(3)))
    with np.errstate(all="ignore"):
        found = primal_dual_steps(equations, objective.evaluate(root), start, rule, 1e-8)
        if found is not None:
            close(found.point.value, solve_dual(equations.values(found.beta), equations.freq).value)
        outside = objective.evaluate(root - 100)
    assert not outside.feasible and primal_dual_steps(equations, outside, root, rule, 1e-8) is None


def test_a_step_that_raises_the_objective_is_halved():
    class Rash(StepRule):
        stretch = 5.0

        def propose(self, point, space, hess):
            step = self.stretch * (super().propose(point, space, hess) - point.beta)
            self.stretch = 1.0
            return point.beta + step

    y, x = draw("binomial", 1000, 50)
    equations = generalized_linear(y, x, families.Binomial())
    root, space = fit_root(equations).beta, Subspace(np.arange(4))
    start, plain = root * (np.arange(50) < 4), EmpiricalLikelihood(equations)
    start[0] += 0.1
    near = empirical_likelihood(equations).evaluate(root)
    found = primal_dual_steps(equations, near, start, Rash(space), 1e-13)
    close(found.beta, descend(plain, plain.evaluate(start), StepRule(space)).beta, 1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_dominant_rows_are_those_of_high_leverage(seed):
    y, x = heavy_counts(seed)
    factor, freq = y - y.mean(), np.arange(len(y)) % 3 + 1.0
    g = x * (factor * np.sqrt(freq))[:, None]
    leverages = (np.linalg.qr(g)[0] ** 2).sum(axis=1)
    share = dominated_share(x, factor, freq, inverse_cholesky(g.T @ g))
    assert share == (leverages > 1 / 2).sum() / 50 > 0


@pytest.mark.parametrize("trouble", ["sum", "shared outlier"])
def test_a_collinear_design_with_many_columns_is_refused(trouble):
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
    terms = Terms(np.append(np.arange(199), -1), np.ones(199), np.ones(200))
    forward = Forward(equations, terms, Options(penalty=penel.penalties.Lasso()))
    for fit in forward.grow():
        columns = terms.columns(fit.support)
        others = np.setdiff1d(np.arange(200), columns)
        g = efficient_scores(equations, columns, fit.beta, np.arange(200))[:, others]
        strongest = others[np.argsort(-(g.sum(axis=0) ** 2) / (g**2).sum(axis=0))[:3]]
        assert forward._shortlist(fit) == strongest.tolist()


def test_a_term_that_no_weights_can_drop_stays(monkeypatch):
    """Every residual in a small group is positive without its dummy, so the hull is empty."""
    y, x = draw("gaussian", 1000, 50)
    x[:, 10], y[:6] = np.arange(1000) < 6, y[:6] + 12
    quick = penel.OLS(y, x).fit()
    monkeypatch.setattr("penel._limits.PRIMAL_DUAL_EQUATIONS", np.inf)
    assert "x11" in quick.selected and quick.converged
    close(quick.criterion_value, penel.OLS(y, x).fit().criterion_value)


def test_folds_on_old_hessians_score_the_levels_as_exact_ones_do():
    y, x = draw("binomial", 600, 12)
    options = {"method": "likelihood", "relax": False, "standardize": False}
    levels = np.geomspace(0.003, 0.1, 6)
    path = penel.GLM(y, x, "binomial").fit("lasso", criterion="cv", lam=levels, **options).path
    folds = Rows(np.ones(600)).folds(10, stream(0, Purpose.FOLDS))
    for lam in levels:
        deviance = 0.0
        for test in (folds == fold for fold in range(10)):
            fit = penel.GLM(y[~test], x[~test], "binomial").fit("lasso", lam=lam, **options)
            deviance += families.Binomial().deviance(y[test], fit.predict(x[test]).to_numpy())
        close(path.criterion[lam], deviance / 600, 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_level_that_folds_choose_is_solved_in_full(family):
    model = penel.GLM(*draw(family, 300, 12), family)
    options = {"method": "likelihood", "relax": False}
    chosen = model.fit("lasso", criterion="cv", **options)
    close(chosen.params, model.fit("lasso", lam=chosen.lam, **options).params, 1e-6)


def test_covariance_updates_give_the_whole_likelihood():
    y, x = draw("gaussian", 50, 80)
    rng = np.random.default_rng(3)
    given = {"weights": rng.uniform(0.5, 2, 50), "offset": rng.normal(size=50)}
    equations = generalized_linear(y, x, families.Gaussian(), **given)
    wide, plain = WideLeastSquares(equations, 2.0), Likelihood(equations, 2.0)
    for columns in map(np.array, ([3, 9], [0, 3, 40], [9, 79])):
        beta = embed(rng.normal(size=len(columns)), columns, 80)
        one, other = wide.evaluate(beta), plain.evaluate(beta)
        close([one.value, *one.grad], [other.value, *other.grad], 1e-9)
        close(one.hessian(columns)[0], other.hessian(columns)[0], 1e-9)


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
    monkeypatch.setattr("penel._limits.BLOCK_ROWS", 64)
    close(report(), whole, 1e-5)


def test_fixed_effects_keep_their_leverage_in_blocks(monkeypatch):
    y, x = draw("gaussian", 300, 6)
    data = pd.DataFrame(x[:, :3], columns=list("abc")).assign(y=y, unit=np.arange(300) // 3)
    whole = pf.ols("y ~ a + b + c", data, absorb="unit").fit().bse.dropna()
    monkeypatch.setattr("penel._limits.BLOCK_ROWS", 64)
    close(pf.ols("y ~ a + b + c", data, absorb="unit").fit().bse.dropna(), whole, 1e-10)


def test_a_design_held_once_is_safe_from_the_caller_and_comes_back(monkeypatch, tmp_path):
    y, x = draw("gaussian", 400, 7)
    x[:, 0] += 1000
    expected, given = penel.OLS(y, x).fit(), (y.copy(), x.copy())
    monkeypatch.setattr("penel._limits.DESIGN_HELD_ONCE_CELLS", 100)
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
    monkeypatch.setattr("penel._limits.DESIGN_HELD_ONCE_CELLS", 100)
    monkeypatch.setattr("penel._limits.BLOCK_ROWS", 64)
    close(report(), expected, 1e-6)
    assert data.equals(given)


@pytest.mark.parametrize(("kept", "by_formula"), [(4, False), (18, False), (18, True)])
def test_a_tall_fit_makes_one_copy_of_the_design(kept, by_formula, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400_000, 20))
    y = x[:, :kept].sum(axis=1) + rng.normal(size=len(x))
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    monkeypatch.setattr("penel._limits.DESIGN_HELD_ONCE_CELLS", x.size)
    penel.OLS(y[:40_000], x[:40_000]).fit().summary()  # compiling takes memory too
    tracemalloc.start()
    fit = (pf.ols("y ~ . - 1", data) if by_formula else penel.OLS(y, x)).fit()
    fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lacks_copy_on_write = int(pd.__version__.split(".")[0]) < 3
    table_copies = 2 if by_formula and lacks_copy_on_write else 0
    assert len(fit.selected) == kept and peak < (1.75 + table_copies) * x.nbytes
