"""Rows grouped into independent units."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from penel._typing import Array

#: With fewer cells than this, a sparse product costs more to set up than to take.
_FEW_CELLS = 1000


class Clusters:
    """``codes[i]`` is row i's unit, numbered from 0 with none skipped."""

    def __init__(self, codes: Array) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        rows = np.arange(len(codes))
        self._adder = self._starts = None
        if not np.array_equal(codes, rows):
            self._adder = sparse.csr_matrix((np.ones(len(codes)), (codes, rows)))
            if (codes[1:] >= codes[:-1]).all():
                self._starts = np.cumsum(self.sizes) - self.sizes

    def sum(self, values: Array) -> Array:
        """Add up each unit's rows."""
        if self._adder is None:
            return values
        if values.ndim == 1:
            return np.bincount(self.codes, values, len(self.sizes))
        if self._starts is not None and values.size < _FEW_CELLS:
            return np.add.reduceat(values, self._starts, dtype=float)
        return self._adder @ values

    def take(self, units: Array) -> tuple[Array, Clusters]:
        """The rows of these units in their order, and the grouping; a repeat is a new unit."""
        sizes = self.sizes[units]
        first = (np.cumsum(self.sizes) - self.sizes)[units]
        positions = np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
        rows = np.argsort(self.codes, kind="stable")[positions]
        return rows, Clusters(np.repeat(np.arange(len(units)), sizes))
