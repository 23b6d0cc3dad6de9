"""Block coordinate descent on a quadratic plus a penalty, compiled."""

from __future__ import annotations

import numpy as np
from numba import njit

from penel._typing import Array


@njit(cache=True, nogil=True, error_model="numpy")
def _slope_at(size: float, points: Array, slopes: Array) -> float:
    for k in range(1, len(points)):
        if size < points[k]:
            share = (size - points[k - 1]) / (points[k] - points[k - 1])
            return slopes[k - 1] + share * (slopes[k] - slopes[k - 1])
    return slopes[-1]


@njit(cache=True, nogil=True, error_model="numpy")
def coordinate_path(
    response: Array,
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
) -> Array:
    """Solve at each level in turn from ``u``, where the gradient is ``grad``; both are overwritten.

    Row j of ``response`` is the change in the gradient per unit of u[j]; it need not be symmetric.
    Block b spans ``edges[b]:edges[b + 1]`` and has curvature at most ``bounds[b]``. Each update
    soft-thresholds a block's norm at the penalty's current slope (the local linear approximation
    of Zou and Li 2008), which gives exact zeros and lets a block return.
    """
    path, target = np.empty((len(ridges), len(u))), np.empty(len(u))
    for level in range(len(ridges)):
        for _ in range(max_sweeps):
            largest = 0.0
            for b in range(len(weights)):
                size, pull = 0.0, 0.0
                for j in range(edges[b], edges[b + 1]):
                    target[j] = u[j] - grad[j] / bounds[b]
                    size += u[j] * u[j]
                    pull += target[j] * target[j]
                rate = weights[b] / bounds[b]
                cut = rate * _slope_at(np.sqrt(size), points[level], slopes[level])
                keep = 0.0
                if pull > cut * cut:
                    keep = (1.0 - cut / np.sqrt(pull)) / (1.0 + rate * ridges[level])
                for j in range(edges[b], edges[b + 1]):
                    change = keep * target[j] - u[j]
                    if change != 0.0:
                        u[j] = keep * target[j] + 0.0
                        for k in range(len(u)):
                            grad[k] += change * response[j, k]
                        largest = max(largest, bounds[b] * change * change)
            if largest < tol or largest > 1e100:
                break
        for j in range(len(u)):
            path[level, j] = u[j]
    return path
