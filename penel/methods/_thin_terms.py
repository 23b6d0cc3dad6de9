"""A second opinion on a factor whose levels are too thin for empirical likelihood.

When a level's few residuals share a sign, no weights make its equation hold without it. EL then
keeps the factor whatever its effect: with twenty levels of five rows, most of the time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._linalg import embed, gram, inverse_root, solve_symmetric, submatrix
from penel._parallel import Workers
from penel._terms import Terms
from penel._typing import Array, Support
from penel.equations._base import Equations
from penel.equations._optional import few_units_basis, model_covariance
from penel.equations._regression import Regression
from penel.inference._covariance import Fitted, Quasi
from penel.inference._estimator import RootEstimator
from penel.methods._base import Method
from penel.selection._criteria import few_units_price, term_prices
from penel.selection._options import Estimate, Fault, Options
from penel.selection._penalized import minimise_criterion
from penel.selection._problem import Problem
from penel.solvers._unpenalized import fit_root

#: With this many units in every level, 2W is near enough to chi-square for the price of "auto".
_ENOUGH_UNITS = 30


def confirmed_selection(
    method: Method,
    problem: Problem,
    equations: Equations,
    terms: Terms,
    options: Options,
    workers: Workers,
) -> Estimate:
    """Select; and select again without any thin term that the classical test does not confirm."""
    estimate = minimise_criterion(problem, method.problem, workers)
    if not confirms_thin_terms(method, options):
        return estimate
    shares = classical_shares(equations, terms, estimate.support)
    doubtful = tuple(
        term for term, share in zip(estimate.support, shares, strict=True) if share > 1
    )
    if not doubtful:
        return estimate
    others = tuple(term for term in range(len(terms)) if term not in doubtful)
    if not terms.columns(others).size:
        return estimate
    narrower = _select_among(others, method, equations, terms, options, workers)
    thin = Fault("thin", tuple(np.flatnonzero(np.isin(terms.term_of, doubtful)).tolist()))
    lam = estimate.lam if narrower.lam is None else narrower.lam
    return replace(narrower, lam=lam, faults=(thin, *narrower.faults))


def confirms_thin_terms(method: Method, options: Options) -> bool:
    """Whether a thin term must pass the classical test too."""
    is_default = options.equal_tails and options.tuned and not options.shrunk
    return is_default and method.needs_full_levels and not options.all_equations


def classical_shares(equations: Equations, terms: Terms, support: Support) -> Array:
    """Each thin term's price over its Wald statistic under the working model; zero for the rest."""
    shares = np.zeros(len(support))
    members = {term: np.flatnonzero(terms.term_of == term) for term in support}
    thin = [
        term
        for term, columns in members.items()
        if len(columns) > 1 and _smallest_level(equations, columns) < _ENOUGH_UNITS
    ]
    if not thin:
        return shares
    kept = terms.columns(support)
    root = fit_root(equations.restrict(kept, kept))
    cov, df = model_covariance(root.equations, root.beta), np.inf
    if cov is None or not root.solution.converged:
        return shares
    if few_units_basis(equations) is not None:
        found = Quasi().compute(
            Fitted(RootEstimator(root.equations, root.beta), root.equations, len(root.beta))
        )
        cov, df = found.matrix, found.df
    widths = np.array([len(members[term]) for term in thin])
    prices = term_prices(few_units_price(equations.nobs, df), widths, True, df)
    for term, price in zip(thin, prices, strict=True):
        at = np.searchsorted(kept, members[term])
        wald = root.beta[at] @ solve_symmetric(submatrix(cov, at), root.beta[at])
        shares[support.index(term)] = price / wald
    return shares


def _smallest_level(equations: Equations, columns: Array) -> float:
    model, units = equations.model, equations.units
    if not isinstance(model, Regression):
        return units.count
    x = model.x[:, columns] - model.freq @ model.x[:, columns] / model.nobs
    white = x @ inverse_root(gram(x, x, model.freq)).T
    return float(1 / units.sum(((white**2).sum(axis=1) + 1 / model.nobs) * (model.freq > 0)).max())


def _select_among(
    candidates: Support,
    method: Method,
    equations: Equations,
    terms: Terms,
    options: Options,
    workers: Workers,
) -> Estimate:
    """Select without the other terms or their equations; answer in the whole model's positions."""
    columns, size = terms.columns(candidates), equations.n_params
    equations, terms = equations.restrict(columns, columns), terms.within(candidates)
    problem = method.problem(equations, terms, options)
    found = confirmed_selection(method, problem, equations, terms, options, workers)
    rows = found.selected_equations
    return replace(
        found,
        beta=embed(found.beta, columns, size),
        support=tuple(candidates[term] for term in found.support),
        faults=tuple(Fault(f.kind, tuple(columns[list(f.where)].tolist())) for f in found.faults),
        selected_equations=None if rows is None else columns[rows],
        bias=None if found.bias is None else embed(found.bias, columns, size),
    )
