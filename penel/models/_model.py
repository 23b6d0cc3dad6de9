"""The public methods ``fit``, ``best_subset`` and ``stepwise``, once for every model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from penel._exceptions import PenelError, check_choice, check_count, refuse_unknown
from penel._parallel import Workers, as_seed
from penel.models._fitting import Fitting
from penel.models._options import (
    flag,
    levels,
    names_of,
    weights_of,
)
from penel.penalties import SCAD, _resolve
from penel.results._record import Plan
from penel.selection import _subsets
from penel.selection._criteria import INFORMATION, PREDICTIVE
from penel.selection._settings import Settings

MOST_SUBSET_TERMS = 20


class Model(Fitting):
    """The base class of the models, which all fit and select in the same way."""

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
        adjusted: bool = False,
        cov_type: str = "sandwich",
        one_step: bool | None = None,
        curvature: str = "observed",
        nu_penalty: Any = "lasso",
        bias_correction: bool = True,
        folds: int = 10,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Select and estimate. The default minimises ``W(beta) + n sum p_lam(size of term)``.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "alasso", "enet", "hard", None} or Penalty
        method : {"pel", "pel2", "likelihood", "equations"}, optional
            By default the model's own, or ``"pel2"`` when the equations are many: more than half
            the rows or, in a tuned fit, at least 20 and more than a quarter.
        lam, nu : float or sequence, optional
            The level on the coefficients, and on the multipliers of ``"pel2"``. None tunes it.
        criterion : {"auto", "aic", "bic", "bicc", "ebic", "gcv", "cv"}
            ``"auto"`` is BIC with its price per parameter times ``(1 + s) / (1 - s)``, where
            ``s = sqrt(r / n)`` for r equations.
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
        adjusted : bool
            Use adjusted EL (Chen, Variyath and Abraham 2008).
        cov_type : {"sandwich", "model", "bootstrap"}
        one_step : bool, optional
            Penalize the likelihood's quadratic expansion at its maximum. The default for ``EM``.
        curvature : {"observed", "L", "Q"}
            That expansion's Hessian: observed information, the scores' outer product, or the
            expected complete-data information.
        nu_penalty, bias_correction
            For ``"pel2"``: the multipliers' penalty, and whether to subtract the bias it causes.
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
        """
        refuse_unknown(unknown, ["penalty", *(Model.fit.__kwdefaults__ or ())])
        lam, chosen = levels("lam", lam), check_choice("method", method, (None, *self._methods))
        chosen = chosen or self._methods[0]
        settings = Settings(
            None if penalty is None else _resolve(penalty),
            chosen,
            lam,
            levels("nu", nu),
            check_choice("criterion", criterion, INFORMATION + PREDICTIVE),
            flag("relax", relax, not isinstance(lam, float)),
            flag("standardize", standardize),
            flag("adjusted", adjusted),
            flag("one_step", one_step, self._one_step and chosen == "likelihood"),
            check_choice("curvature", curvature, ("observed", "L", "Q")),
            _resolve(nu_penalty, "nu_penalty"),
            flag("bias_correction", bias_correction),
            check_count("folds", folds, 2),
            as_seed(seed),
        )
        plan = _plan(settings, select, unpenalized, penalty_weights, cov_type, n_boot)
        return self._fit(plan, method is None, Workers(n_jobs, progress))

    def best_subset(
        self, criterion: str = "bic", *, method: str | None = None, n_best: int = 10, **options: Any
    ) -> Any:
        """The subset of terms with the lowest criterion, by branch and bound; at most 20 terms.

        Parameters
        ----------
        criterion : {"bic", "aic", "cp", "auto", "bicc", "ebic"}
        method : {"pel", "likelihood", "equations"}, optional
            ``"likelihood"`` gives the classical criteria and ``"pel"`` their EL versions. By
            default the model's own; Mallows' ``"cp"`` implies the likelihood.
        n_best : int
            The length of the ranking.
        **options
            ``select``, ``unpenalized``, ``adjusted``, ``cov_type``, ``n_boot``, ``seed``,
            ``n_jobs`` and ``progress``, as for :meth:`fit`.

        Returns
        -------
        Results
            The winner; its ``ranking`` is the table of the best models.
        """
        plan, workers = self._search_plan("best subset", criterion, method, **options)
        count = len(self._terms(plan)[1])
        if count > MOST_SUBSET_TERMS:
            raise PenelError(
                f"best_subset searches at most {MOST_SUBSET_TERMS} terms, and there are {count}. "
                "Use fit() or stepwise(), or fix some terms with unpenalized=."
            )
        with np.errstate(all="ignore"):
            scorer = self._scorer(plan, workers, needs_top=True)
            ranked = _subsets.best_subsets(scorer, check_count("n_best", n_best, 1), workers)
            return self._winner(plan, scorer, [support for support, _ in ranked], 0, workers)

    def stepwise(
        self,
        criterion: str = "bic",
        *,
        direction: str = "both",
        method: str | None = None,
        **options: Any,
    ) -> Any:
        """Add or drop one term at a time while the criterion falls.

        ``direction`` is ``"forward"`` (from no term), ``"backward"`` or ``"both"`` (from all
        terms). The other arguments are as for :meth:`best_subset`, and ``ranking`` lists the steps.
        """
        check_choice("direction", direction, ("forward", "backward", "both"))
        plan, workers = self._search_plan(f"stepwise, {direction}", criterion, method, **options)
        with np.errstate(all="ignore"):
            scorer = self._scorer(plan, workers, needs_top=direction == "backward")
            return self._winner(plan, scorer, _subsets.stepwise(scorer, direction), -1, workers)

    def _search_plan(
        self,
        search: str,
        criterion: str,
        method: str | None,
        *,
        select: str = "terms",
        unpenalized: Any = None,
        adjusted: bool = False,
        cov_type: str = "sandwich",
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> tuple[Plan, Workers]:
        refuse_unknown(unknown, Model._search_plan.__kwdefaults__ or ())
        valid = [name for name in self._methods if name != "pel2"]
        if check_choice("criterion", criterion, (*INFORMATION, "cp")) == "cp":
            if "likelihood" not in valid or method not in (None, "likelihood"):
                raise PenelError(
                    'Mallows\' Cp needs method="likelihood". Use "aic" with the others.'
                )
            method = "likelihood"
        method = check_choice("method", method or valid[0], valid)
        settings = Settings(
            SCAD(), method, criterion=criterion, adjusted=adjusted, seed=as_seed(seed)
        )
        plan = _plan(settings, select, unpenalized, None, cov_type, n_boot)
        return replace(plan, search=search), Workers(n_jobs, progress)


def _plan(
    settings: Settings, select: str, unpenalized: Any, weights: Any, cov_type: str, n_boot: int
) -> Plan:
    return Plan(
        settings,
        check_choice("select", select, ("terms", "columns")),
        names_of(unpenalized),
        weights_of(weights),
        check_choice("cov_type", cov_type, ("sandwich", "model", "bootstrap")),
        check_count("n_boot", n_boot, 2),
    )
