"""Linear, robust and generalized linear models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.robust import norms

from penel._exceptions import PenelError
from penel._typing import Array
from penel.design._matrix import prepare
from penel.design._standardise import check_rank
from penel.equations._base import Equations
from penel.equations._huber import Huber
from penel.equations._index import generalized_linear
from penel.methods._fit import Fit
from penel.models._families import (
    check_sign,
    checked_response,
    counted_trials,
    family_facts,
    offsets_of,
    resolve_family,
    split_counts,
)
from penel.models._model import Model
from penel.results._results import Results


class GLM(Model[Results]):
    """Generalized linear model: ``g_i = x_i (y_i - mu_i) mu_i' / V(mu_i)``.

    Only the mean has to be right; the variance function is a working choice (Kolaczyk 1994).

    Parameters
    ----------
    endog : array_like, shape (n,), or (n, 2) for binomial successes and failures
        Numbers, True/False, or two levels of which the second is the event.
    exog : array_like, shape (n, p)
        No intercept is added; a constant column is taken as one.
    family : str or statsmodels family, default "gaussian"
    offset, exposure, freq_weights : array_like, shape (n,), optional
    missing : {"raise", "drop"}
    """

    _title = "Generalized linear model"
    _methods = ("pel", "pel2", "likelihood", "equations", "quasi")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        missing: str = "raise",
    ) -> None:
        self.family = resolve_family(family)
        endog, failures = split_counts(endog, self.family)
        design, columns = prepare(
            exog,
            missing,
            y=endog,
            failures=failures,
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
        )
        self._response_name = str(columns["y"].name)
        self._trials: Array | None = None
        if failures is None:
            self.endog, self._event = checked_response(columns, self.family, design)
            endog = columns["y"]
        else:
            self.endog, self._trials, endog = counted_trials(columns, self.family)
            self._event = None
        self._notice_labels(columns.pop("y"))
        self._adopt(design, {"endog": endog, "exog": design, "family": self.family} | columns)
        self._offsets, self._freq = offsets_of(design, columns, self.family), None
        if freq_weights is not None:
            self._freq = self._frequencies(columns["freq_weights"])

    def _frequencies(self, column: pd.Series) -> Array:
        freq = check_sign(column, "frequency weight", zero=True)
        if not freq.all():
            check_rank(self._x[freq > 0], self._design.names, " in the rows with weight")
        if not np.allclose(freq, np.round(freq), rtol=1e-9, atol=0):
            self._notice(
                f"The frequency weights {column.name!r} are not whole numbers. They are taken as "
                "counts of repeated rows, so if they are sampling or precision weights, the "
                "standard errors are wrong."
            )
        return freq

    def _build(self) -> Equations:
        weighting = {"freq": self._freq, "trials": self._trials}
        offset = self._offsets.total()
        return generalized_linear(self.endog, self._x, self.family, offset=offset, **weighting)

    def _row_count(self) -> float:
        if self._freq is None:
            return self.nobs
        total = float(self._freq.sum())
        return int(total) if total.is_integer() else total

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        total = [] if self._freq is None else [("Sum of weights", f"{self._freq.sum():g}")]
        return total + family_facts(self.family, self._response_name, self._event)

    def _links(self) -> dict[str, Any]:
        return super()._links() | {"mean": self.family.link}


class OLS(GLM):
    """Linear regression: ``g_i = x_i (y_i - x_i'beta)`` (Owen 1991).

    Parameters
    ----------
    endog : array_like, shape (n,)
    exog : array_like, shape (n, p)
        No intercept is added; a constant column is taken as one.
    missing : {"raise", "drop"}
    offset, freq_weights : array_like, shape (n,), optional
    """

    _title = "Linear regression"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "raise",
        *,
        offset: Any = None,
        freq_weights: Any = None,
    ) -> None:
        super().__init__(endog, exog, None, offset, None, freq_weights, missing)
        del self._arguments["family"]


class RLM(Model[Results]):
    """Huber's (1964) robust regression, with the MAD scale of the unpenalized fit.

    Parameters
    ----------
    endog : array_like, shape (n,)
    exog : array_like, shape (n, p)
        No intercept is added; a constant column is taken as one.
    M : statsmodels.robust.norms.HuberT or float, default 1.345
        The norm, or its corner in units of the scale.
    missing : {"raise", "drop"}
    """

    _title = "Robust linear regression"

    def __init__(self, endog: Any, exog: Any, M: Any = None, missing: str = "raise") -> None:
        norm = norms.HuberT() if M is None else M
        corner = norm.t if isinstance(norm, norms.HuberT) else norm
        if not isinstance(corner, (int, float)) or not 0 < corner < np.inf:
            raise PenelError("M must be statsmodels' HuberT(t), or its positive corner t.")
        design, columns = prepare(exog, missing, y=endog)
        self._corner, self._response_name = float(corner), str(columns["y"].name)
        self.endog = checked_response(columns, families.Gaussian(), design)[0]
        self._adopt(design, {"endog": columns["y"], "exog": design, "M": self._corner})

    def _build(self) -> Equations:
        return Huber(self.endog, self._x, self._corner)

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        return [("Norm", f"Huber ({self._corner:g})")]
