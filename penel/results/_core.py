"""Labelled estimates and their covariance."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from penel._exceptions import ConvergenceWarning, DegenerateFitWarning, PenelWarning, warn
from penel._parallel import Workers
from penel._typing import Array, Support
from penel.design._scaling import Scaling
from penel.equations._base import Equations
from penel.inference._covariance import Selected, model_based, resampled, sandwich
from penel.results._record import Estimate, Fittable, Plan
from penel.selection._build import build_problem
from penel.selection._problems import Problem


class Core:
    """The numbers that every result has; see :class:`penel.Results`."""

    use_t = False

    def __init__(
        self, model: Fittable, plan: Plan, estimate: Estimate, workers: Workers | None = None
    ) -> None:
        self.model, self._plan, self._estimate = model, plan, estimate
        self._workers, self._settings = workers or Workers(), plan.settings
        self._design = design = model._design
        self._shown = estimate.kept[estimate.kept < len(design.names)]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._plan, self._estimate, self._workers)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<penel {self.model._title}: {self.method}, selected {self.selected}{state}>"

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values[: len(self._design.names)], self._design.names, copy=True)

    def _flag(self, message: str, category: type[PenelWarning]) -> None:
        self._estimate.warnings.append(message)
        warn(message, category)

    @property
    def params(self) -> pd.Series:
        """The coefficients; exactly zero for dropped terms."""
        return self._labelled(self._estimate.params)

    @property
    def selected(self) -> list[str]:
        """The names of the terms in the model, without the intercept."""
        shown = (j for j in self._shown if j != self.model._intercept)
        return list(dict.fromkeys(self._design.term_names[j] for j in shown))

    @property
    def method(self) -> str:
        """The method that was used."""
        return self._estimate.method

    @property
    def lam(self) -> float | None:
        """The penalty level; None for an unpenalized fit."""
        return self._estimate.lam

    @property
    def nu(self) -> float | None:
        """The level of the penalty on the multipliers (``"pel2"`` only)."""
        return self._estimate.nu

    @property
    def criterion_value(self) -> float | None:
        """The criterion at the chosen model, when one was used."""
        return self._estimate.score

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions were met."""
        return bool(self._estimate.converged)

    @property
    def kkt_violation(self) -> float:
        """The distance left to the optimality conditions, in standard errors."""
        return float(self._estimate.violation)

    @property
    def warnings(self) -> list[str]:
        """The text of every warning about this fit."""
        return list(self._estimate.warnings)

    @property
    def cov_type(self) -> str:
        """How the covariance is estimated."""
        return self._plan.cov_type

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.index)

    @property
    def df_model(self) -> int:
        """The number of non-zero coefficients, not counting the intercept."""
        return len(self._shown) - (self.model._intercept is not None)

    @property
    def df_resid(self) -> int:
        """Rows less non-zero coefficients."""
        return self.nobs - len(self._shown)

    @property
    def el_weights(self) -> pd.Series | None:
        """Each independent unit's EL weight; None when the method is not EL.

        They sum to one. Adjusted EL has one more, labelled ``"adjustment"``.
        """
        weights, index = self._estimate.weights, self.model._unit_index()
        if weights is None:
            return None
        index = index if len(weights) == len(index) else pd.Index([*index, "adjustment"])
        return pd.Series(weights, index, name="el_weight", copy=True)

    @property
    def selected_equations(self) -> list[str] | None:
        """The equations that ``"pel2"`` uses; None for other methods."""
        rows, names = self._estimate.equations, self.model._equation_names(self._settings)
        return None if rows is None else [names[j] for j in rows]

    @property
    def bias(self) -> pd.Series | None:
        """The bias that the multipliers' penalty causes (``"pel2"`` only)."""
        return None if self._estimate.bias is None else self._labelled(self._estimate.bias)

    @property
    def ranking(self) -> pd.DataFrame | None:
        """The best models after ``best_subset``, or the steps after ``stepwise``."""
        return None if self._estimate.ranking is None else self._estimate.ranking.copy()

    @cached_property
    def _problem(self) -> Problem:
        equations = self.model._equations(self._settings)
        with np.errstate(all="ignore"):
            return build_problem(equations, self.model._terms(self._plan)[0], self._settings)

    @cached_property
    def _scaling(self) -> Scaling:
        return self.model._scaling.subset(self._estimate.kept)

    @property
    def _shrunk(self) -> bool:
        return bool(self.lam) and not self._settings.relax and self.method != "pel2"

    @property
    def _support(self) -> Support:
        terms = self._problem.layout.term_of[self._estimate.kept]
        return tuple(np.unique(terms[terms >= 0]).tolist())

    @property
    def _beta(self) -> Array:
        """The selected parameters on the engine's scale."""
        return self.model._scaling.internal(self._estimate.params)[self._estimate.kept]

    def _own_equations(self, *, leads_only: bool) -> Equations:
        """The selected parameters' equations, with any plug-in nuisance at the full fit."""
        kept = self._estimate.kept
        if self.method == "pel2":
            equations = self.model._equations(self._settings)
            leads_only = leads_only or not equations.paired
        else:
            equations = self._problem.equations
        if self.method == "equations" or not leads_only:
            return equations.restrict(kept, kept if leads_only else equations.rows_of(kept))
        return equations.restrict(kept, equations.leads()[kept])

    @cached_property
    def _fit(self) -> Selected:
        if self.method == "pel2":
            return Selected(self._own_equations(leads_only=True), self._beta, False)
        problem, kept = self._problem, self._estimate.kept
        fit = Selected(self._own_equations(leads_only=True), self._beta, False)
        if self.method == "pel":
            equations = problem.equations.restrict(kept, np.arange(problem.equations.n_equations))
            fit = Selected(equations, self._beta, True, self._settings.adjusted)
        if self._shrunk:
            divisor = np.broadcast_to(getattr(problem, "dispersion", 1.0), len(problem.columns))
            layout = problem.layout.within(self._support)
            fit = replace(fit, layout=layout, lam=self.lam or 0.0, dispersion=divisor[kept])
        return fit

    def _covariance(self) -> Array:
        """The covariance of the kept parameters, computed on first use."""
        if self._estimate.cov is None:
            with np.errstate(all="ignore"):
                return self._keep_covariance(self._engine_covariance())
        return self._estimate.cov

    def _keep_covariance(self, cov: Array) -> Array:
        """Store the engine's covariance on the user's scale."""
        mapping = self._scaling.contrasts(np.eye(len(cov)))
        cov = mapping @ cov @ mapping.T
        self._estimate.cov = cov = (cov + cov.T) / 2
        variances = cov.diagonal()[: len(self._shown)]
        if not ((variances > 0) & (variances < np.inf)).all() and not self._estimate.warnings:
            self._flag("Some standard errors are zero or undefined.", DegenerateFitWarning)
        return cov

    def _engine_covariance(self) -> Array:
        fit, plan = self._fit, self._plan
        if plan.cov_type == "model":
            return model_based(fit, self._own_equations(leads_only=True))
        multipliers = plan.cov_type == "sandwich"
        if multipliers and fit.equations.smooth:
            return sandwich(fit)
        cov, failed = resampled(
            fit, plan.n_boot, self._settings.seed, self._workers, multipliers=multipliers
        )
        if multipliers:
            self._estimate.notes.append(
                f"The equations are step functions, so the covariance is from {plan.n_boot} "
                "multiplier resamples."
            )
        if failed:
            message = f"{failed} of {plan.n_boot} resampled fits failed and were left out."
            if failed > 0.02 * plan.n_boot:
                self._flag(message + " The standard errors may be too small.", ConvergenceWarning)
            else:
                self._estimate.notes.append(message)
        return cov

    def _shown_covariance(self) -> Array:
        return self._covariance()[: len(self._shown), : len(self._shown)]

    def _all_errors(self) -> Array:
        errors = np.full(len(self._estimate.params), np.nan)
        errors[self._estimate.kept] = np.sqrt(np.abs(self._covariance().diagonal()))
        return errors

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN in the rows and columns of dropped terms."""
        names = self._design.names
        cov = np.full((len(names), len(names)), np.nan)
        cov[np.ix_(self._shown, self._shown)] = self._shown_covariance()
        return pd.DataFrame(cov, names, names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for dropped terms."""
        return self._labelled(self._all_errors())

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values from the normal distribution."""
        return 2 * special.ndtr(-self.tvalues.abs())
