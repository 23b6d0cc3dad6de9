"""What a result is made of: the request, the estimate, and what it needs of a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from penel._typing import Array
from penel.design._matrix import Design
from penel.design._scaling import Scaling
from penel.equations._base import Equations
from penel.selection._settings import Settings, Terms


@dataclass(frozen=True)
class Plan:
    """Everything that ``fit`` was asked. ``search`` names a subset search used in its place."""

    settings: Settings
    select: str = "terms"
    unpenalized: tuple[str, ...] = ()
    penalty_weights: Any = None
    cov_type: str = "sandwich"
    n_boot: int = 500
    search: str | None = None


@dataclass
class Estimate:
    """A fit on the user's scale. Any nuisance parameters follow the design's coefficients.

    ``kept`` lists the parameters in the selected model, and ``cov`` (once known) covers those.
    """

    params: Array
    kept: Array
    converged: bool
    violation: float
    method: str
    lam: float | None = None
    nu: float | None = None
    score: float | None = None
    statistic: float | None = None
    weights: Array | None = None
    equations: Array | None = None
    bias: Array | None = None
    cov: Array | None = None
    ranking: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Fittable(Protocol):
    """What results ask of any model."""

    _title: str
    _design: Design
    _intercept: int | None
    _scaling: Scaling
    _arguments: dict[str, Any]

    @property
    def endog_names(self) -> str:
        """The response's name."""

    def _equations(self, settings: Settings) -> Equations: ...

    def _equation_names(self, settings: Settings) -> list[str]: ...

    def _terms(self, plan: Plan) -> tuple[Terms, list[str]]: ...

    def _unit_index(self) -> pd.Index: ...

    def _facts(self, result: Any) -> list[tuple[str, str]]: ...

    def _offset(self, data: Any, rows: int, given: dict[str, Any]) -> Array: ...

    def _transform(self, eta: Array, which: str) -> tuple[Array, Array]: ...

    def _residuals(self, result: Any) -> Array: ...

    def _noise_variance(self, result: Any) -> float | None: ...
