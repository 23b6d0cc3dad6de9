"""A smooth approximation to step-function equations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._linalg import solve
from penel._typing import Array
from penel.equations._base import Equations, Traits

#: Half a secant's span, in standard errors: enough steps to average, and little curvature.
_SECANT_REACH = 1.5


class Linearised(Equations):
    """g_i(beta) = terms_i - slope (beta - root), with ``slope`` per observation."""

    def __init__(self, terms: Array, slope: Array, root: Array, traits: Traits) -> None:
        self.terms, self.slope, self.root, self.traits = terms, slope, root, traits
        self.n_equations, self.n_params = slope.shape
        self.freq = np.ones(len(terms))

    def values(self, beta: Array) -> Array:
        return self.terms - self.slope @ (beta - self.root)

    def jacobian(self, beta: Array, weights: Array) -> Array:
        return -weights.sum() * self.slope

    def start(self) -> Array:
        return self.root

    def take(self, units: Array) -> Equations:
        return Linearised(self.terms[units], self.slope, self.root, self.traits)


def linearise(equations: Equations, root: Array) -> Linearised:
    """Replace the steps by secants that span a standard error or so on each side of the root."""
    terms, slope = equations.values(root), equations.bread(root)
    for _ in range(2):
        influence = solve(slope, terms.T)
        strides = _SECANT_REACH * np.linalg.qr(np.nan_to_num(influence.T))[1]
        drops = [equations.total(root - step) - equations.total(root + step) for step in strides]
        slope = solve(2 * strides, np.array(drops).reshape(len(root), terms.shape[1])).T
    return Linearised(terms, slope / len(terms), root, replace(equations.traits, smooth=True))
