"""How narrowly a fit's terms were selected, by whichever route it took."""

from __future__ import annotations

import itertools

import numpy as np

from penel._typing import Array
from penel.methods._confirmation import confirmation_shares
from penel.methods._fit import Fit
from penel.selection._options import Ranked
from penel.selection._truncation import truncation_shares


def penalized_shares(fit: Fit) -> Array:
    """For each kept term of a penalized fit, the evidence it needed over the evidence it has."""
    return (
        confirmation_shares(fit) if fit.task.options.confirms else fit.method.truncation_shares(fit)
    )


def entry_shares(fit: Fit, steps: tuple[Ranked, ...]) -> Array:
    """The same after a forward search, which judges a term only as it enters."""
    position = {name: term for term, name in enumerate(fit.task.parameters.candidates)}
    shares = {}
    for before, after in itertools.pairwise(steps):
        (entrant,) = (position[name] for name in set(after.terms) - set(before.terms))
        support = tuple(position[name] for name in after.terms)
        shares[entrant] = truncation_shares(fit.problem, support, entrant)[0]
    return np.array([shares.get(term, 0.0) for term in fit.support])
