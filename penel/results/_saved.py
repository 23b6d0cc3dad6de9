"""Write a fit in the saved file's schema, and read one back. No other module knows both forms."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np

from penel._exceptions import PenelError, PenelWarning
from penel._penalty_names import PENALTIES
from penel._typing import Array
from penel.design._matrix import Design
from penel.design._recipe import Recipe, select_rows
from penel.design._restoring import evaluated_parts
from penel.design._scope import Scope
from penel.methods._fit import Fit, Ranked, Task
from penel.methods._run import METHODS
from penel.penalties import Penalty
from penel.report._archive import write_archive
from penel.results._codec import encode, storable
from penel.results._record import (
    AverageRecord,
    Labels,
    Plan,
    Record,
    Remark,
    Truncation,
    Uncertainty,
)
from penel.results._schema import (
    SavedAveraged,
    SavedDesign,
    SavedEstimate,
    SavedModel,
    SavedPenalty,
    SavedPlan,
    SavedRecipe,
    SavedTruncation,
)
from penel.selection._settings import Settings

#: Arguments of ``Moments`` that may be code, which cannot be stored; ``load`` takes them again.
_MAYBE_CODE = ("func", "jac", "data")


def write(
    path: str | os.PathLike[str],
    record: Record,
    uncertainty: Uncertainty,
    truncation: Truncation | None,
) -> None:
    """Save a fit with its covariance."""
    content = {
        "plan": _saved_plan(record),
        "estimate": _saved_estimate(record, uncertainty),
        "truncation": truncation and {"shares": truncation.shares, "df": truncation.df},
    }
    _write(path, record.labels, content)


def write_average(path: str | os.PathLike[str], record: AverageRecord) -> None:
    """Save an average."""
    average = {
        "coefficients": record.coefficients,
        "errors": record.errors,
        "owners": record.owners,
        "inclusion": record.inclusion,
        "converged": record.converged,
    }
    _write(path, record.labels, {"average": average | _saved_remarks(record.remarks)})


def _write(path: str | os.PathLike[str], labels: Labels, content: dict[str, Any]) -> None:
    arguments, designs = {}, {}
    for name, value in labels.arguments.items():
        if isinstance(value, Design):
            designs[name] = _saved_design(value)
        else:
            arguments[name] = None if name in _MAYBE_CODE and not storable(value) else value
    model = {"model": labels.kind, "arguments": arguments, "designs": designs}
    arrays: list[Array] = []
    write_archive(path, encode(model | content, arrays), arrays)


def arguments_of(saved: SavedModel) -> dict[str, Any]:
    """The arguments that rebuild the model."""
    return saved["arguments"] | {name: _design(part) for name, part in saved["designs"].items()}


def _saved_design(design: Design) -> dict[str, Any]:
    recipe = design.recipe and {
        "formula": design.recipe.formula,
        "columns": design.recipe.columns,
        "labels": design.recipe.labels,
        "terms": design.recipe.terms,
        "direct": design.recipe.direct,
        "sample": design.recipe.sample,
        "scope": _saved_scope(evaluated_parts(design.recipe)),
        "hide_intercept": design.recipe.hide_intercept,
        "strata": design.recipe.strata,
        "named": design.recipe.named,
    }
    return {
        "exog": design.exog,
        "names": design.names,
        "term_names": design.term_names,
        "index": design.index,
        "dropped": design.dropped,
        "recipe": recipe,
    }


def _saved_scope(scope: Scope) -> dict[str, Any]:
    return {
        "names": scope.names,
        "parts": scope.parts,
        "values": {part: value for part, value in scope.values.items() if storable(value)},
        "outside": scope.outside,
        "modules": scope.modules,
        "unsure": scope.unsure,
    }


def _recipe(saved: SavedRecipe, rows: int) -> Recipe:
    if len(saved["direct"]) != len(saved["terms"]) or any(
        len(c) != rows for c in saved["sample"].values()
    ):
        raise ValueError("the formula's parts do not match one another")
    return Recipe(
        formula=saved["formula"],
        columns=saved["columns"],
        labels=saved["labels"],
        terms=saved["terms"],
        direct=saved["direct"],
        sample=select_rows(saved["sample"], np.ones(rows, dtype=bool)),
        scope=Scope(**saved["scope"]),
        rows=rows,
        hide_intercept=saved["hide_intercept"],
        strata=saved["strata"],
        named=saved["named"],
    )


def _design(saved: SavedDesign) -> Design:
    exog, names, term_names = saved["exog"], saved["names"], saved["term_names"]
    if exog.shape != (len(saved["index"]), len(names)) or len(term_names) != len(names):
        raise ValueError("the design's labels do not match its matrix")
    recipe = None if saved["recipe"] is None else _recipe(saved["recipe"], len(exog))
    return Design(exog, names, term_names, saved["index"], saved["dropped"], recipe, loaded=True)


def _saved_penalty(penalty: Penalty) -> dict[str, Any]:
    if PENALTIES.get(penalty.name) is not type(penalty) or not dataclasses.is_dataclass(penalty):
        raise PenelError(
            f"A {type(penalty).__name__} cannot be saved without pickle. Use pickle instead."
        )
    return {"name": penalty.name, "options": dataclasses.asdict(penalty)}


def _penalty(saved: SavedPenalty) -> Penalty:
    return PENALTIES[saved["name"]](**saved["options"])


def _saved_plan(record: Record) -> dict[str, Any]:
    plan, task, settings = record.plan, record.fit.task, record.fit.settings
    return {
        "method": task.method.name,
        "penalty": settings.penalty and _saved_penalty(settings.penalty),
        "lam": settings.lam,
        "nu": settings.nu,
        "criterion": settings.criterion,
        "relax": settings.relax,
        "standardize": settings.standardize,
        "adjusted": settings.adjusted,
        "one_step": settings.one_step,
        "curvature": settings.curvature,
        "nu_penalty": _saved_penalty(settings.nu_penalty),
        "bias_correction": settings.bias_correction,
        "folds": settings.folds,
        "seed": settings.seed,
        "equations": "all" if settings.all_equations else "selected",
        "price_by_column": settings.price_by_column,
        "select": plan.select,
        "unpenalized": plan.unpenalized,
        "penalty_weights": plan.penalty_weights,
        "cov_type": record.cov_type,
        "n_boot": plan.n_boot,
        "search": plan.search,
        "hierarchy": plan.hierarchy,
    }


def plan_of(saved: SavedPlan) -> Plan:
    """The plan that gave the fit."""
    settings = Settings(
        penalty=None if saved["penalty"] is None else _penalty(saved["penalty"]),
        lam=saved["lam"],
        nu=saved["nu"],
        criterion=saved["criterion"],
        relax=saved["relax"],
        standardize=saved["standardize"],
        adjusted=saved["adjusted"],
        one_step=saved["one_step"],
        curvature=saved["curvature"],
        nu_penalty=_penalty(saved["nu_penalty"]),
        bias_correction=saved["bias_correction"],
        folds=saved["folds"],
        seed=saved["seed"],
        all_equations=saved["equations"] == "all",
        price_by_column=saved["price_by_column"],
    )
    return Plan(
        method=METHODS[saved["method"]],
        settings=settings,
        select=saved["select"],
        unpenalized=saved["unpenalized"],
        penalty_weights=saved["penalty_weights"],
        cov_type=saved["cov_type"],
        n_boot=saved["n_boot"],
        search=saved["search"],
        hierarchy=saved["hierarchy"],
    )


def _saved_estimate(record: Record, uncertainty: Uncertainty) -> dict[str, Any]:
    fit, remarks = record.fit, record.remarks + uncertainty.remarks
    ranking = fit.ranking and [
        {"terms": terms, "df": df, "score": score} for terms, df, score in fit.ranking
    ]
    return {
        "method": fit.method.name,
        "params": fit.params,
        "kept": fit.kept,
        "cov": uncertainty.cov,
        "df": uncertainty.df,
        "converged": fit.converged,
        "violation": fit.violation,
        "lam": fit.lam,
        "nu": fit.nu,
        "score": fit.score,
        "statistic": fit.statistic,
        "weights": fit.weights,
        "selected_equations": fit.selected_equations,
        "bias": fit.bias,
        "ranking": ranking,
    } | _saved_remarks(remarks)


def _saved_remarks(remarks: tuple[Remark, ...]) -> dict[str, Any]:
    return {
        "notes": [text for text, category in remarks if not category],
        "warnings": [text for text, category in remarks if category],
    }


def average_of(saved: SavedAveraged, labels: Labels) -> AverageRecord:
    """The average, under its model's labels."""
    columns = saved["coefficients"], saved["errors"], saved["owners"]
    if {len(column) for column in columns} != {len(labels.design.names)}:
        raise ValueError("the average does not match the model")
    return AverageRecord(
        labels, *columns, saved["inclusion"], saved["converged"], remarks_of(saved)
    )


def fit_of(saved: SavedEstimate, task: Task) -> Fit:
    """The fit, as the answer to its task."""
    kept, size, ranking = saved["kept"], len(task.terms.term_of), saved["ranking"]
    in_range = np.array_equal(kept, np.intersect1d(kept, np.arange(size)))
    if not in_range or len(saved["params"]) != size or saved["cov"].shape != (len(kept),) * 2:
        raise ValueError("the estimate does not match the model")
    if saved["bias"] is not None and len(saved["bias"]) != size:
        raise ValueError("the bias does not match the model")
    return Fit(
        task=task,
        method=METHODS[saved["method"]],
        params=saved["params"],
        kept=kept,
        converged=saved["converged"],
        violation=saved["violation"],
        lam=saved["lam"],
        nu=saved["nu"],
        score=saved["score"],
        statistic=saved["statistic"],
        weights=saved["weights"],
        selected_equations=saved["selected_equations"],
        bias=saved["bias"],
        ranking=None if ranking is None else tuple(Ranked(**row) for row in ranking),
    )


def truncation_of(saved: SavedTruncation | None, fit: Fit) -> Truncation | None:
    """How narrowly the fit's terms were selected, if the file says."""
    if saved and (len(saved["shares"]), len(saved["df"])) != (len(fit.support), len(fit.kept)):
        raise ValueError("the truncation does not match the estimate")
    return saved and Truncation(saved["shares"], saved["df"])


def remarks_of(saved: SavedEstimate | SavedAveraged) -> tuple[Remark, ...]:
    """The warnings and notes, as they were worded when the fit was saved."""
    warnings = [Remark(text, PenelWarning) for text in saved["warnings"]]
    return (*warnings, *map(Remark, saved["notes"]))
