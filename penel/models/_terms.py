"""Which parameters are penalized, together and how much."""

from __future__ import annotations

from typing import Any

import numpy as np

from penel._exceptions import PenelError
from penel._scaling import Scaling
from penel._typing import Array
from penel.design._hypotheses import columns_of
from penel.design._matrix import Design
from penel.penalties import AdaptiveLasso
from penel.results._record import Plan
from penel.selection._settings import Terms


def owners_of(design: Design, plan: Plan) -> list[str]:
    """For each column, the name of what it enters or leaves the model with."""
    return design.term_names if plan.select == "terms" else design.names


def terms_of(
    design: Design,
    intercept: int | None,
    scaling: Scaling,
    plan: Plan,
    nuisance: list[str | None],
    always_kept: list[str],
) -> Terms:
    """``nuisance`` names the term of each parameter beyond the design's; None is not penalized."""
    weights = _column_weights(design, plan.unpenalized, plan.penalty_weights, always_kept)
    if intercept is not None:
        weights[intercept] = 0.0
    owners = zip(owners_of(design, plan), weights, strict=True)
    labels = [owner if weight else None for owner, weight in owners] + nuisance
    names = tuple(dict.fromkeys(label for label in labels if label is not None))
    position = {name: k for k, name in enumerate(names)}
    term_of = np.array([-1 if label is None else position[label] for label in labels], np.int64)
    per_term, penalized = np.ones(len(names)), np.flatnonzero(weights)
    per_term[term_of[penalized]] = weights[penalized]
    below = _terms_below(design, term_of) if plan.hierarchy else {}
    raw_scale = 1 / np.abs(scaling.scale)
    return Terms(names, term_of, per_term, raw_scale, _adaptive_power(plan), below=below)


def _terms_below(design: Design, term_of: Array) -> dict[int, frozenset[int]]:
    """By position; -1 stands for the unpenalized interactions."""
    below: dict[int, frozenset[int]] = {}
    for high, lower in design.lower_terms().items():
        needed = {int(term_of[j]) for low in lower for j in design.terms[low]} - {-1}
        for term in term_of[design.terms[high]].tolist():
            below[term] = below.get(term, frozenset()) | needed
    return below


def _adaptive_power(plan: Plan) -> float:
    if isinstance(plan.settings.penalty, AdaptiveLasso):
        return plan.settings.penalty.gamma
    return 1.0 if plan.penalty_weights == "adaptive" else 0.0


def _column_weights(
    design: Design, unpenalized: tuple[str, ...], given: Any, always_kept: list[str]
) -> Array:
    """Each column's penalty weight; zero where it is not penalized."""
    weights = np.ones(len(design.names))
    for name in always_kept:
        weights[design.terms[name]] = 0.0
    if isinstance(given, dict):
        for name, weight in given.items():
            weights[columns_of(design, name, "penalty_weights")] = weight
    elif isinstance(given, list):
        if len(given) != len(weights):
            raise PenelError(f"penalty_weights needs a dict by name, or {len(weights)} numbers.")
        weights[:] = given
    bad = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))
    if bad.size:
        raise PenelError(f"The penalty weight of {design.names[bad[0]]!r} must be finite and >= 0.")
    for name in unpenalized:
        weights[columns_of(design, name, "unpenalized")] = 0.0
    return weights
