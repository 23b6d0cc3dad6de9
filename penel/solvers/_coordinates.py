"""Block coordinate descent on a quadratic plus a penalty, compiled."""

from __future__ import annotations

import numpy as np

from penel._compile import compiled
from penel._typing import Array


@compiled()
def _slope_at(size: float, points: Array, slopes: Array) -> float:
    for k in range(1, len(points)):
        if size < points[k]:
            share = (size - points[k - 1]) / (points[k] - points[k - 1])
            return slopes[k - 1] + share * (slopes[k] - slopes[k - 1])
    return slopes[-1]


@compiled()
def _newton_step(
    jacobian: Array,
    grad: Array,
    u: Array,
    slope: Array,
    curvature: Array,
    active: Array,
    signed: Array,
) -> None:
    """A Newton step on the ``active`` coordinates, cut short where a ``signed`` one meets zero.

    ``slope`` and ``curvature`` are the gradient and diagonal Hessian of a majorizer of the penalty.
    """
    k = len(active)
    system = np.empty((k, k + 1))
    for a in range(k):
        for b in range(k):
            system[a, b] = jacobian[active[b], active[a]]
        system[a, a] += curvature[active[a]]
        system[a, k] = -grad[active[a]] - slope[active[a]]
    for a in range(k):
        if not system[a, a] > 1e-14 * abs(jacobian[active[a], active[a]]):
            return
        for b in range(k):
            if b != a:
                factor = system[b, a] / system[a, a]
                for c in range(a, k + 1):
                    system[b, c] -= factor * system[a, c]
    share = 1.0
    for a in range(k):
        j, step = active[a], system[a, k] / system[a, a]
        if signed[j] and step * u[j] < 0.0:
            share = min(share, -u[j] / step)
    for a in range(k):
        j, step = active[a], share * system[a, k] / system[a, a]
        u[j] += step
        for c in range(len(u)):
            grad[c] += step * jacobian[j, c]


@compiled()
def coordinate_path(
    jacobian: Array,
    grad: Array,
    u: Array,
    edges: Array,
    weights: Array,
    bounds: Array,
    points: Array,
    slopes: Array,
    ridges: Array,
    tol: float,
    max_sweeps: int,
    path: Array,
) -> None:
    """Solve at each level in turn from ``u``, where the gradient is ``grad``; both are overwritten.

    The solutions fill ``path``: returning an array would turn a Ctrl-C into a SystemError.
    Row j of ``jacobian`` is the change in the gradient per unit of u[j]; it need not be symmetric.
    Block b spans ``edges[b]:edges[b + 1]`` and has curvature at most ``bounds[b]``. Each update
    soft-thresholds a block's norm at the penalty's current slope (the local linear approximation
    of Zou and Li 2008), which gives exact zeros and lets a block return. When sweeps are slow, as
    with strong correlation, a Newton step on the non-zero blocks is taken between them.
    """
    p = len(u)
    target, slope, curvature = np.empty(p), np.empty(p), np.empty(p)
    active, signed = np.empty(p, np.int64), np.empty(p, np.bool_)
    for level in range(len(ridges)):
        ridge = ridges[level]
        for sweep in range(1, max_sweeps + 1):
            largest, count = 0.0, 0
            for b in range(len(weights)):
                size, pull = 0.0, 0.0
                for j in range(edges[b], edges[b + 1]):
                    target[j] = u[j] - grad[j] / bounds[b]
                    size += u[j] * u[j]
                    pull += target[j] * target[j]
                rate, pull = weights[b] / bounds[b], np.sqrt(pull)
                steep = _slope_at(np.sqrt(size), points[level], slopes[level])
                keep = 0.0
                if pull > rate * steep:
                    keep = (1.0 - rate * steep / pull) / (1.0 + rate * ridge)
                for j in range(edges[b], edges[b + 1]):
                    change = keep * target[j] - u[j]
                    if change != 0.0:
                        u[j] = keep * target[j] + 0.0
                        for k in range(p):
                            grad[k] += change * jacobian[j, k]
                        largest = max(largest, bounds[b] * change * change)
                    if keep > 0.0:
                        alone = edges[b + 1] - edges[b] == 1
                        curvature[j] = weights[b] * (steep / (keep * pull) + ridge)
                        slope[j] = curvature[j] * u[j]
                        curvature[j] = weights[b] * ridge if alone else curvature[j]
                        active[count], signed[j] = j, alone and weights[b] * steep > 0.0
                        count += 1
            if largest < tol or largest > 1e100 or sweep == max_sweeps:
                break
            if sweep % (8 + p // 4) == 0:  # about the sweeps that one Newton step costs
                _newton_step(jacobian, grad, u, slope, curvature, active[:count], signed)
        for j in range(p):
            path[level, j] = u[j]
