"""Some columns of a very large matrix, read from it in place of a copy."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from penel._linalg import embed
from penel._typing import Array

#: From this many cells, which take 128 MB, a second copy of a design is worth avoiding.
MANY_CELLS = 16_000_000
#: A copy is quicker to read. It is made if, with the fit's own vectors of one value for each row,
#: it stays within this share of the matrix.
_SPARE_SHARE, _VECTORS_IN_A_FIT = 1 / 2, 10


def is_very_large(matrix: Array) -> bool:
    """Whether a copy of this matrix is worth avoiding."""
    return matrix.size >= MANY_CELLS


def view_of_columns(matrix: Array, columns: Array) -> Array | None:
    """A stand-in for ``matrix[:, columns]``, or None where a copy serves better."""
    if not (isinstance(matrix, np.ndarray) and is_very_large(matrix)):
        return None
    width = matrix.shape[1]
    if len(columns) == width or len(columns) + _VECTORS_IN_A_FIT <= _SPARE_SHARE * width:
        return None
    return cast(Array, _ColumnView(matrix, columns))


class _ColumnView(NDArrayOperatorsMixin):
    """Rows, single columns and products with a vector come from the matrix.

    Any other use makes the copy after all, so this can go wherever the array could.
    """

    def __init__(self, matrix: Array, columns: Array) -> None:
        self._matrix, self._columns = matrix, columns
        self._copy: Array | None = None
        self.shape = len(matrix), len(columns)

    def __len__(self) -> int:
        return len(self._matrix)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self._matrix[key].take(self._columns, axis=-1)
        if len(key) == 2 and isinstance(key[1], (int, np.integer)):
            return self._matrix[key[0], self._columns[key[1]]]
        return np.asarray(self)[key]

    def dot(self, vector: Array, out: Array | None = None) -> Array:
        """The product with one value for each column."""
        return self._matrix.dot(embed(vector, self._columns, self._matrix.shape[1]), out=out)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and not options:
            left, right = inputs
            if left is self and len(np.shape(right)) == 1:
                return self.dot(right)
            if right is self and len(np.shape(left)) == 1:
                return (left @ self._matrix)[self._columns]
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._copy is None:
            self._copy = self._matrix.take(self._columns, axis=1)
        return self._copy.astype(dtype or float, copy=bool(copy))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle and NumPy ask for their hooks
            raise AttributeError(name)
        return getattr(np.asarray(self), name)
