"""How the size of a term is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penel._linalg import solve_symmetric, submatrix
from penel._terms import Terms
from penel._typing import Array
from penel.penalties import Lasso
from penel.selection._options import Options
from penel.solvers._term_penalty import TermPenalty

_TERMS_AT_ONCE = 128  # so that wide data never needs a p x p array
_ROUNDING = 1e-14  # of a curvature, which keeps a size from being zero


def _raw_penalty(terms: Terms, options: Options, strength: float | Array) -> TermPenalty:
    """Sizes are the user's coefficients; ``strength`` (per parameter) multiplies the penalty."""
    penalized, per_term = terms.term_of >= 0, np.empty(len(terms.weights))
    per_term[terms.term_of[penalized]] = np.broadcast_to(strength, penalized.shape)[penalized]
    scale = np.where(penalized, terms.raw_scale, 1.0)
    return TermPenalty(options.penalty or Lasso(), terms, terms.weights * per_term, scale)


def penalty_on_sizes(
    terms: Terms,
    options: Options,
    nobs: float,
    curvature: Callable[[Array], Array],
    dispersion: float | Array = 1.0,
    diagonal: Callable[[Array], tuple[Array, Array]] | None = None,
) -> TermPenalty:
    """Sizes are sqrt(beta_g' H_gg beta_g / n), with the unpenalized parameters profiled out of H.

    With ``standardize=False`` they are raw, and the penalty is divided by the ``dispersion`` that
    divides the objective, which leaves the papers' problem. ``diagonal(fixed)`` gives H's diagonal
    and its rows ``fixed``, which are all that terms of one column need.
    """
    if not options.standardize:
        return _raw_penalty(terms, options, nobs / np.abs(dispersion))
    term_penalty = _raw_penalty(terms, options, nobs)
    scale, roots, pending = np.ones(len(terms.term_of)), {}, np.arange(len(term_penalty.terms))
    if diagonal is not None:
        fixed = term_penalty.terms.columns(())
        own, rows = diagonal(fixed)
        left = own - (rows * solve_symmetric(rows[:, fixed], rows)).sum(axis=0)
        scale[terms.penalized] = _scales(left / nobs, own / nobs)[terms.penalized]
        pending = np.flatnonzero(term_penalty.terms.widths > 1)
    for first in range(0, len(pending), _TERMS_AT_ONCE):
        chunk = pending[first : first + _TERMS_AT_ONCE]
        columns = term_penalty.terms.columns(chunk)
        hess, fixed = curvature(columns) / nobs, terms.term_of[columns] < 0
        left = hess - hess[:, fixed] @ solve_symmetric(hess[fixed][:, fixed], hess[fixed])
        scale[columns[~fixed]] = _scales(left.diagonal(), hess.diagonal())[~fixed]
        for term in chunk[term_penalty.terms.widths[chunk] > 1]:
            members = term_penalty.terms.members[term]
            inside = np.searchsorted(columns, members)
            block = left[np.ix_(inside, inside)] / np.outer(scale[members], scale[members])
            values, vectors = np.linalg.eigh(np.nan_to_num(block))
            roots[int(term)] = (vectors * np.sqrt(np.maximum(values, _ROUNDING))).T * scale[members]
            scale[members] = 1.0
    return replace(term_penalty, scale=scale, roots=roots)


def _scales(left: Array, whole: Array) -> Array:
    """The root of what is ``left`` of each curvature, but no less than its rounding error."""
    return np.sqrt(np.fmax(np.abs(left), _ROUNDING * np.abs(whole) + 1e-200))


def penalty_at(
    unpenalized_fit: Array,
    curvature: Array,
    terms: Terms,
    options: Options,
    nobs: float,
    dispersion: float | Array = 1.0,
) -> TermPenalty:
    """:func:`penalty_on_sizes` at the unpenalized fit, with any adaptive weights."""
    term_penalty = penalty_on_sizes(
        terms, options, nobs, lambda columns: submatrix(curvature, columns), dispersion
    )
    return adapt(term_penalty, unpenalized_fit, terms.adaptive)


def adapt(term_penalty: TermPenalty, pilot: Array, power: float) -> TermPenalty:
    """Divide each weight by the pilot's size to this power (Zou 2006)."""
    if not power or not len(term_penalty.terms):
        return term_penalty
    sizes = term_penalty.sizes(pilot)
    sizes = np.maximum(sizes, 1e-10 * (sizes.max() or 1.0))
    return replace(term_penalty, weights=term_penalty.weights / sizes**power)
