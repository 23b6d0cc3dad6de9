"""Keep an interaction only with the terms below it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from penel._exceptions import listing
from penel.design._matrix import Design
from penel.methods._fit import Fit
from penel.results._record import Plan, Remark


def _kept_terms(fit: Fit, design: Design) -> set[str]:
    return {design.term_names[j] for j in fit.kept if j < len(design.names)}


def _needed(fit: Fit, design: Design) -> dict[str, str]:
    """Each term that lies below a kept interaction, with one such interaction."""
    kept = _kept_terms(fit, design)
    return {
        low: high for high, lower in design.lower_terms().items() if high in kept for low in lower
    }


def _lacking(fit: Fit, design: Design) -> list[str]:
    """The needed terms of which some column was dropped."""
    return [low for low in _needed(fit, design) if not set(design.terms[low]) <= set(fit.kept)]


def hierarchical_fit(run: Callable[[Plan], Fit], plan: Plan, design: Design) -> tuple[Plan, Fit]:
    """Select again with any lacking terms unpenalized, until none is lacking.

    An interaction that only stood in for them then goes, so each is released again if it can be.
    """

    def holding(terms: list[str]) -> Plan:
        return replace(plan, unpenalized=(*plan.unpenalized, *terms))

    held: list[str] = []
    fit = run(plan)
    while lacking := _lacking(fit, design):
        held += lacking
        fit = run(holding(held))
    for term in list(held):
        if term not in _needed(fit, design):
            fewer = [other for other in held if other != term]
            trial = run(holding(fewer))
            if not _lacking(trial, design):
                held, fit = fewer, trial
    return holding(held), fit


def remarks_on_hierarchy(fit: Fit, plan: Plan, design: Design) -> list[Remark]:
    """A note if an interaction is kept without a term below it."""
    kept = _kept_terms(fit, design)
    absent = {low: high for low, high in _needed(fit, design).items() if low not in kept}
    if plan.hierarchy or not absent:
        return []
    text = (
        f"{listing(dict.fromkeys(absent.values()), 4)} is kept without {listing(absent, 4)}, so "
        "its meaning depends on their coding. hierarchy=True keeps them together."
    )
    return [Remark(text)]
