"""The covariance that a plan asks for, on the user's scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel._exceptions import ConvergenceWarning, DegenerateFitWarning, quiet
from penel.inference._covariance import Covariance, Resampling, bootstrap, model_based, sandwich
from penel.methods._fit import Fit
from penel.results._record import Plan, Record, Remark, Uncertainty, announce

COV_TYPES = ("sandwich", "model", "bootstrap")
#: Resamples that fail are the extreme ones, so losing more than this share thins the tails.
MOST_FAILED = 0.02


def with_uncertainty_if_costly(record: Record) -> Record:
    """A covariance that may take long or be refused is computed with the fit; others can wait."""
    if record.plan.cov_type not in ("model", "bootstrap"):
        return record
    uncertainty = uncertainty_of(record)
    announce(uncertainty.remarks)
    return replace(record, uncertainty=uncertainty)


@quiet
def uncertainty_of(record: Record) -> Uncertainty:
    """The covariance, with what the user must hear about it."""
    found, draws = _covariance(record.fit, record.plan), record.plan.n_boot
    cov, remarks = record.fit.scaling.covariance(found.matrix), []
    if found.perturbed:
        text = f"The equations are step functions, so the covariance is from {draws} multiplier"
        remarks.append(Remark(text + " resamples."))
    if found.failed:
        remarks.append(_failures(found.failed, draws))
    variances = cov.diagonal()[: len(record.shown)]
    explained = any(remark.category for remark in (*record.remarks, *remarks))
    if not explained and not ((variances > 0) & (variances < np.inf)).all():
        remarks.append(Remark("Some standard errors are zero or undefined.", DegenerateFitWarning))
    return Uncertainty(cov, tuple(remarks))


def _covariance(fit: Fit, plan: Plan) -> Covariance:
    resampling = Resampling(plan.n_boot, fit.settings.seed, fit.task.workers)
    if plan.cov_type == "model":
        return model_based(fit.estimator, fit.method.own_equations(fit))
    if plan.cov_type == "bootstrap":
        return bootstrap(fit.estimator, resampling)
    if fit.covariance is not None:
        return Covariance(fit.covariance)
    return sandwich(fit.estimator, resampling)


def _failures(failed: int, draws: int) -> Remark:
    text = f"{failed} of {draws} resampled fits failed and were left out."
    if failed > MOST_FAILED * draws:
        return Remark(text + " The standard errors may be too small.", ConvergenceWarning)
    return Remark(text)
