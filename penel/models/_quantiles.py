"""One regression at several quantiles."""

from __future__ import annotations

from typing import Any

from penel.models._model import Model
from penel.results._quantiles import QuantileResults
from penel.results._results import Results


class SeveralQuantiles:
    """What a quantile regression is when ``q`` is a list. ``models`` has one model for each."""

    def __init__(self, models: list[tuple[float, Model[Results]]]) -> None:
        self.models = {float(q): model for q, model in sorted(models, key=lambda pair: pair[0])}

    def fit(self, *arguments: Any, **options: Any) -> QuantileResults:
        """Select and estimate at each quantile, with the arguments of :meth:`Model.fit`."""
        return QuantileResults({q: m.fit(*arguments, **options) for q, m in self.models.items()})
