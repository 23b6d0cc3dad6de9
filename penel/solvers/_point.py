"""An objective's value and derivatives at one value of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from penel._typing import Array
from penel.el._dual import Dual
from penel.solvers._curvature import Dense, LazyCurvature

#: Columns -> (the best known block of the Hessian, a positive semi-definite substitute).
Hessian = Callable[[Array], tuple[Array, Array]]


def _empty() -> Array:
    return np.zeros(0)


@dataclass
class Point:
    """An objective's value and derivatives at ``beta``; only the value when that is infinite.

    For EL, ``dual`` is the inner solution, ``multiplier_slope`` the derivative of its multipliers
    in beta, and ``weights`` the weights under which the equations sum to zero. Unless the Hessian
    is ``exact``, the solver refines it with secants. With an ``inexact_dual``, the multipliers are
    short of their maximum.
    """

    beta: Array
    value: float
    grad: Array = field(default_factory=_empty)
    hessian: Hessian = field(default_factory=lambda: Dense(_empty(), _empty()))
    dual: Dual | None = None
    multiplier_slope: Array | None = None
    weights: Array | None = None
    exact: bool = True
    inexact_dual: bool = False

    def exact_multiplier_slope(self) -> Array:
        """The multipliers' slope in full precision, which a large problem computes only now."""
        if isinstance(self.hessian, LazyCurvature):
            return self.hessian.exact.multiplier_slope
        assert self.multiplier_slope is not None
        return self.multiplier_slope

    @property
    def feasible(self) -> bool:
        """Whether the objective is finite here."""
        return bool(self.value < np.inf)
