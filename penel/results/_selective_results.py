"""A selected model in the shape that other packages' tables read."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from penel._typing import Array
from penel.report._columns import Facts

if TYPE_CHECKING:
    from penel.results._results import Results

#: What ``summary_col`` and maketables ask of a fit as a whole, which the selection does not alter.
_OF_THE_FIT = (
    *("nobs", "df_model", "df_resid", "use_t", "cov_type", "warnings"),
    *("rsquared", "rsquared_adj", "llf", "aic", "bic", "deviance", "concordance"),
)


class _Names(NamedTuple):
    """What those tables read from a model."""

    endog_names: str
    exog_names: list[str]


class SelectiveResults:
    """The kept coefficients with tests that allow for the selection: :attr:`Results.selective`.

    It also has the fit's statistics, such as ``nobs`` and ``rsquared``.

    Attributes
    ----------
    params, bse, tvalues : Series
        As in the fit.
    pvalues : Series
        Conditional on each term having been selected.
    model
        The names of the response and of the kept coefficients.
    """

    def __init__(self, fit: Results, kept: Array) -> None:
        self._fit, self._kept = fit, kept
        self.params, self.bse = fit.params.iloc[kept], fit.bse.iloc[kept]
        self.tvalues = fit.tvalues.iloc[kept]
        self.pvalues = fit.selective_pvalues.iloc[kept].where(self.tvalues.notna())
        self.model = _Names(fit.model.endog_names, list(self.params.index))

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_THE_FIT:
            raise AttributeError(f"selective has no {name!r}. Ask the fit itself.")
        return getattr(self._fit, name)

    def __repr__(self) -> str:
        table = {"coef": self.params, "std err": self.bse, "selective p": self.pvalues}
        return repr(pd.DataFrame(table))

    def __table_facts__(self) -> Facts:
        """Its own tests allow for the selection already."""
        return replace(self._fit.__table_facts__(), selects=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Selective intervals, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        return self._fit.conf_int(alpha, method="selective").iloc[self._kept]
