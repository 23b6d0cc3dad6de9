"""What a result is made of: a fit, what was asked, the model's labels, and what must be said."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penel._exceptions import PenelWarning, warn
from penel._typing import Array
from penel.design._absorbed import FixedEffects
from penel.design._matrix import Design
from penel.design._offsets import Offsets
from penel.methods._base import Method
from penel.methods._fit import Fit
from penel.methods._full_model import unpenalized_fit
from penel.selection._settings import Settings


@dataclass(frozen=True)
class Plan:
    """Everything that ``fit`` was asked. ``search`` names a subset search used in its place.

    Another method may stand in for one that the user did not name.
    """

    method: Method
    settings: Settings = field(default_factory=Settings)
    select: str = "terms"
    unpenalized: tuple[str, ...] = ()
    penalty_weights: Any = None
    cov_type: str | None = None
    n_boot: int = 500
    search: str | None = None
    hierarchy: bool = False
    may_switch: bool = False


@dataclass(frozen=True)
class Response:
    """A regression's response, and the link for each scale on which it can be predicted."""

    values: Array
    offsets: Offsets
    links: Mapping[str, Any]
    #: How much each row counts in an average over the rows.
    shares: Array
    effects: FixedEffects | None = None


@dataclass(frozen=True)
class Labels:
    """What results know of their model. ``kind(**arguments)`` rebuilds it."""

    title: str
    kind: str
    arguments: Mapping[str, Any]
    design: Design
    intercept: int | None
    response_name: str
    response: Response | None
    #: The number of rows, or the sum of their frequency weights.
    row_count: float
    #: The independent units: rows, clusters or subjects.
    units: pd.Index
    #: The model's own lines in a summary's header.
    facts: Callable[[Fit], list[tuple[str, str]]]
    statistics: Callable[[Record], dict[str, Any]]
    equation_names: Callable[[Fit], list[str]]


class Remark(NamedTuple):
    """A line under the summary: a warning if it has a category, otherwise a note."""

    text: str
    category: type[PenelWarning] | None = None


def announce(remarks: tuple[Remark, ...]) -> None:
    """Issue the warnings among some remarks."""
    for text, category in remarks:
        if category is not None:
            warn(text, category)


class Uncertainty(NamedTuple):
    """The covariance of the kept parameters on the user's scale, and what computing it showed.

    Wald statistics are referred to t on ``df`` degrees of freedom, which are usually infinite.
    """

    cov: Array
    df: float = np.inf
    remarks: tuple[Remark, ...] = ()
    column_df: Array | None = None

    def of_first(self, size: int) -> Uncertainty:
        """The part that belongs to the first parameters."""
        return Uncertainty(self.cov[:size, :size], self.df)


class Truncation(NamedTuple):
    """For each kept term, the evidence that it needed as a share of the evidence that it has.

    ``df`` goes with each kept parameter's selective interval.
    """

    shares: Array
    df: Array


@dataclass(frozen=True)
class Record:
    """A fit with its labels. ``uncertainty`` and ``truncation`` may be left until needed."""

    labels: Labels
    plan: Plan
    fit: Fit
    remarks: tuple[Remark, ...]
    uncertainty: Uncertainty | None = None
    truncation: Truncation | None = None

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.labels.design

    @property
    def n_estimated(self) -> int:
        """The non-zero coefficients, and any fixed effects."""
        effects = self.labels.response and self.labels.response.effects
        return len(self.shown) + (effects.rank if effects else 0)

    @property
    def cov_type(self) -> str:
        """The covariance asked for, or else the one that suits the fit."""
        return self.plan.cov_type or self.fit.method.default_cov_type(self.fit.task)

    @property
    def coefficients(self) -> Array:
        """The design's coefficients, without any nuisance parameters."""
        return self.fit.params[: len(self.design.names)]

    @cached_property
    def shown(self) -> Array:
        """The kept parameters that are coefficients of the design; they come first."""
        return self.fit.kept[self.fit.kept < len(self.design.names)]

    @cached_property
    def full_fit(self) -> Fit | None:
        """The unpenalized EL fit of every term, if there is one."""
        return unpenalized_fit(self.fit)

    def labelled(self, values: Array) -> pd.Series:
        """The design's part of one value for each parameter."""
        names = self.design.names
        return pd.Series(np.array(values[: len(names)]), names)


@dataclass(frozen=True)
class AverageRecord:
    """An average with its labels. ``owners`` names each coefficient's key in ``inclusion``."""

    labels: Labels
    coefficients: Array
    errors: Array
    owners: list[str]
    inclusion: dict[str, float]
    converged: bool
    remarks: tuple[Remark, ...]

    @property
    def shown(self) -> Array:
        """The coefficients that are not zero."""
        return np.flatnonzero(self.coefficients)
