"""Cox, additive hazards and accelerated failure time models."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_choice, listing
from penel._parallel import Workers
from penel._typing import Array
from penel.design._columns import as_series, codes_of, numbers_of, status_of
from penel.design._formula import strata_of
from penel.design._matrix import as_frame, constant_column, prepare
from penel.design._scaling import check_rank
from penel.equations._additive import AdditiveHazards
from penel.equations._buckley_james import BuckleyJames
from penel.equations._clusters import Clusters
from penel.equations._cox import Cox
from penel.equations._risk import Spells
from penel.models._families import check_sign, offsets_of
from penel.models._model import Model
from penel.models._outcomes import Alert
from penel.results._record import Plan
from penel.results._survival import CoxResults, HazardResults
from penel.selection._problems import Problem
from penel.selection._settings import Fault, Outcome, Settings


def _events(columns: dict[str, pd.Series]) -> Array:
    if "status" in columns:
        return status_of(columns["status"])
    return np.ones(len(columns["time"]), dtype=bool)


class _HazardModel(Model):
    """Times at risk, strata and subjects."""

    _results: ClassVar[type[HazardResults]] = HazardResults

    def _adopt_times(self, exog: Any, missing: str, options: dict[str, Any], **given: Any) -> None:
        design, columns = prepare(exog, missing, **given)
        self._response, rows = str(columns["time"].name), len(design.index)
        self.endog = check_sign(columns["time"], "time", zero=True)
        start = np.full(rows, -np.inf)
        if "entry" in columns:
            start = check_sign(columns["entry"], "start time", zero=True)
            if (self.endog <= start).any():
                raise PenelError(
                    f"{(self.endog <= start).sum()} row(s) have stop <= start ({self._response!r} "
                    f"and {columns['entry'].name!r}). Each must end after it starts; drop them."
                )
        strata, self._strata = np.zeros(rows, dtype=np.int64), [None]
        if "strata" in columns:
            strata, self._strata = codes_of(columns["strata"])
        self._spells = Spells(start, self.endog, _events(columns), strata)
        subjects, self._subjects = np.arange(rows), design.index
        if "groups" in columns:
            subjects, labels = codes_of(columns["groups"])
            self._subjects = pd.Index(labels, name=columns["groups"].name)
        self._clusters = Clusters(subjects)
        arguments = {"endog": columns.pop("time"), "exog": design} | columns | options
        self._adopt(design, arguments, shift_free=True)
        self._offsets = offsets_of(columns)
        if len(self._strata) > 1:
            groups = Clusters(strata)
            within = self._x - (groups.sum(self._x) / groups.sizes[:, None])[strata]
            check_rank(within * (np.abs(within) > 1e-9), design.names, " within the strata")

    def _unit_index(self) -> pd.Index:
        return self._subjects

    def _facts(self, result: Any) -> list[tuple[str, str]]:
        facts = [("Events", str(self._spells.event.sum()))]
        facts += [("Subjects", str(len(self._subjects)))] * ("groups" in self._arguments)
        facts += [("Strata", str(len(self._strata)))] * (len(self._strata) > 1)
        return [*facts, ("Concordance", f"{result.concordance:.3f}")]

    def _baseline(self, params: Array) -> tuple[Any, Array, Array]:
        """The risk sets, the cumulative hazard at the covariates' means, and the residuals."""
        equations: Any = self._equations(Settings(None, "pel"))
        return (equations.risk, *equations.baseline(self._scaling.internal(params)))

    def _residuals(self, result: Any) -> Array:
        return self._baseline(result.params.to_numpy())[2]

    def _cumulative_hazard(self, params: Array, eta: Array, stratum: int) -> tuple[Array, Array]:
        """A stratum's times, and the cumulative hazard there for each linear predictor."""
        risk, hazard, _ = self._baseline(params)
        cells = risk.strata == stratum
        return risk.times[cells], self._shift(
            risk, hazard, cells, eta - self._scaling.centre @ params
        )

    @abstractmethod
    def _shift(self, risk: Any, hazard: Array, cells: Array, eta: Array) -> Array:
        """The cumulative hazard (cells, rows) at linear predictors measured from the mean."""

    def _strata_of(self, data: Any, given: Any, rows: int) -> Array:
        """The stratum of each new row; -1 where it is missing."""
        recipe = self._design.recipe
        if len(self._strata) == 1 or data is None:
            return self._spells.strata if data is None else np.zeros(rows, dtype=int)
        if given is None and recipe and recipe.strata:
            given = strata_of(recipe, recipe.gather(as_frame(data), recipe.strata))
        elif given is None and recipe and "strata" in recipe.named:
            given = as_frame(data).get(recipe.named["strata"])
        if given is None or len(given) != rows:
            raise PenelError("The model is stratified. Pass strata= with one value for each row.")
        labels = as_series(given, "strata")
        codes = pd.Index(self._strata).get_indexer(pd.Index(labels.astype(object)))
        unseen = labels[(codes < 0) & labels.notna().to_numpy()]
        if len(unseen):
            raise PenelError(
                f"{labels.name!r} has the stratum {listing(unseen.unique())}, which the fit "
                "never saw. Recode or drop those rows."
            )
        return codes


class PHReg(_HazardModel):
    """Cox's proportional hazards model; g_i is subject i's score residual (Lin and Wei 1989).

    Parameters
    ----------
    endog : array_like, shape (n,)
        The time of the event or of censoring.
    exog : array_like, shape (n, p)
        With no constant column.
    status : array_like, optional
        0/1, True/False, or 1 for censored and 2 for an event. By default all are events.
    entry : array_like, optional
        The row is at risk on (entry, endog].
    strata, offset : array_like, optional
    ties : {"efron", "breslow"}
    missing : {"raise", "drop"}
    groups : array_like, optional
        The subject, whose rows are summed into one observation.
    residuals : {"score", "schoenfeld"}
        ``"schoenfeld"`` gives the event terms of Nadarajah (2011, equation 6.6).
    """

    _title = "Cox proportional hazards"
    _results = CoxResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "efron",
        missing: str = "raise",
        *,
        groups: Any = None,
        residuals: str = "score",
    ) -> None:
        options = {
            "ties": check_choice("ties", ties, ("efron", "breslow")),
            "residuals": check_choice("residuals", residuals, ("score", "schoenfeld")),
        }
        given = {"status": status, "entry": entry, "strata": strata, "groups": groups}
        self._adopt_times(exog, missing, options, time=endog, offset=offset, **given)

    def _build(self, settings: Settings, workers: Workers) -> Cox:
        return Cox(
            self._x,
            self._spells,
            self._clusters,
            self._offset(None, self.nobs, {}),
            efron=self._arguments["ties"] == "efron",
            schoenfeld=self._arguments["residuals"] == "schoenfeld",
        )

    def _problem(self, plan: Plan, workers: Workers) -> Problem:
        problem = super()._problem(plan, workers)
        if plan.settings.method != "likelihood":  # only a shrunk likelihood fit can stay finite
            self._refuse_monotone(problem.faults)
        return problem

    def _review(self, outcome: Outcome, settings: Settings) -> tuple[list[str], list[Alert]]:
        if not outcome.converged:
            self._refuse_monotone(outcome.faults)
        return super()._review(outcome, settings)

    def _refuse_monotone(self, faults: list[Fault]) -> None:
        for fault in faults:
            if fault.kind == "separation":
                raise PenelError(
                    "The partial likelihood is monotone in "
                    f"{listing(self._design.names[j] for j in fault.where)}: the events are "
                    "perfectly ordered by it (a level with no events, say), so the estimate is "
                    "infinite. Merge or drop it, or shrink it with method='likelihood', "
                    "penalty='lasso', relax=False."
                )

    def _facts(self, result: Any) -> list[tuple[str, str]]:
        return [*super()._facts(result), ("Ties", self._arguments["ties"].capitalize())]

    def _transform(self, eta: Array, which: str) -> tuple[Array, Array]:
        if check_choice("which", which, ("mean", "linear", "hr")) == "hr":
            return np.exp(eta), np.exp(eta)
        return super()._transform(eta, which)

    def _shift(self, risk: Any, hazard: Array, cells: Array, eta: Array) -> Array:
        return np.outer(hazard[cells], np.exp(eta))


class AHReg(_HazardModel):
    """Additive hazards, ``h(t | x) = h0(t) + x'beta`` (Lin and Ying 1994; Wang and Xiang 2016).

    The arguments are those of :class:`PHReg`. Coefficients are rates per unit of time.
    """

    _title = "Additive hazards"
    _methods = ("pel", "pel2", "equations")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        missing: str = "raise",
        *,
        groups: Any = None,
    ) -> None:
        given = {"status": status, "entry": entry, "strata": strata, "groups": groups}
        self._adopt_times(exog, missing, {}, time=endog, **given)

    def _build(self, settings: Settings, workers: Workers) -> AdditiveHazards:
        return AdditiveHazards(self._x, self._spells, self._clusters)

    def _shift(self, risk: Any, hazard: Array, cells: Array, eta: Array) -> Array:
        watched = risk.gather(np.ones(self.nobs))[cells] > 0.5
        elapsed = np.cumsum(np.diff(risk.times[cells], prepend=0.0) * watched)
        return hazard[cells, None] + np.outer(elapsed, eta)


class AFT(Model):
    """Linear regression of a right-censored response (Buckley and James 1979).

    Parameters
    ----------
    endog : array_like, shape (n,)
        The response as it is to be modelled, usually the log of the time.
    exog : array_like, shape (n, p)
        No intercept is added. Without a constant column only the slopes are estimated.
    status : array_like, optional
        As for :class:`PHReg`.
    missing : {"raise", "drop"}
    """

    _title = "Accelerated failure time (Buckley-James)"
    _methods = ("equations", "pel", "pel2")

    def __init__(self, endog: Any, exog: Any, status: Any = None, missing: str = "raise") -> None:
        design, columns = prepare(exog, missing, time=endog, status=status)
        self._response, self.endog = str(columns["time"].name), numbers_of(columns["time"])
        self._event = _events(columns)
        if self.endog.min() == self.endog.max():
            raise PenelError(
                f"The response {self._response!r} is constant, so there is nothing to fit."
            )
        arguments = {"endog": columns.pop("time"), "exog": design} | columns
        self._adopt(design, arguments, shift_free=constant_column(design.exog) is None)

    def _build(self, settings: Settings, workers: Workers) -> BuckleyJames:
        has_intercept = self._intercept is not None
        return BuckleyJames(self.endog, self._event, self._x, has_intercept=has_intercept)

    def _facts(self, result: Any) -> list[tuple[str, str]]:
        return [("Events", str(self._event.sum()))]
