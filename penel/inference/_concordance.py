"""Harrell's concordance in O(n log n), with strata and delayed entry."""

from __future__ import annotations

import numpy as np

from penel._typing import Array
from penel.equations._risk import Spells


def concordance(spells: Spells, risk: Array) -> float:
    """The share of (event, row still at risk) pairs in which the event has the higher risk.

    Tied risks count a half, and events at one time are not compared, as in R's ``survival``.
    """
    times = np.unique(np.concatenate([spells.start, spells.stop]))
    base = spells.strata * 2 * len(times)
    leaves = base + 2 * np.searchsorted(times, spells.stop) + ~spells.event
    enters = base + 2 * np.searchsorted(times, spells.start) + 1
    ranks = np.unique(risk, return_inverse=True)[1].ravel()
    moments, own = leaves[spells.event], ranks[spells.event]

    def at_risk_below(limits: Array) -> int:
        return _later_and_lower(leaves, ranks, moments, limits) - _later_and_lower(
            enters, ranks, moments, limits
        )

    pairs = at_risk_below(np.full(len(own), ranks.max() + 1))
    return (at_risk_below(own) + at_risk_below(own + 1)) / 2 / pairs if pairs else float("nan")


def _later_and_lower(keys: Array, ranks: Array, moments: Array, limits: Array) -> int:
    """Count the pairs with key > moment and rank < limit, one bit of the limit at a time."""
    span, total = int(max(keys.max(), moments.max())) + 1, 0
    for bit in range(int(limits.max()).bit_length()):
        table, asked = np.sort((ranks >> bit) * span + keys), (limits >> bit) % 2 == 1
        block = ((limits[asked] >> bit) - 1) * span
        later = np.searchsorted(table, block + moments[asked], side="right")
        total += int((np.searchsorted(table, block + span) - later).sum())
    return total
