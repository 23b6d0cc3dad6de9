"""A design that is too large to hold twice, kept only as the engine's scaled columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from penel import _limits
from penel._scaling import Scaling
from penel._typing import Array
from penel.design._standardise import standardise


@dataclass(frozen=True)
class Compact:
    """It gives back the ``whole`` numbers' columns exactly, and the others to rounding error."""

    scaled: Array
    scaling: Scaling
    whole: Array

    @classmethod
    def overwriting(cls, exog: Array, names: list[str], intercept: int | None) -> Compact:
        """Scale the columns where they lie."""
        whole = np.arange(exog.shape[1])
        for first in range(0, len(exog), _limits.BLOCK_ROWS):
            block = exog[first : first + _limits.BLOCK_ROWS, whole]
            whole = whole[(block == np.rint(block)).all(axis=0)]
        return cls(*standardise(exog, names, intercept, overwrite=True), whole)

    def columns(self, which: Array) -> Array:
        """These columns in the user's units."""
        matrix = self.scaled.take(which, axis=1)
        matrix *= self.scaling.scale[which]
        matrix += self.scaling.centre[which]
        return np.rint(matrix, out=matrix, where=np.isin(which, self.whole))
