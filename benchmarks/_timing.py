"""Clocks and data that the benchmarks share."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def seconds(*calls: Callable[[], Any], budget: float = 2.0) -> list[float]:
    """Each call's median warm time; the calls alternate, so that they share any disturbance."""
    for call in calls:
        call()
    times: list[list[float]] = []
    deadline = time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < deadline:
        times.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            times[-1].append(time.perf_counter() - start)
    return np.median(times, axis=0).tolist()


def report(label: str, figure: str, target: str = "") -> None:
    """Print one line."""
    print(f"{label:54} {figure:44} {target}", flush=True)


def versus(label: str, ours: float, theirs: float, target: str = "") -> None:
    """Print our time, a peer's, and their ratio."""
    report(label, f"{1e3 * ours:.1f} ms / {1e3 * theirs:.1f} ms = {ours / theirs:.3g}x", target)


def regression(n: int, p: int, intercept: bool = True) -> tuple[Any, Any]:
    """(y, X): AR(0.5) covariates and the coefficients 3, 1.5, 0, 0, 2, 0, ..."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    y = 3 * x[:, 0] + 1.5 * x[:, 1] + 2 * x[:, 4] + rng.standard_normal(n)
    if intercept:
        x[:, -1] = 1.0
    return y, x


def in_new_process(code: str, **options: Any) -> Any:
    """Run code that prints JSON, and return the value."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )
    return json.loads(done.stdout)
