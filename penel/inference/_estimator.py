"""The equations that an estimate solves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from penel._linalg import solve
from penel._typing import Array
from penel.equations._base import Equations
from penel.solvers._layout import Layout
from penel.solvers._newton import Solution
from penel.solvers._roots import find_penalized_root, find_root
from penel.solvers._unpenalized import fit_root


class Shrinkage(NamedTuple):
    """The penalty on a shrunk estimate; ``divisors`` divide the equations it is set against."""

    layout: Layout
    lam: float
    divisors: Array


@dataclass(frozen=True)
class Estimator(ABC):
    """``beta`` solves ``equations``; both are cut down to the selected parameters."""

    equations: Equations
    beta: Array
    shrinkage: Shrinkage | None = None

    def penalty_curvature(self) -> Array:
        """The Hessian of the penalty's local quadratic approximation; zero if nothing is shrunk."""
        if self.shrinkage is None:
            return np.zeros((len(self.beta), len(self.beta)))
        return self.shrinkage.layout.curvature(self.beta, self.shrinkage.lam)

    def _centred(self, influence: Array) -> Array:
        """A shrunk estimate leaves the equations off centre."""
        if self.shrinkage is None:
            return influence
        return influence - self.equations.freq @ influence / self.equations.nobs

    @abstractmethod
    def solve(self, equations: Equations) -> Solution:
        """The same estimator on other data."""

    @abstractmethod
    def moves(self, *, leverage: bool) -> Array:
        """How far the estimate moves when each unit is left out, shape (units, p).

        To first order these are the terms of the sandwich, and with ``leverage`` of the jackknife.
        """

    def moves_in_blocks(self, *, leverage: bool) -> Iterator[tuple[Array, Array]]:
        """The moves and the frequencies, for some of the units at a time."""
        yield self.moves(leverage=leverage), self.equations.freq


class RootEstimator(Estimator):
    """The root of one equation for each parameter."""

    def solve(self, equations: Equations, target: Array | None = None) -> Solution:
        """The same estimator on other data, or with U shifted by ``target``."""
        if self.shrinkage is not None:
            layout, lam, divisors = self.shrinkage
            shift = 0.0 if target is None else target
            return find_penalized_root(equations, self.beta, layout, lam, divisors, shift)
        if target is None:
            return fit_root(equations).solution
        return find_root(equations, self.beta, target)

    def _pull(self, equations: Equations) -> Array:
        """What turns a change in U into a change in the estimate."""
        bread = equations.bread(self.beta)
        if self.shrinkage is not None:
            bread = bread + self.shrinkage.divisors[:, None] * self.penalty_curvature()
        return solve(bread, np.eye(len(self.beta)))

    def moves(self, *, leverage: bool) -> Array:
        equations, beta = self.equations, self.beta
        if not equations.traits.smooth:
            equations = equations.differentiable(beta)
        pull = self._pull(equations)
        influence = self._centred(equations.values(beta) @ pull.T)
        return self.equations.leave_one_out(beta, pull, influence) if leverage else influence

    def moves_in_blocks(self, *, leverage: bool) -> Iterator[tuple[Array, Array]]:
        blocks, beta = self.equations.blocks(), self.beta
        if len(blocks) == 1 or self.shrinkage is not None:
            yield from super().moves_in_blocks(leverage=leverage)
            return
        pull = self._pull(self.equations)
        for part in map(self.equations.take, blocks):
            influence = part.values(beta) @ pull.T
            yield part.leave_one_out(beta, pull, influence) if leverage else influence, part.freq
