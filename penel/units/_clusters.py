"""Independent clusters of dependent rows."""

from __future__ import annotations

import numpy as np

from penel import _limits
from penel._typing import Array
from penel.units._base import Sample, Units
from penel.units._effects import FixedEffects
from penel.units._grouping import Grouping
from penel.units._leverage import with_leverage


class Clusters(Units):
    """Each group of rows is a unit."""

    def __init__(self, grouping: Grouping, effects: FixedEffects | None = None) -> None:
        super().__init__(np.ones(len(grouping)), effects)
        self.grouping = grouping

    @property
    def clustered(self) -> bool:
        return len(self.grouping) < len(self.grouping.codes)

    def sum(self, values: Array) -> Array:
        return self.grouping.sum(values)

    def spread(self, values: Array) -> Array:
        return values[self.grouping.codes]

    def take(self, units: Array) -> Sample:
        rows, draws = self.grouping.take(units)
        effects = self.effects and self.effects.take(rows, self.grouping, draws)
        return Sample(rows, Clusters(draws, effects))

    def leave_one_out(self, influence: Array, left: Array, right: Array) -> Array:
        p, values = influence.shape[1], np.empty(influence.shape)
        for clusters, rows in self.grouping.by_size(_limits.TEMPORARY_CELLS // max(p * p, 1)):
            leverage = left[rows].transpose(0, 2, 1) @ right[rows]
            values[clusters] = with_leverage(influence[clusters], leverage)
        return values
