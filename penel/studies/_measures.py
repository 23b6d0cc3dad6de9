"""A simulated sample with its truth, and the measures that score a fit of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from penel._exceptions import check_choice
from penel._parallel import Workers
from penel._typing import Array
from penel.models._model import Model
from penel.results._record import Plan
from penel.selection._settings import Outcome, Settings
from penel.solvers._unpenalized import fit_root


@dataclass
class Sample:
    """One simulated data set.

    Attributes
    ----------
    model : Model
        The model, built on the data.
    truth : array_like, shape (p,)
        The true coefficients. NaN marks one that is always fitted and never scored.
    second_moment : array_like, shape (p, p), optional
        E[xx'], which weights the model error; by default the identity.
    test_rows : array_like, optional
        Fresh rows of the design, for the prediction error.
    """

    model: Model
    truth: Any
    second_moment: Any = None
    test_rows: Any = None

    def __post_init__(self) -> None:
        self.truth = np.asarray(self.truth, dtype=float)

    @cached_property
    def _full_error(self) -> float:
        method = "likelihood" if "likelihood" in self.model._methods else None
        return _model_error(self, self.model.fit(None, method=method))


def oracle(sample: Sample) -> Any:
    """The classical fit of the true model: a method to give to :class:`Study`."""
    model = sample.model
    plan = Plan(
        Settings(None, "likelihood" if "likelihood" in model._methods else "equations"), "columns"
    )
    terms, equations = model._terms(plan)[0], model._equations(plan.settings)
    columns, beta = (
        np.flatnonzero((sample.truth != 0) | (terms.term_of < 0)),
        np.zeros(len(sample.truth)),
    )
    with np.errstate(all="ignore"):
        found = fit_root(equations.restrict(columns, equations.leads()[columns])).solution
    beta[columns] = found.beta
    support = tuple(int(g) for g in terms.term_of[columns] if g >= 0)
    outcome = Outcome(beta, support, found.converged, found.violation, plan.settings.method)
    return model._wrap(plan, None, outcome, Workers(), [])


@dataclass(frozen=True)
class Measure:
    """``score(sample, result)`` gives a number; ``summary`` says how replicates are combined.

    ``summary`` is ``"mean"``, ``"median"``, ``"sd"``, or ``"mad"`` (scaled to estimate the sd).
    """

    name: str
    score: Callable[[Sample, Any], float]
    summary: str = "mean"

    def __post_init__(self) -> None:
        check_choice("summary", self.summary, ("mean", "median", "sd", "mad"))

    def _combine(self, values: Array) -> tuple[float, float]:
        """The figure and its Monte Carlo error."""
        count = len(values)
        if count < 2:
            return (
                float(values[0]) if count and self.summary in ("mean", "median") else np.nan
            ), np.nan
        if self.summary == "mean":
            return float(values.mean()), float(values.std(ddof=1) / count**0.5)
        if self.summary == "sd":
            return float(values.std(ddof=1)), float(values.std(ddof=1) / (2 * count - 2) ** 0.5)
        if self.summary == "mad":
            values = np.abs(values - np.median(values)) / 0.6745
        low, middle, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / count**0.5)
        return float(middle), float(high - low) / 2


def _errors(sample: Sample, result: Any) -> Array:
    return np.where(np.isnan(sample.truth), 0.0, result._estimate.params - sample.truth)


def _model_error(sample: Sample, result: Any) -> float:
    gap = _errors(sample, result)
    return float(gap @ (gap if sample.second_moment is None else sample.second_moment @ gap))


def _count(true: bool, kept: bool, sample: Sample, result: Any) -> float:
    same = ((sample.truth != 0) == true) & ((result._estimate.params != 0) == kept)
    return float((same & ~np.isnan(sample.truth)).sum())


def _fit_is(kind: str, sample: Sample, result: Any) -> float:
    missed, extra = _count(True, False, sample, result), _count(False, True, sample, result)
    return float(kind == ("under" if missed else "over" if extra else "correct"))


def _coverage(sample: Sample, result: Any) -> float:
    low, high = result.conf_int().to_numpy().T
    truth = sample.truth[: len(low)]
    return float(((low <= truth) & (truth <= high))[np.nan_to_num(truth) != 0].mean())


def rejection(
    name: str, value: float, label: str = "Reject", *, skip_dropped: bool = False, **options: Any
) -> Measure:
    """How often ``el_test`` rejects ``name = value`` at 5%: its size, or its power.

    A dropped coefficient has no test. It counts as rejecting any non-zero value, unless
    ``skip_dropped`` leaves those replicates out. ``options`` go to ``el_test``.
    """

    def score(sample: Sample, result: Any) -> float:
        if result.params[name] == 0:
            return np.nan if skip_dropped else float(value != 0)
        return float(result.el_test(f"{name} = {value!r}", **options).pvalue < 0.05)

    return Measure(label, score)


def estimate(position: int, label: str, summary: str = "mean") -> Measure:
    """One coefficient's estimate."""
    return Measure(label, lambda _, result: result._estimate.params[position], summary)


MEASURES = {
    measure.name: measure
    for measure in (
        Measure("MRME", lambda s, r: 100 * _model_error(s, r) / s._full_error, "median"),
        Measure("ME", _model_error),
        Measure("C", partial(_count, False, False)),
        Measure("IC", partial(_count, True, False)),
        Measure("True", partial(_count, True, True)),
        Measure("False", partial(_count, False, True)),
        Measure("Nonzero", lambda s, r: _count(True, True, s, r) + _count(False, True, s, r)),
        Measure("Under-fit", partial(_fit_is, "under")),
        Measure("Correct-fit", partial(_fit_is, "correct")),
        Measure("Over-fit", partial(_fit_is, "over")),
        Measure("L1", lambda s, r: np.abs(_errors(s, r)).sum()),
        Measure("L2", lambda s, r: float(np.linalg.norm(_errors(s, r)))),
        Measure("PE", lambda s, r: float(np.linalg.norm(s.test_rows @ _errors(s, r)))),
        Measure("Equations", lambda _, r: len(r.selected_equations or ()) or np.nan),
        Measure("Coverage", _coverage),
    )
}
