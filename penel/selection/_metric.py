"""How the size of a term is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penel._linalg import solve_symmetric, submatrix
from penel._typing import Array
from penel.penalties import Lasso
from penel.selection._settings import Settings, Terms
from penel.solvers._layout import Layout

_TERMS_AT_ONCE = 128  # so that wide data never needs a p x p array


def raw_layout(terms: Terms, settings: Settings, strength: float | Array) -> Layout:
    """Sizes are the user's coefficients; ``strength`` (per parameter) multiplies the penalty."""
    penalized, per_term = terms.term_of >= 0, np.empty(len(terms.weights))
    per_term[terms.term_of[penalized]] = np.broadcast_to(strength, penalized.shape)[penalized]
    scale = np.where(penalized, terms.raw_scale, 1.0)
    return Layout(settings.penalty or Lasso(), terms.term_of, terms.weights * per_term, scale)


def build_layout(
    terms: Terms,
    settings: Settings,
    nobs: float,
    curvature: Callable[[Array], Array],
    dispersion: float | Array = 1.0,
    diagonal: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Layout:
    """Sizes are sqrt(beta_g' H_gg beta_g / n), with the unpenalized parameters profiled out of H.

    With ``standardize=False`` they are raw, and the penalty is divided by the ``dispersion`` that
    divides the objective, which leaves the papers' problem. ``diagonal(fixed)`` gives H's diagonal
    and its rows ``fixed``, which are all that terms of one column need.
    """
    if not settings.standardize:
        return raw_layout(terms, settings, nobs / np.abs(dispersion))
    layout = raw_layout(terms, settings, nobs)
    scale, roots, pending = np.ones(len(terms.term_of)), {}, np.arange(layout.n_terms)
    if diagonal is not None:
        fixed = layout.columns(())
        own, rows = diagonal(fixed)
        left = own - (rows * solve_symmetric(rows[:, fixed], rows)).sum(axis=0)
        scale[terms.penalized] = _scales(left / nobs, own / nobs)[terms.penalized]
        pending = np.flatnonzero(layout.widths > 1)
    for first in range(0, len(pending), _TERMS_AT_ONCE):
        chunk = pending[first : first + _TERMS_AT_ONCE]
        columns = layout.columns(chunk)
        hess, fixed = curvature(columns) / nobs, terms.term_of[columns] < 0
        left = hess - hess[:, fixed] @ solve_symmetric(hess[fixed][:, fixed], hess[fixed])
        scale[columns[~fixed]] = _scales(left.diagonal(), hess.diagonal())[~fixed]
        for term in chunk[layout.widths[chunk] > 1]:
            members = layout.members[term]
            inside = np.searchsorted(columns, members)
            block = left[np.ix_(inside, inside)] / np.outer(scale[members], scale[members])
            values, vectors = np.linalg.eigh(np.nan_to_num(block))
            roots[int(term)] = (vectors * np.sqrt(np.maximum(values, 1e-14))).T * scale[members]
            scale[members] = 1.0
    return replace(layout, scale=scale, roots=roots)


def _scales(left: Array, whole: Array) -> Array:
    """The root of what is ``left`` of each curvature, but no less than its rounding error."""
    return np.sqrt(np.fmax(np.abs(left), 1e-14 * np.abs(whole) + 1e-200))


def layout_at(
    unpenalized_fit: Array,
    curvature: Array,
    terms: Terms,
    settings: Settings,
    nobs: float,
    dispersion: float | Array = 1.0,
) -> Layout:
    """:func:`build_layout` from the curvature at the unpenalized fit, with any adaptive weights."""
    layout = build_layout(
        terms, settings, nobs, lambda columns: submatrix(curvature, columns), dispersion
    )
    return adapt(layout, unpenalized_fit, terms.adaptive)


def adapt(layout: Layout, pilot: Array, power: float) -> Layout:
    """Divide each weight by the pilot's size to this power (Zou 2006)."""
    if not power or not layout.n_terms:
        return layout
    sizes = layout.sizes(pilot)
    sizes = np.maximum(sizes, 1e-10 * (sizes.max() or 1.0))
    return replace(layout, weights=layout.weights / sizes**power)
