"""Put the engine's outcome on the user's scale, and its faults into words."""

from __future__ import annotations

import numpy as np

from penel._exceptions import (
    ConvergenceWarning,
    ConvexHullWarning,
    DegenerateFitWarning,
    PenelWarning,
    SeparationWarning,
    listing,
)
from penel.design._scaling import Scaling
from penel.results._record import Estimate
from penel.selection._settings import Outcome, Terms

Alert = tuple[str, type[PenelWarning]]

_FAULTS: dict[str, Alert] = {
    "separation": (
        "Separation: {} predict(s) the response perfectly in some rows, so unpenalized estimates "
        "are infinite. Merge or drop those terms, or shrink them with method='likelihood', "
        "penalty='lasso', relax=False.",
        SeparationWarning,
    ),
    "perfect": (
        "The fit is perfect: the residuals are zero, so standard errors mean nothing. Check that "
        "the response is not among the covariates.",
        DegenerateFitWarning,
    ),
    "degenerate": (
        "The equation of {} has no variance at the unpenalized fit, as when a level has one row, "
        "so its standard error is too small. Merge or drop rare levels.",
        DegenerateFitWarning,
    ),
    "hull": (
        "Zero is outside the convex hull of the equations, so the empirical likelihood is zero and "
        "these are not EL estimates. Use adjusted=True or fewer equations.",
        ConvexHullWarning,
    ),
}
_WIDE_CYCLE = 1.0  # standard errors


def to_estimate(outcome: Outcome, terms: Terms, scaling: Scaling) -> Estimate:
    """The outcome on the user's scale."""
    keep = np.zeros(len(terms.weights) + 1, dtype=bool)
    keep[[-1, *outcome.support]] = True
    estimate = Estimate(
        scaling.external(outcome.beta),
        np.flatnonzero(keep[terms.term_of]),
        bool(outcome.converged and np.isfinite(outcome.beta).all()),
        outcome.violation,
        outcome.method,
        outcome.lam,
        outcome.nu,
        outcome.score,
        outcome.statistic,
        outcome.weights,
        outcome.equations,
        None if outcome.bias is None else scaling.external(outcome.bias),
    )
    if not outcome.on_path:
        estimate.notes.append("The model is a few drop or add moves from the path at this level.")
    if 0 < outcome.cycle <= _WIDE_CYCLE:
        estimate.notes.append(_cycle(outcome))
    return estimate


def _cycle(outcome: Outcome) -> str:
    return (
        f"The iteration ended in a cycle {outcome.cycle:.2g} standard errors wide; the estimate is "
        "the average over it."
    )


def alerts(outcome: Outcome, asked: str, names: list[str]) -> list[Alert]:
    """The warnings that an outcome calls for; ``names`` are the parameters'."""
    found = []
    for fault in outcome.faults:
        text, category = _FAULTS[fault.kind]
        text = text.format(listing(names[j] for j in fault.where) or "the intercept")
        if asked == "pel" and outcome.method != "pel":
            text += f" EL is not defined here, so method={outcome.method!r} was used."
        found.append((text, category))
    if not outcome.converged and not {"separation", "hull"} & {f.kind for f in outcome.faults}:
        text = f"The fit did not converge (KKT violation {outcome.violation:.2g})."
        found.append((text + " Simplify the model, or try another method.", ConvergenceWarning))
    if outcome.cycle > _WIDE_CYCLE:
        found.append((_cycle(outcome), ConvergenceWarning))
    return found
