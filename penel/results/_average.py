"""Coefficients averaged over supports, for prediction."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from penel.report import _plots
from penel.report._tables import Summary, Table, number
from penel.results import _prediction, _saved
from penel.results._record import AverageRecord

if TYPE_CHECKING:
    from penel.models._model import Model

_MOST_LISTED = 40  # terms; of more than this, the likeliest are listed


class Average:
    """Coefficients averaged over the models that the data support, from :meth:`Model.average`.

    Attributes
    ----------
    model
        The model that was averaged.
    """

    def __init__(self, model: Model[Any], record: AverageRecord) -> None:
        self.model, self._record, self._design = model, record, record.labels.design

    def __repr__(self) -> str:
        return f"<penel {self._record.labels.title}: averaged over {len(self.inclusion)} terms>"

    @property
    def params(self) -> pd.Series:
        """The averaged coefficients."""
        return pd.Series(self._record.values, self._record.coefficients.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their posterior standard deviations, which include the doubt about the model."""
        return pd.Series(self._record.errors, self._record.coefficients.names, copy=True)

    @property
    def inclusion(self) -> pd.Series:
        """Each term's probability of being in the model, without the intercept."""
        return pd.Series(self._record.inclusion, name="inclusion", dtype=float)

    @property
    def converged(self) -> bool:
        """Whether the point at which the equations were linearised had settled."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """The text of every warning about this average."""
        return [text for text, category in self._record.remarks if category]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.index)

    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Predict at the averaged coefficients.

        Parameters
        ----------
        exog, which, offset, exposure
            As for :meth:`Results.predict`.
        """
        return _prediction.predict(self._record, exog, which, offset=offset, exposure=exposure)

    @property
    def fittedvalues(self) -> pd.Series:
        """:meth:`predict` for the rows used."""
        return self.predict()

    def _likeliest(self) -> pd.Series:
        return self.inclusion.sort_values(ascending=False, kind="stable").head(_MOST_LISTED)

    def summary(self) -> Summary:
        """The table of coefficients and inclusion probabilities."""
        record, labels = self._record, self._record.labels
        hidden = set(record.inclusion) - set(self._likeliest().index)
        rows = [
            [name, number(value), number(error), f"{record.inclusion.get(owner, 1.0):.3f}"]
            for name, owner, value, error in zip(
                self._record.coefficients.names,
                record.owners,
                record.values,
                record.errors,
                strict=True,
            )
            if owner not in hidden
        ]
        facts = [
            ["Response:", labels.response_name],
            ["Observations:", str(self.nobs)],
            ["Rows dropped (missing):", str(self._design.dropped)],
            ["Converged:", "yes" if self.converged else "NO"],
        ]
        notes = [f"Warning: {text}" if category else text for text, category in record.remarks]
        notes.append("The coefficients are shrunk: use them to predict, and fit() to explain.")
        if hidden:
            notes.append(f"{len(hidden)} less likely terms are not shown.")
        tables = [
            Table(facts, None, "lr"),
            Table(rows, ["", "coef", "std dev", "inclusion"], "lrrr"),
        ]
        return Summary(f"{labels.title}, averaged", tables, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the likeliest terms' inclusion probabilities, and return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        """
        return _plots.inclusion(self._likeliest(), ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the average, with the data it used, to a file that :func:`penel.load` reads.

        Parameters
        ----------
        path : str or path
        """
        _saved.write_average(path, self._record)
