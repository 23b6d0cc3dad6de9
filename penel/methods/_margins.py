"""How narrowly a fit's terms were selected, by whichever route it took."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from penel._typing import Array
from penel.methods._fit import Fit, Ranked
from penel.methods._thin_terms import classical_shares, confirms_thin_terms
from penel.selection._margins import price_shares


def penalized_shares(fit: Fit) -> Array:
    """For each kept term of a penalized fit, the evidence it needed over the evidence it has."""
    fit = _without_thin_terms(fit)
    shares = fit.method.price_shares(fit)
    if confirms_thin_terms(fit.method, fit.settings):
        shares = np.maximum(
            shares, classical_shares(fit.task.equations, fit.task.terms, fit.support)
        )
    return shares


def _without_thin_terms(fit: Fit) -> Fit:
    """The fit as an answer to the narrower task, if the selection left some terms out."""
    left_out = [j for fault in fit.faults if fault.kind == "thin" for j in fault.where]
    if not left_out:
        return fit
    task, terms = fit.task, fit.task.terms
    others = tuple(np.setdiff1d(np.arange(len(terms.names)), terms.term_of[left_out]).tolist())
    columns = terms.columns(others)
    equations = task.equations.restrict(columns, columns)
    narrower = replace(task, source=lambda _: equations, terms=terms.within(others))
    return replace(fit, task=narrower, kept=np.searchsorted(columns, fit.kept))


def entry_shares(fit: Fit, steps: tuple[Ranked, ...]) -> Array:
    """The same after a forward search, which judges a term only as it enters."""
    position = {name: term for term, name in enumerate(fit.task.terms.names)}
    shares = {}
    for before, after in itertools.pairwise(steps):
        (entrant,) = (position[name] for name in set(after.terms) - set(before.terms))
        support = tuple(position[name] for name in after.terms)
        shares[entrant] = price_shares(fit.problem, support, entrant)[0]
    return np.array([shares.get(term, 0.0) for term in fit.support])
