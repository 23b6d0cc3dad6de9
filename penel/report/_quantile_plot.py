"""A coefficient over the quantiles."""

from __future__ import annotations

from typing import Any

import pandas as pd


def over_quantiles(estimates: pd.Series, bounds: pd.DataFrame, level: str, ax: Any) -> Any:
    """The estimates as a line, with a band wherever the term was kept."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.0, 4.2), layout="constrained")[1]
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.fill_between(bounds.index, bounds[0], bounds[1], alpha=0.25, linewidth=0)
    ax.vlines(bounds.index, bounds[0], bounds[1], linewidth=0.8)
    ax.plot(estimates.index, estimates, marker="o")
    name = str(estimates.name).replace("$", r"\$")
    ax.set(xlabel="Quantile", ylabel=f"Coefficient of {name}, with {level} interval")
    return ax.figure
