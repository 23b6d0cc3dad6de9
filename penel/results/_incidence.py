"""Results of a model for competing risks."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from penel._exceptions import PenelError
from penel.report._incidence import incidence_curves
from penel.results._survival import HazardResults


class FineGrayResults(HazardResults):
    """:class:`HazardResults` of the subdistribution hazard, with the cumulative incidence."""

    @property
    def hazard_ratios(self) -> pd.Series:
        """exp(params): the subdistribution hazard ratios."""
        with np.errstate(over="ignore"):
            return np.exp(self.params)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> NoReturn:
        """Refuse, since survival depends on the other causes too.

        Parameters
        ----------
        exog, times, strata, offset
            As for :meth:`HazardResults.predict_survival`.
        """
        raise PenelError(
            "A model of one cause among several has no survival curve. Use "
            "predict_cumulative_incidence or plot_cumulative_incidence."
        )

    def predict_cumulative_incidence(
        self, exog: Any = None, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """The chance of an event of this cause by each time (rows), for each new row (columns).

        Parameters
        ----------
        exog, times, strata, offset
            As for :meth:`HazardResults.predict_survival`.
        """
        return 1 - super().predict_survival(exog, times, strata=strata, offset=offset)

    def plot_cumulative_incidence(
        self,
        exog: Any,
        ax: Any = None,
        *,
        times: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> Any:
        """Draw :meth:`predict_cumulative_incidence` for these rows, and return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        exog, times, strata, offset
            As for :meth:`HazardResults.predict_survival`.
        """
        curves = self.predict_cumulative_incidence(exog, times, strata=strata, offset=offset)
        frame = self._record.design.rows(exog).frame
        if frame is not None and pd.api.types.is_integer_dtype(frame.index):
            curves.columns = self._described(frame)
        return incidence_curves(curves, ax)
