"""Confirm, drop or add each term of a proposal, on the kept terms' equations and its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from penel._terms import Terms
from penel._typing import Array, Support
from penel.methods._evidence import Evidence, ScoreEvidence, evidence_for
from penel.methods._fit import Fit, Task
from penel.selection._diagnosis import diagnose
from penel.selection._options import Confirmation, Estimate, Fault
from penel.selection._truncation import shares_beside_rivals

#: A dropped term with this share of its price is worth the reader's notice.
_NEARLY = 0.6
#: The summary names this many of those. Any other is tested only if its rough statistic is this
#: share of its price, which leaves room for the exact one to be a little larger.
NEAREST, _MAY_PAY = 3, 0.85


def confirmed(task: Task, proposal: Estimate) -> Estimate:
    """The support in which every term pays its price, and no other would; and its own root."""
    terms, evidence = task.terms, evidence_for(task, np.nan_to_num(proposal.beta))
    support = _with_needed(terms, proposal.support)
    visited = set()
    while True:
        support = _paying(evidence, support)
        shares = _shares_paid(evidence, support)
        best = max(shares, key=lambda term: shares[term], default=None)
        if best is None or shares[best] < 1 or support in visited:
            break
        visited.add(support)
        support = _with_needed(terms, (*support, best))
    root = evidence.root(support).solution
    nearly = sorted((term for term in shares if shares[term] > _NEARLY), key=shares.__getitem__)
    false_terms = _expected_false_terms(evidence, support)
    return replace(
        proposal,
        beta=evidence.beta(support),
        support=support,
        converged=root.converged,
        violation=root.violation,
        cycle=root.cycle,
        faults=_faults(evidence, support, proposal),
        confirmation=Confirmation(
            proposal.support, tuple(nearly[::-1]), false_terms, _tested(evidence, support)
        ),
    )


def as_confirmed(fit: Fit) -> Fit:
    """The fit of a support that was confirmed on more than this fit's own data."""
    false_terms = _expected_false_terms(ScoreEvidence(fit.task, fit.beta), fit.support)
    return replace(fit, confirmation=Confirmation(fit.support, (), false_terms))


def _expected_false_terms(evidence: Evidence, support: Support) -> float:
    tails = special.chdtrc(evidence.terms.widths, evidence.prices(evidence.rank(support)))
    return float(tails[list(evidence.candidates)].sum())


def _with_needed(terms: Terms, support: Support) -> Support:
    return tuple(sorted({*support} | terms.needed_by(support)))


def _paying(evidence: Evidence, support: Support) -> Support:
    """Drop the weakest term that does not pay, until none is left; a hierarchy keeps its own."""
    while True:
        prices, needed = evidence.prices(evidence.rank(support)), evidence.terms.needed_by(support)
        for term in evidence.doubtful(support, prices):
            may_go = term in evidence.candidates and term not in needed
            if may_go and not evidence.share_paid(support, term) > 1:
                support = tuple(other for other in support if other != term)
                break
        else:
            return support


def _tested(evidence: Evidence, support: Support) -> dict[int, tuple[float, float]]:
    """Each kept candidate's statistic and price. One that is sure to pay has its Wald statistic."""
    prices = evidence.prices(evidence.rank(support))
    doubtful, tested = evidence.doubtful(support, prices), {}
    for place, term in enumerate(support):
        if term not in evidence.candidates:
            continue
        if term in doubtful:
            tested[term] = evidence.statistic(support, term), evidence.price(support, term)
        else:
            assert isinstance(evidence, ScoreEvidence)
            tested[term] = evidence.wald(support)[0][place], prices[term]
    return tested


def _shares_paid(evidence: Evidence, support: Support) -> dict[int, float]:
    """The statistic over the price, for the dropped terms that may pay best, or come nearest."""
    prices = evidence.prices(evidence.rank(support) + 1)
    bounds = evidence.promising(support, _NEARLY * prices)
    shares: dict[int, float] = {}
    for term in sorted(bounds, key=lambda term: -bounds[term] / prices[term]):
        best = max(shares.values(), default=0.0)
        may_win = bounds[term] > _MAY_PAY * prices[term] * max(best, 1)
        if not (may_win or (best < 1 and len(shares) < NEAREST)):
            break
        shares[term] = evidence.share_paid(support, term)
    return shares


def _faults(evidence: Evidence, support: Support, proposal: Estimate) -> tuple[Fault, ...]:
    """What is wrong with the confirmed model, and with the terms that it leaves out."""
    terms, faults = evidence.terms, []
    kept = terms.columns(support)
    if not isinstance(evidence, ScoreEvidence):
        return proposal.faults
    for fault in diagnose(evidence.root(support), terms.within(support)):
        faults.append(fault.among(kept))
    for fault in proposal.faults:
        left_out = tuple(np.setdiff1d(fault.where, kept).astype(int).tolist())
        if fault.kind in ("separation", "degenerate") and left_out:
            faults.append(Fault(fault.kind, left_out, dropped=True))
    untried = np.flatnonzero(np.isin(terms.term_of, evidence.without_room(support)))
    return (*faults, Fault("untried", tuple(untried.tolist()))) if untried.size else tuple(faults)


def confirmation_shares(fit: Fit) -> Array:
    """For each kept term, the statistic that it needed to stay over the one that it has."""
    evidence, support = evidence_for(fit.task, fit.beta), fit.support
    prices = evidence.prices(evidence.rank(support)).copy()
    statistics = np.full(len(support), np.inf)
    known = fit.confirmation and fit.confirmation.tested
    for term, (statistic, price) in (known or _tested(evidence, support)).items():
        statistics[support.index(term)], prices[term] = statistic, price
    beta = evidence.beta(support)
    return shares_beside_rivals(
        fit.task.equations, fit.task.terms, support, beta, statistics, prices
    )
