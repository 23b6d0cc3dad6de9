"""Put into words what the user must hear about a fit."""

from __future__ import annotations

from penel._exceptions import (
    ConvergenceWarning,
    ConvexHullWarning,
    DegenerateFitWarning,
    SeparationWarning,
    listing,
)
from penel.design._matrix import Design
from penel.methods._fit import Fit
from penel.results._record import Plan, Remark

_FAULTS = {
    "separation": Remark(
        "Separation: {} predict(s) the response perfectly in some rows, so unpenalized estimates "
        "are infinite. Merge or drop those terms, or shrink them with method='likelihood', "
        "penalty='lasso', relax=False.",
        SeparationWarning,
    ),
    "perfect": Remark(
        "The fit is perfect: the residuals are zero, so standard errors mean nothing. Check that "
        "the response is not among the covariates.",
        DegenerateFitWarning,
    ),
    "degenerate": Remark(
        "The equation of {} has no variance at the unpenalized fit, as when a level has one row, "
        "so its standard error is too small. Merge or drop rare levels.",
        DegenerateFitWarning,
    ),
    "hull": Remark(
        "Zero is outside the convex hull of the equations, so the empirical likelihood is zero and "
        "these are not EL estimates. Use adjusted=True or fewer equations.",
        ConvexHullWarning,
    ),
}
_WIDE_CYCLE = 1.0  # standard errors; a narrower cycle is lost in the sampling error
_MANY_DROPPED = 0.1  # the share of rows beyond which complete cases waste enough to mention


def remarks_on(fit: Fit, plan: Plan, names: list[str], own: list[Remark]) -> tuple[Remark, ...]:
    """The remarks that any fit calls for, around the model's ``own``; ``names`` are parameters'."""
    remarks = _faults(fit, names)
    if not fit.on_path:
        remarks.append(Remark("The model is a few drop or add moves from the path at this level."))
    if fit.cycle > 0:
        text = (
            f"The iteration ended in a cycle {fit.cycle:.2g} standard errors wide; the estimate is "
            "the average over it."
        )
        remarks.append(Remark(text, ConvergenceWarning if fit.cycle > _WIDE_CYCLE else None))
    if fit.task.method != plan.method:
        remarks.append(Remark(fit.task.method.reason(fit.task)))
    remarks += [*own, *map(Remark, fit.method.advice(fit))]
    if fit.unranked:
        text = f"{fit.unranked} subsets did not converge and were not ranked."
        remarks.append(Remark(text, ConvergenceWarning))
    return tuple(remarks)


def _faults(fit: Fit, names: list[str]) -> list[Remark]:
    remarks = []
    for fault in fit.faults:
        text, category = _FAULTS[fault.kind]
        text = text.format(listing(names[j] for j in fault.where) or "the intercept")
        if fit.method != fit.task.method:
            text += f" EL is not defined here, so method={fit.method.name!r} was used."
        remarks.append(Remark(text, category))
    explained = any(fault.kind in ("separation", "hull") for fault in fit.faults)
    if not fit.converged and not explained:
        text = (
            f"The fit did not converge (KKT violation {fit.violation:.2g}). Simplify the model, "
            "or try another method."
        )
        remarks.append(Remark(text, ConvergenceWarning))
    return remarks


def dropped_rows(design: Design) -> list[Remark]:
    """A pointer to the models for missing covariates, if many rows were left out."""
    rows = design.dropped + len(design.index)
    if design.dropped <= _MANY_DROPPED * rows:
        return []
    text = (
        f"{design.dropped} of {rows} rows were dropped for missing values. The aipw and em models "
        "can use rows with missing covariates."
    )
    return [Remark(text)]
