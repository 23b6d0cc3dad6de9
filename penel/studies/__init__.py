"""The papers' simulations, and a runner for your own: ``python -m penel.studies --list``."""

from __future__ import annotations

import os as _os

from penel import _exceptions, _parallel
from penel.studies import (
    _chang,
    _checks,
    _johnson,
    _nadarajah,
    _runner,
    _selective,
    _shi,
    _wang_xiang,
)
from penel.studies._measures import Measure, Sample, oracle, rejection
from penel.studies._runner import Study
from penel.studies._tabulate import StudyResult

__all__ = [
    "Measure",
    "Sample",
    "Study",
    "StudyResult",
    "get",
    "names",
    "oracle",
    "rejection",
    "run",
]

_STUDIES = {
    study.name: study
    for module in (_nadarajah, _wang_xiang, _chang, _johnson, _shi, _checks, _selective)
    for study in module.STUDIES
}


def names() -> list[str]:
    """The names of the built-in simulations."""
    return list(_STUDIES)


def get(name: str) -> Study:
    """A built-in simulation; its ``designs`` are the seeded generators.

    Parameters
    ----------
    name : str
    """
    if name not in _STUDIES:
        raise _exceptions.PenelError(
            f"There is no study {name!r}.{_exceptions.suggestion(name, _STUDIES)} The studies are "
            f"{_exceptions.listing(_STUDIES, 100)}."
        )
    return _STUDIES[name]


def run(
    study: Study | str,
    reps: int = 100,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    output: str | _os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Run a simulation. The figures depend on ``seed`` and ``reps``, not on the workers.

    Parameters
    ----------
    study : Study or str
    reps : int
        Replicates of each design.
    seed : int
    n_jobs, progress
        As for ``fit``.
    output : str or path, optional
        A JSON Lines file of the replicates. A later run reads it and adds only what it lacks.

    Returns
    -------
    StudyResult
    """
    chosen = study if isinstance(study, Study) else get(study)
    return _runner.run_study(chosen, reps, seed, _parallel.Workers(n_jobs, progress), output)
