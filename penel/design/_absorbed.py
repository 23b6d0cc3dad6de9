"""Fixed effects, swept out of the data by weighted least squares."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from penel._exceptions import PenelError, listing
from penel._linalg import inverse_root
from penel._typing import Array
from penel.design._columns import codes_of
from penel.design._matrix import NewRows

#: Beside the widest factor, the others' levels go into one dense matrix.
_MOST_OTHER_LEVELS = 4000
#: Beyond this many multiplications, each row takes an equal share of the others' leverage.
_MOST_WORK = 2e10


class FixedEffects:
    """The widest factor is swept out by its means, and the others by solving for their effects."""

    def __init__(self, factors: list[pd.Series], weights: Array) -> None:
        coded = sorted(((*codes_of(f), str(f.name)) for f in factors), key=lambda c: -len(c[1]))
        self.weights, self.names = weights, [name for _, _, name in coded]
        self._levels = [pd.Index(labels) for _, labels, _ in coded]
        self._codes = [codes for codes, _, _ in coded]
        if sum(map(len, self._levels[1:])) > _MOST_OTHER_LEVELS:
            raise PenelError(
                f"Beside {self.names[0]!r}, absorb takes at most {_MOST_OTHER_LEVELS} levels in "
                f"all. Merge levels of {listing(self.names[1:])}."
            )
        self._first, self._others = self._dummies(self._codes)
        self._totals = self._first.T @ weights
        weighted = self._others.multiply(weights[:, None]).tocsr()
        self._means = sparse.diags(1 / self._totals) @ self._first.T @ weighted
        explained = self._means.T @ sparse.diags(self._totals) @ self._means
        raw = (self._others.T @ weighted).toarray()
        cross = raw - explained.toarray()
        nested = cross.diagonal() < 1e-10 * raw.diagonal()
        self._whitener = inverse_root(cross * np.outer(~nested, ~nested))
        #: The number of effects that the data identify.
        self.rank = len(self._totals) + len(self._whitener)

    def _dummies(self, codes: list[Array]) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        rows = np.arange(len(codes[0]))
        first, *others = (
            sparse.csr_matrix((np.ones(len(rows)), (rows, each)), (len(rows), len(levels)))
            for each, levels in zip(codes, self._levels, strict=True)
        )
        return first, sparse.hstack([sparse.csr_matrix((len(rows), 0)), *others], format="csr")

    def fitted(self, values: Array, codes: list[Array] | None = None) -> Array:
        """The effects' fit to ``values`` (n, k), on the rows used or at other levels ``codes``."""
        weighted = values * self.weights[:, None]
        sums = self._first.T @ weighted
        net = self._others.T @ weighted - self._means.T @ sums
        of_others = self._whitener.T @ (self._whitener @ net)
        of_first = sums / self._totals[:, None] - self._means @ of_others
        first, others = (self._first, self._others) if codes is None else self._dummies(codes)
        return first @ of_first + others @ of_others

    def swept(self, values: Array) -> Array:
        """``values`` (n, k) less their fit."""
        centred = values - values.mean(axis=0)  # which keeps their digits
        return centred - self.fitted(centred)

    def leverages(self) -> Array:
        """Each row's hat value in the regression on the dummies alone."""
        rows, leverage = len(self.weights), self.weights / self._totals[self._codes[0]]
        if rows * self._whitener.size > _MOST_WORK:
            return leverage + len(self._whitener) / rows
        for block in np.array_split(np.arange(rows), 1 + rows * len(self._whitener) // 2**22):
            net = self._others[block] - self._means[self._codes[0][block]]
            leverage[block] += self.weights[block] * ((net @ self._whitener.T) ** 2).sum(axis=1)
        return leverage

    def of_rows(self, values: Array, rows: NewRows) -> Array:
        """The effects' fit to ``values`` (n,) at the levels of new rows; NaN if one is missing."""
        codes, missing = [], np.zeros(len(rows.index), dtype=bool)
        for name, levels in zip(self.names, self._levels, strict=True):
            if rows.frame is None or name not in rows.frame:
                raise PenelError(f"The new rows lack the absorbed column {name!r}. Add it.")
            labels = rows.frame[name]
            found, missing = levels.get_indexer(labels), missing | labels.isna().to_numpy()
            unseen = labels[(found < 0) & labels.notna().to_numpy()]
            if len(unseen):
                raise PenelError(
                    f"{name!r} has the level {listing(unseen.unique(), 3)}, whose effect the fit "
                    "never saw. Drop those rows."
                )
            codes.append(np.maximum(found, 0))
        return np.where(missing, np.nan, self.fitted(values[:, None], codes)[:, 0])
