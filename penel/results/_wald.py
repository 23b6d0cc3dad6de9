"""Wald tests and prediction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from penel._exceptions import PenelError, check_alpha, listing, warn
from penel._linalg import solve_symmetric
from penel._typing import Array
from penel.design._hypotheses import independent_rows, parse_hypothesis
from penel.results._core import Core


@dataclass
class Prediction:
    """Predictions with their uncertainty, from :meth:`penel.Results.get_prediction`."""

    _eta: pd.Series
    _errors: Array
    _result: WaldMethods
    _which: str

    def _mapped(self, shift: float = 0.0) -> tuple[Array, Array]:
        eta = self._eta.to_numpy() + shift * self._errors
        with np.errstate(all="ignore"):
            return self._result.model._transform(eta, self._which)

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return self._mapped()[0]

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        return np.abs(self._mapped()[1]) * self._errors

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the mean, shape (rows, 2), formed on the scale of the linear predictor."""
        z = special.ndtri(1 - check_alpha(alpha) / 2)
        return np.sort(np.column_stack([self._mapped(-z)[0], self._mapped(z)[0]]), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se`` and its interval; for least squares, also a new observation's."""
        mean, (low, high) = self.predicted_mean, self.conf_int(alpha).T
        table = {"mean": mean, "mean_se": self.se_mean, "mean_ci_lower": low, "mean_ci_upper": high}
        noise = self._result.model._noise_variance(self._result)
        if noise is not None:
            half = special.ndtri(1 - alpha / 2) * np.sqrt(noise + self._errors**2)
            table |= {"obs_ci_lower": mean - half, "obs_ci_upper": mean + half}
        return pd.DataFrame(table, self._eta.index)


class WaldMethods(Core):
    """Inference from the estimate and its covariance."""

    def _dropped_in(self, rows: Array) -> str | None:
        """An explanation, if these contrasts touch a dropped term."""
        touched = np.count_nonzero(rows, axis=0)
        touched[self._shown] = 0
        dropped = np.flatnonzero(touched)
        if not dropped.size:
            return None
        return (
            f"{listing(self._design.names[j] for j in dropped)} was dropped by the selection: it "
            "is fixed at zero, not estimated, so the selected model cannot test it. Test it in "
            "fit(penalty=None), or keep it with fit(unpenalized=[...])."
        )

    def _contrasts(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """Independent rows over the kept parameters, on the engine's scale, and their values."""
        explanation = self._dropped_in(rows)
        if explanation:
            raise PenelError(explanation)
        kept = self._estimate.kept
        wide = np.zeros((len(rows), len(kept)))
        wide[:, : len(self._shown)] = rows[:, self._shown]
        keep = independent_rows(rows, values)
        return self._scaling.contrasts(wide[keep]), values[keep]

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Wald z tests, one for each row of a linear hypothesis.

        ``r_matrix`` is as for :meth:`el_test`. A row that involves a dropped term gives NaN and a
        warning; the other rows are unaffected.
        """
        rows, values = parse_hypothesis(self._design, r_matrix)
        effect, kept = rows @ self.params.to_numpy(), rows[:, self._shown]
        errors = np.sqrt(np.abs((kept @ self._shown_covariance() * kept).sum(axis=1)))
        errors[np.count_nonzero(kept, axis=1) < np.count_nonzero(rows, axis=1)] = np.nan
        explanation = self._dropped_in(rows)
        if explanation:
            warn(explanation)
        with np.errstate(all="ignore"):
            z = (effect - values) / errors
        return ContrastResults(
            effect=effect, statistic=z, sd=errors, df_denom=self.df_resid, distribution="norm"
        )

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> ContrastResults:
        """The joint Wald chi-square test of a linear hypothesis, written as for :meth:`el_test`.

        ``scalar=False`` gives the statistic as a 1 x 1 array, as older statsmodels did.
        """
        rows, values = parse_hypothesis(self._design, r_matrix)
        self._contrasts(rows, values)
        keep = independent_rows(rows, values)
        gap, kept = (rows @ self.params.to_numpy() - values)[keep], rows[keep][:, self._shown]
        chi2 = float(gap @ solve_symmetric(kept @ self._shown_covariance() @ kept.T, gap))
        value = chi2 if scalar else np.array([[chi2]])
        return ContrastResults(
            chi2=value,
            df_denom=len(gap),
            statistic=value,
            distribution="chi2",
            distargs=(len(gap),),
        )

    def _linear_predictor(self, exog: Any, **given: Any) -> tuple[Array, pd.Series]:
        x, index = self._design.exog, self._design.index
        if exog is not None:
            x, index = self._design.new_rows(exog)
        offset = self.model._offset(exog, len(x), given)
        return x, pd.Series(x @ self.params.to_numpy() + offset, index)

    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Predict for new rows, or for the rows used. A row with a missing value gives NaN.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            The formula's variables, or the design's columns.
        which : {"mean", "linear"}
            Hazard models give the linear predictor for both; Cox also has ``"hr"``.
        offset, exposure : array or column name, optional
            Needed if the model has one, unless it was a named column that ``exog`` has too.
        """
        eta = self._linear_predictor(exog, offset=offset, exposure=exposure)[1]
        with np.errstate(all="ignore"):
            return pd.Series(self.model._transform(eta.to_numpy(), which)[0], eta.index)

    def get_prediction(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """As :meth:`predict`, with standard errors and intervals."""
        x, eta = self._linear_predictor(exog, offset=offset, exposure=exposure)
        kept = x[:, self._shown]
        errors = np.sqrt(np.abs((kept @ self._shown_covariance() * kept).sum(axis=1)))
        return Prediction(eta, np.where(eta.isna(), np.nan, errors), self, which)

    @property
    def fittedvalues(self) -> pd.Series:
        """:meth:`predict` for the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Response less fitted value; martingale residuals for hazard models."""
        with np.errstate(all="ignore"):
            return pd.Series(self.model._residuals(self), self._design.index)
