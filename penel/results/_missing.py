"""Results of the models for missing covariates."""

from __future__ import annotations

from typing import Any, cast

import pandas as pd

from penel.report._compare import Comparison, compare
from penel.results._results import Results


class AIPWResults(Results):
    """:class:`Results` with the dropout models and the weights."""

    @property
    def dropout_models(self) -> dict[str, Results]:
        """The logistic fit for each step, keyed by the columns that go missing there."""
        return dict(cast(Any, self.model)._dropout_fits)

    def dropout_table(self) -> Comparison:
        """The dropout models side by side, as in Table 4 of Johnson, Lin and Zeng (2008)."""
        return compare({f"{name} missing": fit for name, fit in self.dropout_models.items()})

    @property
    def weights(self) -> pd.Series:
        """One over the estimated chance of being complete; zero for incomplete rows."""
        weights = cast(Any, self.model)._weights()
        return pd.Series(weights, self._design.index, name="weight", copy=True)


class EMResults(Results):
    """:class:`Results` with the selected covariate models."""

    @property
    def covariate_models(self) -> dict[str, pd.DataFrame]:
        """For each modelled covariate, the ``coef`` and ``std err`` of its regression.

        A dropped regressor has coefficient zero and a NaN error. A binary covariate's regression
        is logistic, for its larger value.
        """
        table = pd.DataFrame({"coef": self._estimate.params, "std err": self._all_errors()})
        return {
            name: table.iloc[first : first + len(inputs)].set_axis(inputs)
            for name, first, inputs in cast(Any, self.model)._covariate_blocks()
        }

    def covariate_table(self) -> pd.Series:
        """Each modelled covariate's selected regressors, as in Table XV of Shi (2012)."""
        constant = self._design.names[self.model._intercept or 0]
        chosen = {
            name: ", ".join(table.index[table["coef"] != 0].drop(constant, errors="ignore")) or "-"
            for name, table in self.covariate_models.items()
        }
        return pd.Series(chosen, name="regressors", dtype=object)

    @property
    def loglike_history(self) -> list[float]:
        """The observed log-likelihood over the EM steps of the unpenalized fit."""
        return list(getattr(self.model._equations(self._settings), "history", ()))
