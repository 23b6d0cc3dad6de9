"""Step rules that add a penalty to the Newton loop."""

from __future__ import annotations

import numpy as np

from penel._linalg import solve_symmetric
from penel._typing import Array
from penel.solvers._layout import Layout, PenalizedQuadratic
from penel.solvers._newton import Rule, Subspace
from penel.solvers._objectives import Point

_FEWEST_ENTRANTS = 10  # the working set may double, but a small one grows by this many


class Proximal(Rule):
    """Proximal Newton on a working set: the non-zero terms and the worst violators of KKT."""

    def __init__(self, layout: Layout, lam: float) -> None:
        super().__init__(Subspace(np.arange(len(layout.term_of))))
        self.layout, self.lam = layout, lam
        self.threshold = layout.penalty.knots(lam)[1][0]
        self._last: tuple[Array, PenalizedQuadratic] | None = None

    def free(self, point: Point) -> Subspace:
        active = self.layout.sizes(point.beta) > 0
        excess = self.layout.pulls(point.grad) - self.threshold
        entrants = ((excess > 0) & ~active).nonzero()[0]
        most = max(_FEWEST_ENTRANTS, int(np.count_nonzero(active)))
        if len(entrants) > most:
            entrants = entrants[np.argsort(-excess[entrants])[:most]]
        active[entrants] = True
        return Subspace(self.layout.columns(active.nonzero()[0]))

    def penalty(self, beta: Array) -> float:
        return self.layout.value(beta, self.lam)

    def propose(self, point: Point, space: Subspace, hess: Array) -> Array:
        if self._last is None or self._last[0] is not hess:  # a Hessian belongs to its columns
            self._last = hess, PenalizedQuadratic(self.layout, hess, space.columns)
        return self._last[1].minimise(point.beta, point.grad, [self.lam])[0]


class Constrained(Rule):
    """A penalty under linear constraints, where coordinates cannot move one at a time.

    The quadratic model is minimised by Hunter and Li's (2005) majorization. Small terms approach
    zero without reaching it, which leaves the value, the only use of this rule, unharmed.
    """

    def __init__(self, space: Subspace, layout: Layout, lam: float, smallest: float) -> None:
        super().__init__(space)
        self.layout, self.lam, self.smallest = layout, lam, smallest

    def penalty(self, beta: Array) -> float:
        return self.layout.value(beta, self.lam)

    def propose(self, point: Point, space: Subspace, hess: Array) -> Array:
        basis, beta = space.basis, point.beta
        assert basis is not None
        step = np.zeros(basis.shape[1])
        for _ in range(300):
            curvature = self.layout.curvature(beta, self.lam, self.smallest)
            pull = (point.grad + curvature @ point.beta) @ basis
            change = -solve_symmetric(hess + basis.T @ curvature @ basis, pull) - step
            step = step + change
            beta = space.shift(point.beta, step)
            if not change @ hess @ change > 1e-14:
                break
        return beta
