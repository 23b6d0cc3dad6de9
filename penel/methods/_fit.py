"""What the engine is given, and the one value that it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from penel._parallel import Workers
from penel._scaling import Scaling
from penel._typing import Array, Support
from penel.equations._base import Equations
from penel.inference._estimator import Estimator, RootEstimator, Shrinkage
from penel.inference._overidentified import ELEstimator
from penel.inference._profile import Surface
from penel.selection._problem import Problem
from penel.selection._settings import Fault, Settings, Terms

if TYPE_CHECKING:
    from penel.methods._base import Method


class Variant(NamedTuple):
    """Which equations a model is asked for: with GEE's bases ``stacked``, and on which draws."""

    stacked: bool = False
    seed: int = 0
    workers: Workers = Workers()
    #: Whether the method can use more equations than parameters.
    spare: bool = True


class Posed(NamedTuple):
    """A problem and its method, which is a stand-in where the one asked for is not defined."""

    method: Method
    problem: Problem


class Ranked(NamedTuple):
    """One model of a subset search."""

    terms: tuple[str, ...]
    df: int
    score: float


@dataclass(frozen=True)
class _Value:
    """A pickle holds the fields alone; what follows from them is computed again on first use."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Task(_Value):
    """A model's equations and terms, and how to fit them.

    The equations are built on first use, so a loaded fit shows its numbers without them.
    """

    source: Callable[[Variant], Equations]
    terms: Terms
    scaling: Scaling
    method: Method
    settings: Settings
    workers: Workers

    @cached_property
    def equations(self) -> Equations:
        """The equations that the method selects on."""
        stacked = self.method.uses_spare_equations and self.settings.all_equations
        return self.source(
            Variant(stacked, self.settings.seed, self.workers, self.method.uses_spare_equations)
        )

    @cached_property
    def stack(self) -> Equations:
        """Every equation that the model implies, which for GEE is more than it is fitted on."""
        return self.source(Variant(True, self.settings.seed, self.workers))

    def own_equations(self, columns: Array) -> Equations:
        """The equations of the model with these parameters, the others being zero."""
        return self.equations.restrict(columns, self.method.refit_rows(self.equations, columns))

    @cached_property
    def posed(self) -> Posed:
        """The problem that the searches work on."""
        return self.method.pose(self.equations, self.terms, self.settings)


@dataclass(frozen=True, kw_only=True)
class Fit(_Value):
    """The answer to a task, by the ``method`` that was used.

    ``params`` and ``bias`` are on the user's scale, with any nuisance parameters after the
    design's coefficients. ``kept`` lists the parameters in the selected model. The other fields
    are those of an ``Outcome``, and the models that a subset search ranked or could not rank.
    """

    task: Task
    method: Method
    params: Array
    kept: Array
    converged: bool
    violation: float
    lam: float | None = None
    nu: float | None = None
    score: float | None = None
    statistic: float | None = None
    weights: Array | None = None
    selected_equations: Array | None = None
    bias: Array | None = None
    on_path: bool = True
    cycle: float = 0.0
    faults: tuple[Fault, ...] = ()
    ranking: tuple[Ranked, ...] | None = None
    unranked: int = 0

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def settings(self) -> Settings:
        """The options of the task."""
        return self.task.settings

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self.task.posed.problem

    @property
    def keeps_all(self) -> bool:
        """Whether no term was dropped."""
        return len(self.kept) == len(self.params)

    @property
    def support(self) -> Support:
        """The penalized terms that were kept."""
        terms = self.task.terms.term_of[self.kept]
        return tuple(np.unique(terms[terms >= 0]).tolist())

    @cached_property
    def scaling(self) -> Scaling:
        """The scaling of the kept parameters."""
        return self.task.scaling.subset(self.kept)

    @property
    def beta(self) -> Array:
        """The kept parameters on the engine's scale."""
        return self.task.scaling.internal(self.params)[self.kept]

    @property
    def shrinkage(self) -> Shrinkage | None:
        """The penalty that the estimate still bears, if any."""
        if not self.lam or self.settings.relax:
            return None
        layout = self.problem.layout.within(self.support)
        return Shrinkage(layout, self.lam, self.problem.divisors()[self.kept])

    @property
    def is_refit(self) -> bool:
        """Whether the estimate is the ordinary fit of a model with just the kept terms."""
        return self.method.refits(self.task, self.keeps_all)

    @cached_property
    def own_equations(self) -> Equations:
        """One equation for each kept parameter, with any plug-in nuisance where it was fitted."""
        if self.is_refit:
            return self.task.own_equations(self.kept).anchored(self.beta)
        return self.method.own_equations(self)

    @cached_property
    def estimator(self) -> Estimator:
        """The equations that the estimate solves."""
        if self.is_refit and self.own_equations.n_equations > len(self.kept):
            return ELEstimator(self.own_equations, self.beta, None, self.settings.adjusted)
        if self.is_refit:
            return RootEstimator(self.own_equations, self.beta)
        return self.method.estimator(self)

    @cached_property
    def own_surface(self) -> Surface:
        """W on the kept terms' equations."""
        if self.is_refit:
            return Surface(self.own_equations, self.beta, self.settings.adjusted)
        return self.method.own_surface(self)

    @cached_property
    def full_surface(self) -> Surface:
        """W on every equation, the dropped terms' included."""
        return self.method.full_surface(self)
