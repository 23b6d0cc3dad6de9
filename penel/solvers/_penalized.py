"""Step rules that add a penalty to the Newton loop."""

from __future__ import annotations

import numpy as np

from penel._linalg import solve_symmetric
from penel._typing import Array
from penel.solvers._newton import StepRule, Subspace
from penel.solvers._point import Point
from penel.solvers._term_penalty import PenalizedQuadratic, TermPenalty

_FEWEST_ENTRANTS = 10  # the working set may double, but a small one grows by this many


class Proximal(StepRule):
    """Proximal Newton on a working set: the non-zero terms and the worst violators of KKT."""

    def __init__(self, term_penalty: TermPenalty, lam: float) -> None:
        super().__init__(Subspace(np.arange(len(term_penalty.terms.term_of))))
        self.term_penalty, self.lam = term_penalty, lam
        self.threshold = term_penalty.function.knots(lam)[1][0]
        self._last: tuple[Array, PenalizedQuadratic] | None = None

    def free(self, point: Point) -> Subspace:
        active = self.term_penalty.sizes(point.beta) > 0
        excess = self.term_penalty.gradient_norms(point.grad) - self.threshold
        entrants = ((excess > 0) & ~active).nonzero()[0]
        most = max(_FEWEST_ENTRANTS, int(np.count_nonzero(active)))
        if len(entrants) > most:
            entrants = entrants[np.argsort(-excess[entrants])[:most]]
        active[entrants] = True
        return Subspace(self.term_penalty.terms.columns(active.nonzero()[0]))

    def penalty(self, beta: Array) -> float:
        return self.term_penalty.value(beta, self.lam)

    def propose(self, point: Point, space: Subspace, hess: Array) -> Array:
        if self._last is None or self._last[0] is not hess:  # a Hessian belongs to its columns
            self._last = hess, PenalizedQuadratic(self.term_penalty, hess, space.columns)
        return self._last[1].minimise(point.beta, point.grad, [self.lam])[0]


class Constrained(StepRule):
    """A penalty under linear constraints, where coordinates cannot move one at a time.

    The quadratic model is minimised by Hunter and Li's (2005) majorization. Small terms approach
    zero without reaching it, which leaves the value, the only use of this rule, unharmed.
    """

    def __init__(
        self, space: Subspace, term_penalty: TermPenalty, lam: float, smallest: float
    ) -> None:
        super().__init__(space)
        self.term_penalty, self.lam, self.smallest = term_penalty, lam, smallest

    def penalty(self, beta: Array) -> float:
        return self.term_penalty.value(beta, self.lam)

    def propose(self, point: Point, space: Subspace, hess: Array) -> Array:
        basis, beta = space.basis, point.beta
        assert basis is not None
        step = np.zeros(basis.shape[1])
        for _ in range(300):
            curvature = self.term_penalty.curvature(beta, self.lam, self.smallest)
            gradient = (point.grad + curvature @ point.beta) @ basis
            change = -solve_symmetric(hess + basis.T @ curvature @ basis, gradient) - step
            step = step + change
            beta = space.shift(point.beta, step)
            if not change @ hess @ change > 1e-14:
                break
        return beta
