"""The dual problem for many equations, where a Newton step's n r^2 Hessian is the whole cost.

A nearby solution's Hessian preconditions conjugate gradients, whose steps cost n r.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from penel._linalg import symmetric_gram
from penel._typing import Array
from penel.el._dual import Dual, pseudo_log, solve_dual

#: Steps on one Hessian; a new one costs about as much as this many.
_STEPS_PER_HESSIAN, _MOST_HESSIANS = 16, 4
#: The squared distance, in standard errors, that Newton's last step would leave.
_TOL = 1e-16
#: A gain below this is lost in the objective's rounding error.
_NEGLIGIBLE = 1e-6
#: In each precision, an equation with less than this share of its variance left may be redundant.
_PRECISIONS = ((np.float32, 1e-3), (np.float64, 1e-9))


def whitener_of(g: Array, second: Array, *, exactly: bool = False) -> Array | None:
    """The inverse Cholesky factor of the dual's Hessian; None if that is near singular.

    Single precision is twice as quick, and enough to choose a step.
    """
    for dtype, least in _PRECISIONS[exactly:]:
        hess = symmetric_gram(g, np.sqrt(second), dtype)
        lower, info = lapack.dpotrf(hess, lower=True)
        is_sound = info == 0 and hess.diagonal().min() > np.finfo(dtype).tiny ** 0.5
        if is_sound and (lower.diagonal() ** 2 > least * hess.diagonal()).all():
            return lapack.dtrtri(lower, lower=True)[0]
    return None


def solve_large_dual(
    g: Array, freq: Array, start: Array | None, whitener: Array | None, ceiling: float
) -> Dual:
    """As :func:`solve_dual`, but the solution's whitener is only an earlier one.

    Redundant equations and an empty hull are left to Newton's method, which can tell them.
    """
    search = _Search(g, freq, np.zeros(g.shape[1]) if start is None else start)
    if not search.value >= 0:
        search = _Search(g, freq, np.zeros(g.shape[1]))
    for _ in range(_MOST_HESSIANS):
        if whitener is None or len(whitener) < g.shape[1]:
            whitener = whitener_of(g, search.second)
        if whitener is None:
            break
        solved = search.climb(whitener, ceiling)
        if search.value > ceiling or (solved and abs(search.first.sum() / freq.sum() - 1) < 1e-6):
            value = np.inf if search.value > ceiling else max(search.value, 0.0)
            return Dual(value, search.t, search.first, search.second, whitener, g.shape[1], False)
        whitener = None
    return solve_dual(g, freq, start, ceiling)


class _Search:
    """The multipliers ``t``, with the objective and its derivatives there."""

    def __init__(self, g: Array, freq: Array, t: Array) -> None:
        self.g, self.freq, self.cut = g, freq, 1 / max(freq.sum(), 1.0)
        self.t, self.tilt = t, g @ t
        self.first, self.second = np.empty(len(g)), np.empty(len(g))
        self.value = pseudo_log(self.tilt, freq, self.cut, self.first, self.second)

    def climb(self, whitener: Array, ceiling: float) -> bool:
        """Conjugate gradients in the whitened multipliers; whether they reached the maximum."""
        direction, previous = np.zeros(len(self.t)), None
        for _ in range(_STEPS_PER_HESSIAN):
            slope = whitener @ (self.first @ self.g)
            if slope @ slope < _TOL:
                return True
            if previous is not None:  # Polak and Ribiere's rule
                direction *= max(float(slope @ (slope - previous) / (previous @ previous)), 0.0)
            direction, previous = direction + slope, slope
            if not self._advance(direction @ whitener) or self.value > ceiling:
                break
        return False

    def _advance(self, step: Array) -> bool:
        """Newton's method along a step, which costs only n once the step is projected."""
        along = self.g @ step
        for _ in range(8):
            rise = self.first @ along
            size = rise / (self.second @ along**2)
            if not np.isfinite(size):
                return False
            while True:
                tilt = self.tilt + size * along
                value = pseudo_log(tilt, self.freq, self.cut, self.first, self.second)
                if value >= self.value or abs(size * rise) < _NEGLIGIBLE:
                    break
                size /= 2
            self.t, self.tilt, self.value = self.t + size * step, tilt, value
            if abs(self.first @ along) < 0.05 * abs(rise) or abs(size * rise) < _NEGLIGIBLE:
                break
        return True
