"""Results of hazard models."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from penel._exceptions import PenelError, check_choice, listing, quiet
from penel._typing import Array
from penel.design._columns import numbers_of
from penel.design._frames import as_series
from penel.design._matrix import NewRows
from penel.design._offsets import Offsets
from penel.design._recipe import label_text
from penel.equations._cox import Cox
from penel.equations._hazards import Hazards
from penel.equations._risk import Spells
from penel.inference._concordance import concordance
from penel.inference._proportional import TRANSFORMS, trend_statistics
from penel.methods._fit import Fit
from penel.report import _plots
from penel.results._prediction import linear_predictor
from penel.results._record import Record
from penel.results._results import Results

if TYPE_CHECKING:
    from penel.models._model import Model

_MOST_TIMES = 1000  # on a default survival curve: finer than any plot
_MOST_IN_A_LABEL = 3  # variables, beyond which a legend covers the curves
_CURVES_AT_ONCE = 100  # each needs the hazard at every event time


@dataclass(frozen=True)
class FollowUp:
    """A hazard model's times at risk, the labels of its strata, and its offsets."""

    spells: Spells
    strata: list[Any]
    offsets: Offsets

    def concordance(self, fit: Fit) -> float:
        """Harrell's C of the fit's linear predictor."""
        products = self.offsets.design.exog[:, fit.kept] * fit.params[fit.kept]
        # A matrix product could round equal rows differently, and so break their tie.
        return concordance(self.spells, products.sum(axis=1) + self.offsets.total())

    def strata_of(self, rows: NewRows, given: Any) -> Array:
        """The stratum of each row; -1 where it is missing."""
        if given is not None and self.strata == [None]:
            raise PenelError("The model has no strata. Leave strata= out.")
        if given is None and rows.are_used:
            return self.spells.strata
        if given is None and len(self.strata) == 1:
            return np.zeros(len(rows.index), dtype=int)
        labels = self._named_strata(rows) if given is None else rows.beside(given, "strata")
        position = {label: k for k, label in enumerate(self.strata)}
        position = {label_text(label): k for label, k in position.items()} | position
        codes = [position.get(label, position.get(label_text(label), -1)) for label in labels]
        unseen = labels[(np.array(codes) < 0) & labels.notna().to_numpy()]
        if len(unseen):
            raise PenelError(
                f"{labels.name!r} has the stratum {listing(unseen.unique())}, which the fit "
                "never saw. Recode or drop those rows."
            )
        return np.array(codes, dtype=int)

    def _named_strata(self, rows: NewRows) -> pd.Series:
        recipe = None if rows.frame is None else self.offsets.design.checked_recipe()
        if recipe and recipe.strata:
            columns, keep = recipe.new_columns(rows.frame, recipe.strata)
            labels = recipe.strata_of(columns, int(keep.sum()))
            return labels.set_axis(np.flatnonzero(keep)).reindex(range(len(keep)))
        if recipe and rows.frame is not None and recipe.named.get("strata") in rows.frame:
            return rows.beside(recipe.named["strata"], "strata")
        raise PenelError("The model is stratified. Pass strata= with one value for each row.")


def _hazards(fit: Fit) -> tuple[Hazards, Array]:
    """The equations, and all their parameters on the engine's scale."""
    equations = fit.task.equations.model
    assert isinstance(equations, Hazards)
    return equations, fit.beta


@quiet
def _cumulative_hazard(fit: Fit, eta: Array, stratum: int) -> tuple[Array, Array]:
    """A stratum's times, and the cumulative hazard there for each linear predictor."""
    equations, beta = _hazards(fit)
    cells, at_means = equations.risk.strata == stratum, fit.task.scaling.centre @ fit.params
    return equations.risk.times[cells], equations.cumulative_hazard(beta, eta - at_means, cells)


def _as_times(times: Any) -> Array:
    return numbers_of(as_series(times if np.ndim(times) else [times], "times"))


class HazardResults(Results):
    """:class:`Results` with the baseline hazard, survival curves and concordance."""

    def __init__(self, model: Model[Any], record: Record, follow_up: FollowUp) -> None:
        super().__init__(model, record)
        self._follow_up = follow_up

    @cached_property
    def concordance(self) -> float:
        """Harrell's C: how often, of two comparable rows, the earlier event has the higher risk."""
        return self._follow_up.concordance(self._fit)

    @property
    def resid(self) -> pd.Series:
        """Martingale residuals."""
        equations, beta = _hazards(self._fit)
        with np.errstate(all="ignore"):
            return pd.Series(equations.martingale_residuals(beta), self._record.design.index)

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard with every covariate at zero: ``time``, ``cumulative_hazard``.

        A stratified model has a ``stratum`` column too.
        """
        parts, strata = [], self._follow_up.strata
        for k, label in enumerate(strata):
            times, hazard = _cumulative_hazard(self._fit, np.zeros(1), k)
            columns = {"stratum": [label] * len(times)} if len(strata) > 1 else {}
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
        new = self._record.design.rows(exog)
        eta = linear_predictor(self._record, new, offset=offset)[1]
        grid = self._event_times() if times is None else _as_times(times)
        codes = self._follow_up.strata_of(new, strata)
        curves = np.full((len(grid), len(eta)), np.nan)
        for k in np.unique(codes[codes >= 0]):
            rows = np.flatnonzero((codes == k) & eta.notna().to_numpy())
            for block in np.array_split(rows, 1 + len(rows) // _CURVES_AT_ONCE):
                jumps, hazard = _cumulative_hazard(self._fit, eta.to_numpy()[block], k)
                rising = np.maximum.accumulate(np.vstack([np.zeros(len(block)), hazard]))
                curves[:, block] = np.exp(-rising[np.searchsorted(jumps, grid, side="right")])
        return pd.DataFrame(curves, pd.Index(grid, name="time"), eta.index)

    def _event_times(self) -> Array:
        spells = self._follow_up.spells
        times = np.unique(spells.stop[spells.event])
        chosen = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES))
        return times[chosen.round().astype(int)]

    def plot_survival(
        self,
        exog: Any,
        ax: Any = None,
        *,
        times: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> Any:
        """Draw :meth:`predict_survival` for these rows, and return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        exog, times, strata, offset
            As for :meth:`predict_survival`.
        """
        curves = self.predict_survival(exog, times, strata=strata, offset=offset)
        frame = self._record.design.rows(exog).frame
        if frame is not None and pd.api.types.is_integer_dtype(frame.index):
            curves.columns = self._described(frame)
        return _plots.curves(curves, ax)

    def _described(self, frame: pd.DataFrame) -> list[str]:
        """Each row by the first few of the model's variables in which the rows differ."""
        design, kept = self._record.design, " ".join(self.selected)
        strata = design.recipe.strata if design.recipe else []
        kept += " ".join(design.recipe.label((code,)) for code in strata if design.recipe)
        differing = [name for name in frame if name in kept and frame[name].nunique() > 1]
        shown = frame[differing[:_MOST_IN_A_LABEL]]
        return [
            ", ".join(
                f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
                for name, value in row.items()
            )
            or f"row {label}"
            for label, row in shown.astype(object).iterrows()
        ]


class CoxResults(HazardResults):
    """:class:`HazardResults` with hazard ratios, and checks that they are constant."""

    @property
    def hazard_ratios(self) -> pd.Series:
        """exp(params)."""
        with np.errstate(over="ignore"):
            return np.exp(self.params)

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """For each event, its covariates less their mean among those at risk; NaN if censored."""
        equations, beta = _hazards(self._fit)
        assert isinstance(equations, Cox)
        design, scale = self._record.design, self._fit.task.scaling.scale
        residuals = np.full(design.exog.shape, np.nan)
        with np.errstate(all="ignore"):
            residuals[equations.events] = equations.schoenfeld_residuals(beta) * scale
        return pd.DataFrame(residuals, design.index, design.names)

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Test that each selected term's effect is constant in time, as R's ``cox.zph`` does.

        This is the score test of Grambsch and Therneau (1994). Its variance is robust if there are
        weights, or subjects with several events.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time along which an effect might change.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all as ``"GLOBAL"``.
        """
        check_choice("transform", transform, TRANSFORMS)
        if not len(self._fit.kept):
            raise PenelError("No term was selected, so there is none to test.")
        owners = np.array(self._record.coefficients.term_names)[self._fit.kept]
        groups = {name: np.flatnonzero(owners == name) for name in self.selected}
        groups["GLOBAL"] = np.arange(len(owners))
        equations = self._fit.task.own_equations(self._fit.kept)
        statistics = quiet(trend_statistics)(equations, transform, list(groups.values()))
        table = pd.DataFrame(
            {"statistic": statistics, "df": list(map(len, groups.values()))}, list(groups)
        )
        return table.assign(pvalue=special.chdtrc(table["df"], table["statistic"]))
