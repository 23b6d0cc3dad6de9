"""Results of instrumental variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from penel.methods._fit import Fit
from penel.results._record import Record
from penel.results._results import Results

if TYPE_CHECKING:
    from penel.models._model import Model


class IVResults(Results):
    """:class:`Results` with the strength of the first stage."""

    def __init__(
        self, model: Model[Any], record: Record, first_stage: Callable[[Fit], pd.DataFrame]
    ) -> None:
        super().__init__(model, record)
        self._first_stage = first_stage

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous column, the instruments' ``F``, ``robust F`` and ``partial R2``.

        They are given the kept controls and the other endogenous columns (Sanderson and Windmeijer
        2016). The robust F is HC1, on the clusters if there are any.
        """
        return self._first_stage(self._fit)
