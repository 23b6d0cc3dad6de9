"""Results of hazard models."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from penel._typing import Array
from penel.equations._risk import Spells
from penel.inference._concordance import concordance
from penel.report import _plots
from penel.report._tables import number
from penel.results._results import Results


class _Hazards(Protocol):
    _spells: Spells
    _strata: list[Any]

    def _cumulative_hazard(
        self, params: Array, eta: Array, stratum: int
    ) -> tuple[Array, Array]: ...

    def _strata_of(self, data: Any, given: Any, rows: int) -> Array: ...


class HazardResults(Results):
    """:class:`Results` with the baseline hazard, survival curves and concordance."""

    @property
    def _hazards(self) -> _Hazards:
        return cast(_Hazards, self.model)

    @cached_property
    def concordance(self) -> float:
        """Harrell's C: how often, of two comparable rows, the earlier event has the higher risk."""
        kept = self._design.exog[:, self._shown] * self._estimate.params[self._shown]
        offset = self.model._offset(None, self.nobs, {})
        return concordance(self._hazards._spells, kept.sum(axis=1) + offset)

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard with every covariate at zero: ``time``, ``cumulative_hazard``.

        A stratified model has a ``stratum`` column too.
        """
        parts = []
        for k, label in enumerate(self._hazards._strata):
            with np.errstate(all="ignore"):
                times, hazard = self._hazards._cumulative_hazard(
                    self._estimate.params, np.zeros(1), k
                )
            columns = {"stratum": [label] * len(times)} if len(self._hazards._strata) > 1 else {}
            parts.append(pd.DataFrame(columns | {"time": times, "cumulative_hazard": hazard[:, 0]}))
        return pd.concat([part for part in parts if len(part)], ignore_index=True)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Survival probabilities, with one row for each time and one column for each new row.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            Covariates, held fixed over time. By default, the rows used.
        times : array_like, optional
            By default the event times, thinned evenly to at most 1,000.
        strata : array_like, optional
            Each row's stratum, for a stratified model built from arrays.
        offset : array_like, optional
            As for :meth:`predict`.
        """
        model, eta = self._hazards, self._linear_predictor(exog, offset=offset)[1]
        if times is None:
            times = np.unique(model._spells.stop[model._spells.event])
            times = times[np.linspace(0, len(times) - 1, min(len(times), 1000)).round().astype(int)]
        grid, codes = (
            np.atleast_1d(np.asarray(times, float)),
            model._strata_of(exog, strata, len(eta)),
        )
        curves = np.full((len(grid), len(eta)), np.nan)
        for k in np.unique(codes[codes >= 0]):
            rows = np.flatnonzero((codes == k) & eta.notna().to_numpy())
            for block in np.array_split(rows, 1 + len(rows) // 100):
                with np.errstate(all="ignore"):
                    jumps, hazard = model._cumulative_hazard(
                        self._estimate.params, eta.to_numpy()[block], k
                    )
                rising = np.maximum.accumulate(np.vstack([np.zeros(len(block)), hazard]))
                curves[:, block] = np.exp(-rising[np.searchsorted(jumps, grid, side="right")])
        return pd.DataFrame(curves, pd.Index(grid, name="time"), eta.index)

    def plot_survival(self, exog: Any, ax: Any = None, **options: Any) -> Any:
        """Draw :meth:`predict_survival` for these rows, and return the figure."""
        return _plots.curves(self.predict_survival(exog, **options), ax)


class CoxResults(HazardResults):
    """:class:`HazardResults` with hazard ratios."""

    @property
    def hazard_ratios(self) -> pd.Series:
        """exp(params)."""
        with np.errstate(over="ignore"):
            return np.exp(self.params)

    def _interval_columns(self, alpha: float) -> dict[str, list[str]]:
        with np.errstate(over="ignore"):
            low, high = np.exp(self.conf_int(alpha).to_numpy().T)
        return {
            "HR": [number(value) for value in self.hazard_ratios],
            f"HR [{alpha / 2:g}": [number(value) for value in low],
            f"{1 - alpha / 2:g}]": [number(value) for value in high],
        }
