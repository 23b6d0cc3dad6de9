"""Damped Newton for W = max over t of sum f_i log*(1 + t'g_i) (Owen 2001, section 3.14).

log* is the logarithm above 1/n and its quadratic continuation below.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from penel import _limits
from penel._compile import for_kernel, lean
from penel._linalg import inverse_cholesky, inverse_root
from penel._typing import Array

_MOST_STEPS = 200
#: Newton's method converges quadratically, so a step from this squared distance is the last.
_LAST_STEP = 1e-8
#: Armijo's share of the promised gain; a step whose whole promise is less is taken on trust.
_SUFFICIENT_GAIN = 1e-4
_SHORTEST_STEP = 1e-12  # of a Newton step, below which it is lost in rounding
#: A t'g_i beyond the first has run away. Beyond the second, with none negative, t separates.
_RUNAWAY, _SEPARATING = 1e13, 1e-6
#: A running product within this factor of one cannot overflow at the next row.
_SAFE_PRODUCT = 1e100
_WEIGHTS_TOL = 1e-6  # how near to one the weights add up at a maximum


@dataclass
class Dual:
    """The solved dual problem.

    ``value`` is W, infinite when zero is outside the hull or W exceeds the caller's ceiling.
    ``first`` holds f_i / (1 + t'g_i), which is n times the EL weight, for the frequencies ``freq``.
    ``whitener' whitener`` inverts sum second_i g_i g_i'.
    """

    value: float
    multipliers: Array
    first: Array
    freq: Array
    whitener: Array
    rank: int
    stalled: bool

    @property
    def second(self) -> Array:
        """f_i / (1 + t'g_i)^2. It is not stored, because a search holds several solutions."""
        second = self.first * self.first
        return np.divide(second, self.freq, out=second, where=self.freq > 0)


@lean()
def pseudo_log(
    projected: Array, factor: Array, freq: Array, cut: float, first: Array, second: Array
) -> tuple[float, bool]:
    """Sum f_i log*(1 + t'g_i); fills in the first and minus the second derivatives.

    t'g_i is ``projected[i] * factor[i]``. Also returns whether the sum is seen to have no maximum:
    t separates zero from the rows, or has run away.
    """
    total, product, low, high = 0.0, 1.0, 0.0, 0.0
    for i in range(len(projected)):
        tilt = projected[i] * factor[i]
        u = 1.0 + tilt
        if u >= cut:
            if freq[i] == 1.0 and 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
                product *= u  # one logarithm then serves many rows
            else:
                total += freq[i] * math.log(u) + (0.0 if product == 1.0 else math.log(product))
                product = 1.0
            first[i] = freq[i] / u
            second[i] = first[i] / u
        else:
            ratio = u / cut
            total += freq[i] * (math.log(cut) - 1.5 + 2.0 * ratio - 0.5 * ratio * ratio)
            first[i] = freq[i] * (2.0 - ratio) / cut
            second[i] = freq[i] / (cut * cut)
        if freq[i] > 0.0:
            low = tilt if tilt < low else low
            high = tilt if tilt > high else high
    return total + math.log(product), high > _RUNAWAY or (low == 0.0 and high > _SEPARATING)


@lean()
def _weigh(
    block: Array, factor: Array, first: Array, second: Array, start: int, grad: Array, out: Array
) -> None:
    """For the rows from ``start``: add to the gradient, and weight them for the Hessian."""
    for i in range(block.shape[0]):
        scale = factor[start + i]
        one, two = first[start + i] * scale, second[start + i] * scale * scale
        for j in range(block.shape[1]):
            grad[j] += one * block[i, j]
            out[i, j] = two * block[i, j]


class Multipliers:
    """The dual objective at ``t``, where row i of g is ``factor[i] * matrix[i]``."""

    def __init__(self, matrix: Array, factor: Array, freq: Array, start: Array | None) -> None:
        self.matrix, self.factor, self.freq = matrix, factor, freq
        self.nobs = float(freq.sum())
        self.cut = 1 / max(self.nobs, 1.0)
        self.first, self.second = np.empty(len(freq)), np.empty(len(freq))
        self.projected = np.empty(len(freq))
        zero = np.zeros(matrix.shape[1])
        self.move_to(zero if start is None else start)
        if not self.value >= 0:  # a warm start worse than none
            self.move_to(zero)

    def move_to(self, t: Array, projected: Array | None = None) -> None:
        """Set the objective and each row's derivatives; ``projected`` is ``matrix @ t``."""
        self.t = t
        self.projected = self.matrix.dot(t, out=self.projected) if projected is None else projected
        self.value, self.is_unbounded = pseudo_log(
            self.projected, self.factor, self.freq, self.cut, self.first, self.second
        )

    def weights_sum_to_one(self) -> bool:
        """They do at a maximum, but not where the multipliers are running away."""
        return bool(abs(self.first.sum() / self.nobs - 1) <= _WEIGHTS_TOL)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and minus the Hessian."""
        n, r = self.matrix.shape
        rows = max(_limits.CACHE_CELLS // max(r, 1), 128)
        grad, hess, weighted = np.zeros(r), np.zeros((r, r)), np.empty((min(rows, n), r))
        for start in range(0, n, rows):
            block = for_kernel(self.matrix[start : start + rows])
            _weigh(block, self.factor, self.first, self.second, start, grad, weighted)
            hess += block.T.dot(weighted[: len(block)])
        return grad, hess

    def advance(self, step: Array, decrement: float) -> bool:
        """Take as much of a Newton step as gains enough (Armijo's rule); False if none does."""
        start, value, size = self.t, self.value, 1.0
        while size > _SHORTEST_STEP:
            self.move_to(start + size * step)
            if (
                decrement < _SUFFICIENT_GAIN
                or self.value >= value + _SUFFICIENT_GAIN * size * decrement
            ):
                return True
            size /= 2
        return False


def solve_dual(
    g: Array,
    freq: Array,
    start: Array | None = None,
    ceiling: float = np.inf,
    factor: Array | None = None,
) -> Dual:
    """Solve the dual problem for ``g`` (n, r), giving up once W is known to exceed ``ceiling``.

    Each row of ``g`` stands for itself times its ``factor``, if there is one.
    """
    at = Multipliers(g, np.ones(len(g)) if factor is None else factor, freq, start)
    whitener, rank = np.empty((g.shape[1], g.shape[1])), 0

    def outcome(value: float, *, stalled: bool = False) -> Dual:
        return Dual(value, at.t, at.first, freq, whitener, rank, stalled)

    for _ in range(_MOST_STEPS):
        if at.value > ceiling or at.is_unbounded:
            return outcome(np.inf)
        grad, hess = at.derivatives()
        found = inverse_cholesky(hess)
        whitener = inverse_root(hess) if found is None else found
        rank = len(whitener)
        white = whitener.dot(grad)
        decrement = float(white.dot(white))
        if not (decrement < np.inf and hess.trace() < np.inf):
            return outcome(np.inf)
        if not at.advance(white.dot(whitener), decrement):
            break
        if decrement < _LAST_STEP:
            return outcome(max(at.value, 0.0) if at.weights_sum_to_one() else np.inf)
    return outcome(np.inf, stalled=True)


def adjusted_bound(nobs: float) -> float:
    """The most that 2W of adjusted EL can be, whatever the data (Emerson and Owen 2009)."""
    a = adjustment(nobs)
    each_row, extra_row = (nobs + 1) * a / (nobs * (1 + a)), (nobs + 1) / (1 + a)
    return float(-2 * (nobs * np.log(each_row) + np.log(extra_row)))


def adjustment(nobs: float) -> float:
    """The a_n of adjusted EL, whose extra row is -a_n times the mean (Chen et al. 2008)."""
    return max(1.0, float(np.log(nobs)) / 2)
