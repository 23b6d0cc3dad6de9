"""Run the cells of a table on every core, keeping each on disk so that a run can be resumed."""

from __future__ import annotations

import hashlib
import json
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

import penel

#: One replicate's measures from its random stream.
Cell = Callable[[np.random.Generator], list[float]]


@dataclass(frozen=True)
class Runner:
    """``reps`` replicates of the cells whose names hold any of ``only``, kept in ``folder``."""

    reps: int
    folder: Path | None = None
    only: tuple[str, ...] = ()
    jobs: int = -1

    def wants(self, name: str) -> bool:
        """Whether the cell of this name is to be run."""
        return not self.only or any(part in name for part in self.only)

    def run(self, cells: Mapping[str, Cell]) -> Iterator[tuple[str, np.ndarray]]:
        """Each cell's name and its measures (replicates, measures), less any refused replicate."""
        names = [name for name in cells if self.wants(name)]
        calls = (joblib.delayed(self._measures)(name, cells[name]) for name in names)
        yield from zip(names, joblib.Parallel(self.jobs, return_as="generator")(calls), strict=True)

    def _measures(self, name: str, cell: Cell) -> np.ndarray:
        """A refused replicate is kept as None, so that a longer run goes on from a shorter one."""
        path = (
            self.folder and self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"
        )
        found = json.loads(path.read_text("utf-8")) if path and path.exists() else []
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore", penel.PenelWarning)
            for replicate in range(len(found), self.reps):
                rng = np.random.default_rng([zlib.crc32(name.encode()), replicate])
                try:
                    found.append([float(measure) for measure in cell(rng)])
                except penel.PenelError:
                    found.append(None)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_text(json.dumps(found), "utf-8")
            path.with_suffix(".part").replace(path)
        return np.array([measures for measures in found[: self.reps] if measures is not None])


def heading(*columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}", flush=True)


def row(name: str, *cells: str) -> None:
    """Print one of its rows."""
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def mean_and_error(values: np.ndarray) -> str:
    """A mean with its Monte Carlo error."""
    return f"{values.mean():.2f} ({values.std() / len(values) ** 0.5:.2f})"


def ratio_and_error(counts: np.ndarray, totals: np.ndarray) -> str:
    """The same for a ratio of sums over the replicates."""
    ratio = counts.sum() / totals.sum()
    return f"{ratio:.3f} ({np.linalg.norm(counts - ratio * totals) / totals.sum():.3f})"
