"""Damped Newton for W = max over t of sum f_i log*(1 + t'g_i) (Owen 2001, section 3.14).

log* is the logarithm above 1/n and its quadratic continuation below.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from penel._compile import compiled
from penel._typing import Array

_SOLVED, _OUTSIDE, _STALLED = 0, 1, 2
_BLOCK = 128
_RANK_TOL = 1e-13


@dataclass
class Dual:
    """The solved dual problem.

    ``value`` is W, infinite when zero is outside the hull or W exceeds the caller's ceiling.
    ``first`` holds f_i / (1 + t'g_i), which is n times the EL weight, and ``second`` holds
    f_i / (1 + t'g_i)^2. ``whitener' whitener`` inverts sum second_i g_i g_i'.
    """

    value: float
    multipliers: Array
    first: Array
    second: Array
    whitener: Array
    rank: int
    stalled: bool


@compiled()
def pseudo_log(z: Array, freq: Array, cut: float, first: Array, second: Array) -> float:
    """Sum f_i log*(1 + z_i); fills in the first and minus the second derivatives."""
    total = 0.0
    for i in range(len(z)):
        u = 1.0 + z[i]
        if u >= cut:
            total += freq[i] * np.log(u)
            first[i] = freq[i] / u
            second[i] = first[i] / u
        else:
            ratio = u / cut
            total += freq[i] * (np.log(cut) - 1.5 + 2.0 * ratio - 0.5 * ratio * ratio)
            first[i] = freq[i] * (2.0 - ratio) / cut
            second[i] = freq[i] / (cut * cut)
    return total


@compiled(fastmath={"reassoc", "contract"})
def _project(g: Array, t: Array, z: Array) -> None:
    for i in range(g.shape[0]):
        total = 0.0
        for j in range(g.shape[1]):
            total += g[i, j] * t[j]
        z[i] = total


@compiled()
def _derivatives(g: Array, first: Array, second: Array, grad: Array, hess: Array) -> None:
    n, r = g.shape
    scaled = np.empty((_BLOCK, r))
    grad.fill(0.0)
    hess.fill(0.0)
    for start in range(0, n, _BLOCK):
        block = g[start : start + _BLOCK]
        for i in range(len(block)):
            one, two = first[start + i], second[start + i]
            for j in range(r):
                grad[j] += one * block[i, j]
                scaled[i, j] = two * block[i, j]
        part = np.dot(block.T, scaled[: len(block)])
        for j in range(r):
            for k in range(r):
                hess[j, k] += part[j, k]


@compiled()
def _whiten(hess: Array, whitener: Array) -> int:
    """Invert the Cholesky factor, leaving zero rows for redundant equations; return the rank."""
    r = len(hess)
    rank = 0
    whitener.fill(0.0)
    for j in range(r):
        left = hess[j, j]
        whitener[j, j] = 1.0
        for k in range(j):
            overlap = 0.0
            for m in range(k + 1):
                overlap += whitener[k, m] * hess[j, m]
            left -= overlap * overlap
            for m in range(k + 1):
                whitener[j, m] -= overlap * whitener[k, m]
        scale = 0.0
        if left > _RANK_TOL * hess[j, j]:
            scale = 1.0 / np.sqrt(left)
            rank += 1
        for m in range(j + 1):
            whitener[j, m] *= scale
    return rank


@compiled()
def _newton(
    g: Array, freq: Array, t: Array, ceiling: float, first: Array, second: Array, whitener: Array
) -> tuple[float, int, int]:
    n, r = g.shape
    cut = 1.0 / max(freq.sum(), 1.0)
    z, trial = np.empty(n), np.empty(r)
    grad, white, hess = np.empty(r), np.empty(r), np.empty((r, r))
    _project(g, t, z)
    value = pseudo_log(z, freq, cut, first, second)
    if not value >= 0.0:  # a warm start worse than t = 0
        t.fill(0.0)
        z.fill(0.0)
        value = pseudo_log(z, freq, cut, first, second)
    rank = 0
    for _ in range(200):
        low, high = 0.0, 0.0
        for i in range(n):
            if freq[i] > 0.0:
                low, high = min(low, z[i]), max(high, z[i])
        if value > ceiling or high > 1e13 or (low == 0.0 and high > 1e-6):
            return np.inf, _OUTSIDE, rank  # in the last case t separates zero from the rows
        _derivatives(g, first, second, grad, hess)
        rank = _whiten(hess, whitener)
        _project(whitener, grad, white)
        decrement = 0.0
        for j in range(r):
            decrement += white[j] * white[j] + 0.0 * hess[j, j]  # carries NaN and inf along
        if not decrement < np.inf:
            return np.inf, _OUTSIDE, rank
        size = 1.0
        while True:
            for j in range(r):
                trial[j] = t[j]
                for k in range(j, r):
                    trial[j] += size * whitener[k, j] * white[k]
            _project(g, trial, z)
            gained = pseudo_log(z, freq, cut, first, second)
            if decrement < 1e-4 or gained >= value + 1e-4 * size * decrement:
                break
            size *= 0.5
            if size < 1e-12:
                return np.inf, _STALLED, rank
        value = gained
        for j in range(r):
            t[j] = trial[j]
        if decrement < 1e-8:
            if abs(first.sum() / freq.sum() - 1.0) > 1e-6:
                return np.inf, _OUTSIDE, rank
            return max(value, 0.0), _SOLVED, rank
    return np.inf, _STALLED, rank


def solve_dual(g: Array, freq: Array, start: Array | None = None, ceiling: float = np.inf) -> Dual:
    """Solve the dual problem for ``g`` (n, r), giving up once W is known to exceed ``ceiling``."""
    g = np.require(g, float, ["C", "W"])
    n, r = g.shape
    t = np.zeros(r) if start is None else start.copy()
    first, second, whitener = np.empty(n), np.empty(n), np.empty((r, r))
    value, status, rank = _newton(g, freq, t, float(ceiling), first, second, whitener)
    return Dual(value, t, first, second, whitener, rank, status == _STALLED)


def adjusted_bound(nobs: float) -> float:
    """The most that 2W of adjusted EL can be, whatever the data (Emerson and Owen 2009)."""
    a = adjustment(nobs)
    each_row, extra_row = (nobs + 1) * a / (nobs * (1 + a)), (nobs + 1) / (1 + a)
    return float(-2 * (nobs * np.log(each_row) + np.log(extra_row)))


def adjustment(nobs: float) -> float:
    """The a_n of adjusted EL, whose extra row is -a_n times the mean (Chen et al. 2008)."""
    return max(1.0, float(np.log(nobs)) / 2)
