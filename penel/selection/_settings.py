"""What a fit is asked to do, and what it reports back."""

from __future__ import annotations

from dataclasses import dataclass, field

from penel._typing import Array, Support
from penel.penalties import Lasso, Penalty

Levels = float | tuple[float, ...] | None


@dataclass(frozen=True)
class Settings:
    """The options of ``fit``, checked and with every default decided."""

    penalty: Penalty | None
    method: str
    lam: Levels = None
    nu: Levels = None
    criterion: str = "auto"
    relax: bool = True
    standardize: bool = True
    adjusted: bool = False
    one_step: bool = False
    curvature: str = "observed"
    nu_penalty: Penalty = field(default_factory=Lasso)
    bias_correction: bool = True
    folds: int = 10
    seed: int = 0

    @property
    def tuned(self) -> bool:
        """Whether a criterion chooses the penalty level."""
        return self.penalty is not None and not isinstance(self.lam, float)


@dataclass(frozen=True)
class Terms:
    """The penalized terms. ``term_of`` is -1 for a parameter that is not penalized.

    A parameter times ``raw_scale`` is the user's coefficient. Each weight is further divided by
    the term's first estimate to the power ``adaptive``.
    """

    term_of: Array
    weights: Array
    raw_scale: Array
    adaptive: float = 0.0


@dataclass(frozen=True)
class Fault:
    """Something the user must hear about, and the parameters or equations concerned."""

    kind: str
    where: tuple[int, ...] = ()


@dataclass
class Outcome:
    """The chosen model. ``statistic`` is 2W and ``weights`` the EL weights, where EL was used."""

    beta: Array
    support: Support
    converged: bool
    violation: float
    method: str
    lam: float | None = None
    score: float | None = None
    on_path: bool = True
    cycle: float = 0.0
    statistic: float | None = None
    weights: Array | None = None
    faults: list[Fault] = field(default_factory=list)
    nu: float | None = None
    equations: Array | None = None
    bias: Array | None = None
    covariance: Array | None = None
