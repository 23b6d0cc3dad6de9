"""The independent units behind a model's rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from penel._linalg import gram
from penel._typing import Array
from penel.units._effects import FixedEffects

#: A unit whose leverage is this near one alone determines some direction, in which it then has
#: no residual and so no influence that could be measured.
LEAST_REMAINDER = 1e-4


class Sample(NamedTuple):
    """Some rows, which may repeat, and the units that they form."""

    rows: Array
    units: Units


class Units(ABC):
    """What is independent, and what follows for leverage, resampling and degrees of freedom.

    A kind of dependence is a linear map from rows to units, each with a frequency ``freq``.
    Fixed ``effects`` that were swept out of the rows go with any kind.
    """

    #: True when each unit is one row, in the rows' order.
    rowwise = False

    def __init__(self, freq: Array, effects: FixedEffects | None) -> None:
        self.freq, self.effects = freq, effects

    @abstractmethod
    def sum(self, values: Array) -> Array:
        """From a value for each row to one for each unit."""

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """From a value for each unit to one for each row: the transpose of :meth:`sum`."""

    @abstractmethod
    def take(self, units: Array) -> Sample:
        """These units, which may repeat."""

    @abstractmethod
    def leave_one_out(self, influence: Array, left: Array, right: Array) -> Array:
        """Each unit's jackknife influence value, from its first-order one (units, p).

        Row i's leverage on the estimate is the matrix ``outer(left[i], right[i])``.
        """

    @property
    def count(self) -> float:
        """The number of independent observations."""
        return float(self.freq.sum())

    @property
    def clustered(self) -> bool:
        """Whether some rows depend on others, so that a model of independent rows is wrong."""
        return not self.rowwise

    @property
    def n_absorbed(self) -> int:
        """The number of fixed effects that were swept out of the rows."""
        return 0 if self.effects is None else self.effects.rank

    @property
    def residual_shares(self) -> Array | float:
        """The share of each unit's variance that the fixed effects leave."""
        return 1.0

    def residual_df(self, fitted: float) -> float:
        """The units left after the fixed effects and ``fitted`` other parameters."""
        return float(np.sum(self.freq * self.residual_shares)) - fitted

    def meat(self, values: Array) -> Array:
        """The variance of a sum over the units, from its terms (units, r)."""
        return gram(values, values, self.freq)

    def at_full_variance(self, values: Array) -> Array:
        """The units' equations (units, r), scaled up by the variance that fixed effects took."""
        if self.effects is None or not self.rowwise:
            return values
        return values / np.sqrt(np.maximum(self.residual_shares, LEAST_REMAINDER)).reshape(-1, 1)

    def resample(self, rng: np.random.Generator) -> Sample:
        """A bootstrap sample."""
        return self.take(rng.integers(len(self.freq), size=len(self.freq)))

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """Each unit's fold for cross-validation, from zero."""
        return rng.permutation(len(self.freq)) % count
