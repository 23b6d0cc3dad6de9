"""What a fit is asked to do, and what it reports back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from penel._typing import Array, Support
from penel.penalties import Lasso, Penalty

Levels = float | tuple[float, ...] | None


@dataclass(frozen=True)
class Settings:
    """The options of ``fit``, checked and with every default decided."""

    penalty: Penalty | None = None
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
    #: True for the papers' estimate, which rests on every equation.
    all_equations: bool = False
    #: True for a fit saved in format 1, whose ``"auto"`` charged a term for each of its columns.
    price_by_column: bool = False

    @property
    def tuned(self) -> bool:
        """Whether a criterion chooses the penalty level."""
        return self.penalty is not None and not isinstance(self.lam, float)

    @property
    def shrunk(self) -> bool:
        """Whether the estimate keeps its penalty."""
        return self.penalty is not None and not self.relax

    @property
    def equal_tails(self) -> bool:
        """Whether a term's price has the tail probability of one column's."""
        return self.criterion == "auto" and not self.price_by_column


@dataclass(frozen=True)
class Terms:
    """The penalized terms. ``term_of`` is -1 for a parameter that is not penalized.

    A parameter times ``raw_scale`` is the user's coefficient. Each weight is further divided by
    the term's first estimate to the power ``adaptive``.
    """

    names: tuple[str, ...]
    term_of: Array
    weights: Array
    raw_scale: Array
    adaptive: float = 0.0
    #: The parameters of each full set of dummies, which together repeat the constant.
    dummy_sets: tuple[Array, ...] = ()
    #: Under a hierarchy, the terms that each term needs; those of -1 are always needed.
    below: Mapping[int, frozenset[int]] = field(default_factory=dict)

    @property
    def penalized(self) -> Array:
        """Whether each parameter is penalized."""
        return self.term_of >= 0

    def columns(self, support: Support) -> Array:
        """The parameters of these terms together with the unpenalized ones."""
        keep = np.zeros(len(self.names) + 1, dtype=bool)
        keep[[*support, -1]] = True
        return np.flatnonzero(keep[self.term_of])

    def within(self, support: Support) -> Terms:
        """The terms of the parameters ``columns(support)`` alone."""
        renumber = np.full(len(self.names) + 1, -1)
        renumber[list(support)] = np.arange(len(support))
        columns, names = self.columns(support), tuple(self.names[term] for term in support)
        term_of, weights = renumber[self.term_of[columns]], self.weights[list(support)]
        sets = tuple(np.searchsorted(columns, members) for members in self.whole_sets(support))
        return Terms(names, term_of, weights, self.raw_scale[columns], self.adaptive, sets)

    def needed_by(self, support: Support) -> set[int]:
        """The terms that a hierarchy asks of this support."""
        return {low for term in (*support, -1) for low in self.below.get(term, ())}

    def whole_sets(self, support: Support) -> list[Array]:
        """The sets of dummies of which these terms leave none out."""
        kept = (*support, -1)
        return [
            dummies for dummies in self.dummy_sets if np.isin(self.term_of[dummies], kept).all()
        ]


@dataclass(frozen=True)
class Fault:
    """Something the user must hear about, and the parameters or equations concerned."""

    kind: Literal["separation", "perfect", "degenerate", "hull", "untried", "thin"]
    where: tuple[int, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """The chosen model, on the engine's scale.

    ``statistic`` is 2W and ``weights`` the EL weights, where EL was used. ``cycle`` is as in a
    ``Solution``. The last three fields belong to doubly penalized EL.
    """

    beta: Array
    support: Support
    converged: bool
    violation: float
    lam: float | None = None
    score: float | None = None
    on_path: bool = True
    cycle: float = 0.0
    statistic: float | None = None
    weights: Array | None = None
    faults: tuple[Fault, ...] = ()
    nu: float | None = None
    selected_equations: Array | None = None
    bias: Array | None = None
