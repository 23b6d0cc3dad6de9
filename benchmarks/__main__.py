"""``python -m benchmarks [speed] [scale] [robustness]``, from the top of the checkout."""

from __future__ import annotations

import argparse
import os

from threadpoolctl import threadpool_limits

from benchmarks import robustness, scale, speed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help="speed and scale by default")
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads for every contestant")
    parser.add_argument("--problems", type=int, default=5000, help="for robustness")
    options = parser.parse_args()
    parts = {"speed": speed.run, "scale": scale.run}
    parts["robustness"] = lambda: robustness.run(options.problems)
    if set(options.parts) - set(parts):
        parser.error(f"choose among {', '.join(parts)}")
    for name in ("OMP", "OPENBLAS", "MKL"):  # for R and the child processes
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    with threadpool_limits(options.threads):
        for name in options.parts or ("speed", "scale"):
            parts[name]()
