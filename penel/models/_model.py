"""What every model shares: its checked data, and the public methods that fit it."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from penel._exceptions import (
    PenelError,
    PenelWarning,
    check_choice,
    check_count,
    listing,
    quiet,
    refuse_unknown,
)
from penel._parallel import Workers, as_seed
from penel._penalty_names import resolve_penalty
from penel._scaling import Scaling
from penel._typing import Array
from penel.design._advice import near_duplicates
from penel.design._hypotheses import by_name
from penel.design._matrix import Design, constant_column
from penel.design._offsets import Offsets
from penel.design._standardise import check_rank, standardise
from penel.equations._base import Equations
from penel.equations._grouped import grouped
from penel.methods import _averaging, _run
from penel.methods._dummies import for_dummy_sets
from penel.methods._fit import Fit, Task, Variant
from penel.models._hierarchy import hierarchical_fit, remarks_on_hierarchy
from penel.models._options import flag, levels, plan_of, search_plan, uses_all_equations
from penel.models._remarks import dropped_rows, remarks_on, remarks_on_average
from penel.models._terms import owners_of, terms_of
from penel.models._units import groups_of, remarks_on_groups, sampling_weights
from penel.results._average import Average
from penel.results._record import (
    AverageRecord,
    Labels,
    Plan,
    Record,
    Remark,
    Response,
    Truncation,
    Uncertainty,
    announce,
)
from penel.results._results import Results
from penel.results._uncertainty import with_uncertainty_if_costly
from penel.selection._criteria import INFORMATION, PREDICTIVE
from penel.selection._settings import Settings
from penel.solvers._unpenalized import fit_root

_FEWEST_DRAWS = 100  # fewer would leave the chain near its start
ResultsT = TypeVar("ResultsT", bound=Results)
_EquationsT = TypeVar("_EquationsT", bound=Equations)


class Model(ABC, Generic[ResultsT]):
    """The base class of the models, which all fit and select in the same way."""

    # A subclass checks its input, calls _adopt and defines _build; the other hooks have defaults.

    _title: str
    #: The methods that apply, the default first.
    _methods: tuple[str, ...] = ("pel", "pel2", "likelihood", "equations")
    #: The response (or time) of each row used.
    endog: Array
    _response_name: str
    #: Warnings about the data, given when the model is made and repeated in its results.
    _notices: tuple[Remark, ...] = ()
    _dummy_sets: tuple[Array, ...] = ()
    #: True when the equations sum the rows of a group themselves.
    _sums_groups: ClassVar[bool] = False
    #: True when there is a model-based covariance, on which few clusters can fall back.
    _has_working_model: ClassVar[bool] = False
    #: True when a fit reads the scaled columns alone.
    _holds_large_design_once: ClassVar[bool] = False

    def _adopt(
        self, design: Design, arguments: dict[str, Any], *, shift_free: bool = False
    ) -> None:
        """Take a checked design. ``type(self)(**arguments)`` must rebuild the model.

        Any ``weights`` and ``groups`` are read from the arguments.
        """
        if not design.names:
            raise PenelError("The model has no covariate. Add one to the right side.")
        self._design, self._arguments, self._offsets = design, arguments, Offsets(design)
        self._intercept = None if shift_free else constant_column(design.exog)
        self._built: dict[Any, Any] = {}
        self._weights = sampling_weights(arguments.get("weights"), len(design.index))
        self._groups = groups_of(arguments.get("groups"))
        self._notice_labels(arguments.get("groups"))
        self._x, self._scaling = self._standardise(shift_free)
        self._notice(*design.notices)

    def _notice(self, *texts: str) -> None:
        remarks = tuple(Remark(text, PenelWarning) for text in texts)
        announce(remarks)
        self._notices += remarks

    def _notice_labels(self, *columns: pd.Series | None) -> None:
        for column in columns:
            if column is not None and column.dtype.kind == "O":
                self._notice(*near_duplicates(column.unique(), str(column.name)))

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
        return self._response_name

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.index)

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._design.recipe.formula if self._design.recipe else None

    @quiet
    def estimating_equations(self, params: Any) -> Array:
        """The estimating functions g_i at ``params``, shape (independent units, equations).

        Parameters
        ----------
        params : array_like, Series or dict
            The coefficients, in order or by name.
        """
        beta, equations = self._as_params(params), self._source(Variant())
        if equations.anchored(equations.start()) is not equations:
            equations = fit_root(equations).equations
        return self._scaling.equations(equations.values(self._scaling.internal(beta)))

    @quiet
    def fit(
        self,
        penalty: Any = "scad",
        *,
        method: str | None = None,
        lam: Any = None,
        nu: Any = None,
        criterion: str = "auto",
        relax: bool | None = None,
        standardize: bool = True,
        select: str = "terms",
        unpenalized: Any = None,
        penalty_weights: Any = None,
        hierarchy: bool = False,
        adjusted: bool = False,
        equations: str | None = None,
        cov_type: str | None = None,
        one_step: bool | None = None,
        curvature: str = "observed",
        nu_penalty: Any = "lasso",
        bias_correction: bool | None = None,
        folds: int = 10,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> ResultsT:
        """Select and estimate.

        The default selects by minimising ``W(beta) + n sum p_lam(size of term)``, and then fits
        the selected terms without penalty.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "alasso", "enet", "hard", None} or Penalty
        method : {"pel", "pel2", "likelihood", "equations", "quasi"}, optional
            By default the model's own. That gives way to ``"quasi"`` when the independent units
            are few, as in a table of counts, and to ``"pel2"`` when the equations are many: more
            than half the rows or, in a tuned fit, at least 20 and more than a quarter.
        lam, nu : float or sequence, optional
            The level on the coefficients, and on the multipliers of ``"pel2"``. None tunes it.
        criterion : {"auto", "aic", "bic", "bicc", "ebic", "gcv", "cv"}
            ``"auto"`` is BIC with its price per parameter times ``(1 + s) / (1 - s)``, where
            ``s = sqrt(r / n)`` for r equations. A term of several columns pays the chi-square
            quantile with the same tail probability.
        relax : bool, optional
            Refit the selected terms without penalty. By default, yes unless ``lam`` is one number.
        standardize : bool
            True makes the penalty unit-free. False penalizes the raw coefficients.
        select : {"terms", "columns"}
            Whether a factor or spline enters whole, or one column at a time.
        unpenalized : str or list of str, optional
            Terms that always stay. The intercept always does.
        penalty_weights : dict or "adaptive", optional
            Multipliers of each term's penalty, by name. ``"adaptive"`` is one over the size of
            the unpenalized estimate.
        hierarchy : bool
            Keep an interaction only with the terms below it.
        adjusted : bool
            Use adjusted EL (Chen, Variyath and Abraham 2008).
        equations : {"selected", "all"}, optional
            ``"selected"``, the default, estimates from the selected terms' own equations.
            ``"all"`` is the papers' estimate, which takes every dropped effect to be exactly zero.
        cov_type : {"jackknife", "sandwich", "model", "quasi", "bootstrap"}, optional
            By default the jackknife (HC3) for a relaxed fit after selection, ``"quasi"`` for that
            method, and otherwise the sandwich (HC0). statsmodels' ``"HC0"`` to ``"HC3"``,
            ``"nonrobust"`` and ``"cluster"`` are accepted too.
        one_step : bool, optional
            Penalize the likelihood's quadratic expansion at its maximum. The default for ``EM``.
        curvature : {"observed", "L", "Q"}
            That expansion's Hessian: observed information, the scores' outer product, or the
            expected complete-data information.
        nu_penalty, bias_correction
            For ``"pel2"``: the multipliers' penalty, and whether to subtract the bias it causes
            (by default, yes). Giving ``bias_correction`` implies ``equations="all"``.
        folds, n_boot : int
            The folds of ``"cv"``, and the resamples behind a resampled covariance.
        seed : int, Generator or None
        n_jobs : int, optional
            joblib workers. The numbers do not depend on it.
        progress : bool, optional
            By default a bar appears after two seconds in a terminal or a notebook.

        Returns
        -------
        Results

        Examples
        --------
        >>> model = pf.poisson("doctorco ~ .", penel.datasets.load("dvisits"))
        >>> model.fit().selected
        ['sex', 'illness', 'actdays']
        >>> model.fit(unpenalized="age").selected
        ['sex', 'age', 'illness', 'actdays']
        """
        if "cov_kwds" in unknown:
            raise PenelError("cov_kwds is not an option here. Pass groups= to the model instead.")
        refuse_unknown(unknown, _FIT_OPTIONS)
        name = check_choice("method", method, (None, *self._methods)) or self._methods[0]
        lam = levels("lam", lam)
        settings = Settings(
            penalty=None if penalty is None else resolve_penalty(penalty),
            lam=lam,
            nu=levels("nu", nu),
            criterion=check_choice("criterion", criterion, INFORMATION + PREDICTIVE),
            relax=flag("relax", relax, not isinstance(lam, float)),
            standardize=flag("standardize", standardize),
            adjusted=flag("adjusted", adjusted),
            one_step=flag("one_step", one_step, self._prefers_one_step(name)),
            curvature=check_choice("curvature", curvature, ("observed", "L", "Q")),
            nu_penalty=resolve_penalty(nu_penalty, "nu_penalty"),
            bias_correction=flag("bias_correction", bias_correction, True),
            folds=check_count("folds", folds, 2),
            seed=as_seed(seed),
            all_equations=uses_all_equations(equations, bias_correction),
        )
        plan = plan_of(
            name,
            settings,
            select=select,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            hierarchy=hierarchy,
            cov_type=cov_type,
            n_boot=n_boot,
            may_switch=method is None and not settings.adjusted,
        )
        run = partial(self._penalized_fit, Workers(n_jobs, progress))
        if plan.hierarchy:
            return self._report(*hierarchical_fit(run, plan, self._design))
        return self._report(plan, run(plan))

    @quiet
    def best_subset(
        self,
        criterion: str = "bic",
        *,
        method: str | None = None,
        n_best: int = 10,
        select: str = "terms",
        unpenalized: Any = None,
        hierarchy: bool = False,
        adjusted: bool = False,
        equations: str | None = None,
        cov_type: str | None = None,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> ResultsT:
        """The subset of terms with the lowest criterion, by branch and bound; at most 20 terms.

        Parameters
        ----------
        criterion : {"bic", "aic", "cp", "auto", "bicc", "ebic"}
        method : {"pel", "likelihood", "equations", "quasi"}, optional
            ``"likelihood"`` gives the classical criteria and ``"pel"`` their EL versions. By
            default the model's own; Mallows' ``"cp"`` implies the likelihood.
        n_best : int
            The length of the ranking.
        select, unpenalized, hierarchy, adjusted, equations, cov_type, n_boot, seed
            As for :meth:`fit`.
        n_jobs, progress
            As for :meth:`fit`.

        Returns
        -------
        Results
            The winner; its ``ranking`` is the table of the best models.

        Examples
        --------
        >>> model = pf.ols("Ozone ~ .", penel.datasets.load("airquality"))
        >>> model.best_subset("bic", method="likelihood").selected
        ['Solar.R', 'Wind', 'Temp']
        """
        plan, workers = search_plan(
            "best subset",
            criterion,
            method,
            self._methods,
            select=select,
            unpenalized=unpenalized,
            hierarchy=hierarchy,
            adjusted=adjusted,
            equations=equations,
            cov_type=cov_type,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            **unknown,
        )
        task, count = self._task(plan, workers), check_count("n_best", n_best, 1)
        _run.refuse_many_terms(task)
        return self._report(plan, _run.best_subset(self._checked(task, plan), count))

    @quiet
    def stepwise(
        self,
        criterion: str = "bic",
        *,
        direction: str = "both",
        method: str | None = None,
        select: str = "terms",
        unpenalized: Any = None,
        hierarchy: bool = False,
        adjusted: bool = False,
        equations: str | None = None,
        cov_type: str | None = None,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> ResultsT:
        """Add or drop one term at a time while the criterion falls.

        Parameters
        ----------
        criterion, method
            As for :meth:`best_subset`.
        direction : {"both", "forward", "backward"}
            ``"forward"`` starts from no term, and the others from all terms.
        select, unpenalized, hierarchy, adjusted, equations, cov_type, n_boot, seed
            As for :meth:`fit`.
        n_jobs, progress
            As for :meth:`fit`.

        Returns
        -------
        Results
            The last model; its ``ranking`` lists the steps.

        Examples
        --------
        >>> model = pf.ols("Ozone ~ .", penel.datasets.load("airquality"))
        >>> model.stepwise("aic", method="likelihood").selected
        ['Solar.R', 'Wind', 'Temp', 'Month']
        """
        check_choice("direction", direction, ("forward", "backward", "both"))
        search = f"stepwise, {direction}"
        plan, workers = search_plan(
            search,
            criterion,
            method,
            self._methods,
            select=select,
            unpenalized=unpenalized,
            hierarchy=hierarchy,
            adjusted=adjusted,
            equations=equations,
            cov_type=cov_type,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            **unknown,
        )
        task = self._checked(self._task(plan, workers), plan)
        return self._report(plan, _run.stepwise(task, direction))

    @quiet
    def average(
        self,
        *,
        select: str = "terms",
        unpenalized: Any = None,
        n_draws: int | None = None,
        seed: Any = 0,
        **unknown: Any,
    ) -> Average:
        """Average the coefficients over supports, which predicts better than any one of them.

        The equations, with their robust covariance, serve as the likelihood. Each term is zero or
        has a slab prior, whose width and frequency are learnt from the data.

        Parameters
        ----------
        select : {"terms", "columns"}
            Whether a factor or spline enters whole, or one column at a time.
        unpenalized : str or list of str, optional
            Terms that are in every model, and are not shrunk. The intercept always is.
        n_draws : int, optional
            Sweeps of the Gibbs sampler; by default 2,000, or fewer with over 100 terms.
        seed : int, Generator or None

        Returns
        -------
        Average

        Examples
        --------
        >>> model = pf.ols("Ozone ~ .", penel.datasets.load("airquality"))
        >>> print(model.average().inclusion["Temp"].round(2))
        1.0
        """
        refuse_unknown(unknown, ("select", "unpenalized", "n_draws", "seed"))
        settings = Settings(resolve_penalty("scad"), seed=as_seed(seed))  # marks what may go
        plan = plan_of(self._methods[0], settings, select=select, unpenalized=unpenalized)
        task = self._task(plan, Workers())
        sweeps = None if n_draws is None else check_count("n_draws", n_draws, _FEWEST_DRAWS)
        found = _averaging.average(task, sweeps)
        remarks = remarks_on_average(found, self._design)
        announce(remarks)
        size, owners = len(self._design.names), owners_of(self._design, plan)
        chances = dict(zip(task.terms.names, found.inclusion.tolist(), strict=True))
        terms = (owner for j, owner in enumerate(owners) if j != self._intercept)
        record = AverageRecord(
            labels=self._labels(),
            coefficients=found.params[:size],
            errors=found.errors[:size],
            owners=owners,
            inclusion={term: min(chances.get(term, 1.0), 1.0) for term in terms},
            converged=found.converged,
            remarks=self._notices + remarks,
        )
        return Average(self, record)

    # To the engine, and back

    def _task(self, plan: Plan, workers: Workers) -> Task:
        nuisance = self._nuisance_terms(plan)
        terms = terms_of(
            self._design, self._intercept, self._scaling, plan, nuisance, self._always_kept()
        )
        terms = replace(terms, dummy_sets=self._dummy_sets)
        return Task(self._source, terms, self._scaling, plan.method, plan.settings, workers)

    def _penalized_fit(self, workers: Workers, plan: Plan) -> Fit:
        return _run.penalized_fit(self._checked(self._task(plan, workers), plan))

    def _checked(self, task: Task, plan: Plan) -> Task:
        searching = plan.search is not None
        if plan.cov_type == "cluster" and self._groups is None:
            raise PenelError(
                'cov_type="cluster" needs groups= in the model, since clusters change the '
                "selection too."
            )
        if self._dummy_sets:
            task = for_dummy_sets(task, self._design.names, plan.may_switch, searching)
        return _run.checked(task, plan.may_switch and not self._dummy_sets, searching)

    def _report(self, plan: Plan, fit: Fit) -> ResultsT:
        own = self._review(fit) + remarks_on_hierarchy(fit, plan, self._design)
        if self._groups:
            own += remarks_on_groups(fit, self._groups)
        remarks = remarks_on(fit, plan, self._parameter_names(), own)
        announce(remarks)
        record = Record(self._labels(), plan, fit, self._notices + remarks)
        return self._results(with_uncertainty_if_costly(record))

    def _labels(self) -> Labels:
        built_in = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("penel."))
        return Labels(
            title=self._title,
            kind=built_in.__name__,
            arguments=self._arguments,
            design=self._design,
            intercept=self._intercept,
            response_name=self._response_name,
            response=self._response(),
            row_count=self._row_count(),
            units=self._units(),
            facts=self._all_facts,
            statistics=self._statistics,
            equation_names=self._equation_names,
        )

    # What a model says of itself

    @abstractmethod
    def _build(self) -> Equations:
        """The equations on the engine's columns ``self._x``."""

    def _equations(self, variant: Variant) -> Equations:
        """Most models have one set of equations, whatever the variant."""
        return self._remembered("equations", self._build)

    def _source(self, variant: Variant) -> Equations:
        """The equations on the independent units."""
        equations = self._equations(variant)
        if self._groups is None or self._sums_groups:
            return equations
        build = partial(grouped, equations, self._groups.clusters, self._has_working_model)
        return self._remembered(("grouped", id(equations)), build)

    def _remembered(self, key: Any, build: Callable[[], _EquationsT]) -> _EquationsT:
        if key not in self._built:
            self._built[key] = quiet(build)()
        return self._built[key]

    def _standardise(self, shift_free: bool) -> tuple[Array, Scaling]:
        design = self._design
        if self._holds_large_design_once and (compact := design.compacted(self._intercept)):
            x, scaling = compact.scaled, compact.scaling
        else:
            x, scaling = standardise(
                design.exog, design.names, self._intercept, shift_free=shift_free
            )
        is_centred = shift_free or self._intercept is not None
        raw = design.columns if is_centred else None
        self._dummy_sets = check_rank(x, design.names, dummies=raw)
        return x, scaling

    def _as_params(self, params: Any) -> Array:
        names = self._design.names
        beta = np.array(by_name(params, names, "params"), dtype=float).ravel()
        if len(beta) != len(names):
            raise PenelError(f"params needs {len(names)} values, for {listing(names)}.")
        return beta

    def _prefers_one_step(self, method: str) -> bool:
        return False

    def _parameter_names(self) -> list[str]:
        return self._design.names

    def _equation_names(self, fit: Fit) -> list[str]:
        return self._parameter_names()

    def _nuisance_terms(self, plan: Plan) -> list[str | None]:
        """The term of each parameter beyond the design's; None if it is not penalized."""
        return []

    def _row_count(self) -> float:
        """The rows, each counted as often as its frequency says."""
        return self.nobs

    def _units(self) -> pd.Index:
        return self._groups.labels if self._groups else self._design.index

    def _links(self) -> dict[str, Any]:
        """The scales on which the response can be predicted."""
        return {"mean": links.Identity(), "linear": links.Identity()}

    def _response(self) -> Response | None:
        return Response(self.endog, self._offsets, self._links(), self._weights)

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        """The model's own lines in a summary's header."""
        return []

    def _all_facts(self, fit: Fit) -> list[tuple[str, str]]:
        weights, facts = self._arguments.get("weights"), self._facts(fit)
        if self._groups and not self._sums_groups:
            facts = [self._groups.fact, *facts]
        return facts if weights is None else [("Weights", str(weights.name)), *facts]

    def _statistics(self, record: Record) -> dict[str, Any]:
        """Those of statsmodels' fit statistics that the model has."""
        return {}

    def _always_kept(self) -> list[str]:
        """Terms that are not penalized unless ``penalty_weights`` names them."""
        return []

    def _review(self, fit: Fit) -> list[Remark]:
        """The model's own remarks about a fit, which it may also refuse."""
        return dropped_rows(self._design)

    def _results(self, record: Record) -> ResultsT:
        return cast(ResultsT, Results(self, record))


_FIT_OPTIONS = list(inspect.signature(Model.fit).parameters)[1:-1]  # without self and **unknown


# Screening, the studies and the loader need a model's task or results without calling fit. These
# functions give them that, where a public method would be a promise to users.


def task_of(model: Model[Any], plan: Plan) -> Task:
    """What the engine would be given for this plan."""
    return model._task(plan, Workers())  # noqa: SLF001


def labels_of(model: Model[Any]) -> Labels:
    """What results know of the model."""
    return model._labels()  # noqa: SLF001


def methods_of(model: Model[Any]) -> tuple[str, ...]:
    """The methods that apply, the default first."""
    return model._methods  # noqa: SLF001


def results_of(
    model: Model[ResultsT],
    plan: Plan,
    fit: Fit,
    saved: tuple[tuple[Remark, ...], Uncertainty, Truncation | None] | None = None,
) -> ResultsT:
    """The results of a new fit, or of one whose remarks and covariance were ``saved``."""
    if saved is None:
        return model._report(plan, fit)  # noqa: SLF001
    return model._results(Record(model._labels(), plan, fit, *saved))  # noqa: SLF001
