"""What every model shares: its design, its terms, and the hooks that results call."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_choice, listing
from penel._parallel import Workers
from penel._typing import Array
from penel.design._columns import as_series
from penel.design._matrix import Design, as_frame, constant_column
from penel.design._scaling import Scaling, check_rank, standardise
from penel.equations._base import Equations
from penel.models._options import column_weights
from penel.models._outcomes import Alert
from penel.penalties import AdaptiveLasso
from penel.results._record import Plan
from penel.results._results import Results
from penel.selection._settings import Outcome, Settings, Terms
from penel.solvers._unpenalized import fit_root


class Specification(ABC):
    """A model's data and equations.

    A subclass calls :meth:`_adopt` and defines :meth:`_build`; the other hooks have defaults.
    """

    _title: str
    #: The methods that apply, the default first.
    _methods: ClassVar[tuple[str, ...]] = ("pel", "pel2", "likelihood", "equations")
    _results: ClassVar[type[Results]] = Results
    _one_step = False
    #: The response (or time) of each row used.
    endog: Array
    _response = "y"

    def _adopt(
        self, design: Design, arguments: dict[str, Any], *, shift_free: bool = False
    ) -> None:
        """Take a checked design. ``type(self)(**arguments)`` must rebuild the model."""
        if not design.names:
            raise PenelError("The model has no covariate. Add one to the right side.")
        self._design, self._arguments = design, arguments
        self._intercept = None if shift_free else constant_column(design.exog)
        self._offsets: dict[str, Array] = {}
        self._built: dict[Any, Equations] = {}
        self._x, self._scaling = self._standardise(shift_free)

    def _standardise(self, shift_free: bool) -> tuple[Array, Scaling]:
        design = self._design
        x, scaling = standardise(design.exog, design.names, self._intercept, shift_free=shift_free)
        check_rank(x, design.names)
        return x, scaling

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    @property
    def exog(self) -> Array:
        """The design matrix of the rows used, shape (n, p)."""
        return self._design.exog

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._design.names)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._response

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.index)

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._design.recipe.formula if self._design.recipe else None

    def estimating_equations(self, params: Any) -> Array:
        """The estimating functions g_i at ``params``, shape (independent units, equations)."""
        beta, settings = self._as_params(params), Settings(None, self._methods[0])
        with np.errstate(all="ignore"):
            equations = self._equations(settings)
            if equations.anchored(equations.start()) is not equations:
                equations = fit_root(equations).equations
            return self._scaling.equations(equations.values(self._scaling.internal(beta)))

    def _as_params(self, params: Any) -> Array:
        names = self._design.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        beta = np.array(params, dtype=float).ravel()
        if len(beta) != len(names):
            raise PenelError(f"params needs {len(names)} values, for {listing(names)}.")
        return beta

    @abstractmethod
    def _build(self, settings: Settings, workers: Workers) -> Equations:
        """The equations on the engine's columns ``self._x``."""

    def _variant(self, settings: Settings) -> Any:
        """What in the settings changes the equations."""
        return None

    def _equations(self, settings: Settings, workers: Workers | None = None) -> Equations:
        key = self._variant(settings)
        if key not in self._built:
            with np.errstate(all="ignore"):
                self._built[key] = self._build(settings, workers or Workers())
        return self._built[key]

    def _parameter_names(self) -> list[str]:
        return self._design.names

    def _equation_names(self, settings: Settings) -> list[str]:
        return self._parameter_names()

    def _nuisance_terms(self, plan: Plan) -> list[str | None]:
        """The term of each parameter beyond the design's; None if it is not penalized."""
        return []

    def _terms(self, plan: Plan) -> tuple[Terms, list[str]]:
        """The penalized terms, and their names."""
        design, penalty = self._design, plan.settings.penalty
        weights = column_weights(design, plan.unpenalized, plan.penalty_weights)
        if self._intercept is not None:
            weights[self._intercept] = 0.0
        owners = design.term_names if plan.select == "terms" else design.names
        labels = [name if weight else None for name, weight in zip(owners, weights, strict=True)]
        labels += self._nuisance_terms(plan)
        places = {name: k for k, name in enumerate(dict.fromkeys(filter(None, labels)))}
        term_of = np.array([places.get(label or "", -1) for label in labels], dtype=np.int64)
        per_term = np.ones(len(places) + 1)
        per_term[term_of[: len(weights)]] = weights
        power = penalty.gamma if isinstance(penalty, AdaptiveLasso) else 0.0
        power = power or float(plan.penalty_weights == "adaptive")
        return Terms(term_of, per_term[:-1], 1 / np.abs(self._scaling.scale), power), list(places)

    def _review(self, outcome: Outcome, settings: Settings) -> tuple[list[str], list[Alert]]:
        """Notes and warnings of the model's own about a fit; it may also refuse the fit."""
        design = self._design
        if design.dropped <= 0.1 * (design.dropped + self.nobs):
            return [], []
        note = (
            f"{design.dropped} of {design.dropped + self.nobs} rows were dropped for missing "
            "values. The aipw and em models can use rows with missing covariates."
        )
        return [note], []

    def _unit_index(self) -> pd.Index:
        return self._design.index

    def _facts(self, result: Any) -> list[tuple[str, str]]:
        return []

    def _offset(self, data: Any, rows: int, given: dict[str, Any]) -> Array:
        """The offset, exposure included, of new rows or (with no ``data``) of the rows used."""
        total, recipe = np.zeros(rows), self._design.recipe
        for role in ("offset", "exposure"):
            value = given.get(role)
            if value is None and role in self._offsets:
                value = self._offsets[role] if data is None else recipe and recipe.named.get(role)
                if value is None:
                    raise PenelError(f"The model has an {role}. Pass {role}= for the new rows.")
            if isinstance(value, str):
                if data is None or value not in as_frame(data):
                    raise PenelError(
                        f"The new rows lack the {role} {value!r}. Add it, or pass {role}=."
                    )
                value = as_frame(data)[value]
            if value is not None:
                values = (
                    as_series(np.atleast_1d(value), role)
                    .astype("Float64")
                    .to_numpy(float, na_value=np.nan)
                )
                if len(values) not in (1, rows) or (role == "exposure" and (values <= 0).any()):
                    raise PenelError(
                        f"{role} needs one value for each row; exposures are positive."
                    )
                total = total + (np.log(values) if role == "exposure" else values)
        return total

    def _transform(self, eta: Array, which: str) -> tuple[Array, Array]:
        """The prediction for a linear predictor, and its slope."""
        check_choice("which", which, ("mean", "linear"))
        return eta, np.ones(len(eta))

    def _residuals(self, result: Any) -> Array:
        return self.endog - result.fittedvalues.to_numpy()

    def _noise_variance(self, result: Any) -> float | None:
        """The variance of a new observation around its mean, where that is constant."""
        return None
