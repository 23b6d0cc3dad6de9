"""A second opinion on a factor whose levels are too thin for empirical likelihood.

When a level's few residuals share a sign, no weights make its equation hold without it. EL then
keeps the factor whatever its effect: with twenty levels of five rows, most of the time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._linalg import embed, solve_symmetric, submatrix
from penel._parallel import Workers
from penel._typing import Array, Support
from penel.equations._base import Equations
from penel.inference._estimator import RootEstimator
from penel.inference._few_units import quasi_covariance
from penel.methods._base import Method
from penel.methods._fit import Posed
from penel.selection._criteria import few_units_price, term_prices
from penel.selection._select import select
from penel.selection._settings import Fault, Outcome, Settings, Terms
from penel.solvers._unpenalized import fit_root

#: With this many units in every level, 2W is near enough to chi-square for the price of "auto".
_ENOUGH_UNITS = 30


def confirmed_selection(
    posed: Posed, equations: Equations, terms: Terms, settings: Settings, workers: Workers
) -> Outcome:
    """Select; and select again without any thin term that the classical test does not confirm."""
    method, problem = posed
    outcome = select(problem, method.problem, workers)
    if not confirms_thin_terms(method, settings):
        return outcome
    shares = classical_shares(equations, terms, outcome.support)
    doubtful = tuple(term for term, share in zip(outcome.support, shares, strict=True) if share > 1)
    if not doubtful:
        return outcome
    others = tuple(term for term in range(len(terms.names)) if term not in doubtful)
    if not terms.columns(others).size:
        return outcome
    narrower = _select_among(others, method, equations, terms, settings, workers)
    thin = Fault("thin", tuple(np.flatnonzero(np.isin(terms.term_of, doubtful)).tolist()))
    lam = outcome.lam if narrower.lam is None else narrower.lam
    return replace(narrower, lam=lam, faults=(thin, *narrower.faults))


def confirms_thin_terms(method: Method, settings: Settings) -> bool:
    """Whether a thin term must pass the classical test too."""
    is_default = settings.equal_tails and settings.tuned and not settings.shrunk
    return is_default and method.needs_full_levels and not settings.all_equations


def classical_shares(equations: Equations, terms: Terms, support: Support) -> Array:
    """Each thin term's price over its Wald statistic under the working model; zero for the rest."""
    shares = np.zeros(len(support))
    members = {term: np.flatnonzero(terms.term_of == term) for term in support}
    thin = [
        term
        for term, columns in members.items()
        if len(columns) > 1 and equations.smallest_level(columns) < _ENOUGH_UNITS
    ]
    if not thin:
        return shares
    kept = terms.columns(support)
    root = fit_root(equations.restrict(kept, kept))
    cov, df = root.equations.model_covariance(root.beta), np.inf
    if cov is None or not root.solution.converged:
        return shares
    if equations.traits.unit != "row":
        found = quasi_covariance(RootEstimator(root.equations, root.beta), root.equations)
        cov, df = found.matrix, found.df
    widths = np.array([len(members[term]) for term in thin])
    prices = term_prices(few_units_price(equations.nobs, df), widths, True, df)
    for term, price in zip(thin, prices, strict=True):
        at = np.searchsorted(kept, members[term])
        wald = root.beta[at] @ solve_symmetric(submatrix(cov, at), root.beta[at])
        shares[support.index(term)] = price / wald
    return shares


def _select_among(
    candidates: Support,
    method: Method,
    equations: Equations,
    terms: Terms,
    settings: Settings,
    workers: Workers,
) -> Outcome:
    """Select without the other terms or their equations; answer in the whole model's positions."""
    columns, size = terms.columns(candidates), equations.n_params
    equations, terms = equations.restrict(columns, columns), terms.within(candidates)
    posed = method.pose(equations, terms, settings)
    found = confirmed_selection(posed, equations, terms, settings, workers)
    rows = found.selected_equations
    return replace(
        found,
        beta=embed(found.beta, columns, size),
        support=tuple(candidates[term] for term in found.support),
        faults=tuple(Fault(f.kind, tuple(columns[list(f.where)].tolist())) for f in found.faults),
        selected_equations=None if rows is None else columns[rows],
        bias=None if found.bias is None else embed(found.bias, columns, size),
    )
