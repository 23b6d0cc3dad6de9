"""Effects, and the balance of their controls."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penel.report._plots import _axes, _literal

_MOST_CONTROLS = 30  # rows that a figure can label
_BALANCED = 0.1  # the usual bound on a standardized difference (Austin 2009)


def effects(estimates: pd.Series, bounds: pd.DataFrame, label: str, ax: Any) -> Any:
    """Estimates with their intervals."""
    ax, rows = _axes(ax, 1.4 + 0.3 * len(estimates)), np.arange(len(estimates))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, bounds[0], bounds[1])
    ax.plot(estimates, rows, "o")
    ax.set_yticks(rows, map(_literal, estimates.index))
    ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    return ax.figure


def balance(table: pd.DataFrame, ax: Any) -> Any:
    """Standardized differences before and after weighting, the largest on top."""
    table = table.loc[table.abs().max(axis=1).nlargest(_MOST_CONTROLS).index[::-1]]
    ax, rows = _axes(ax, 1.6 + 0.25 * len(table)), np.arange(len(table))
    ax.axvspan(-_BALANCED, _BALANCED, color="0.92")
    ax.plot(table["before"], rows, "o", fillstyle="none", label="Before weighting")
    ax.plot(table["after"], rows, "o", label="After weighting")
    ax.set_yticks(rows, map(_literal, table.index))
    ax.set_xlabel("Standardized difference, treated less untreated")
    ax.legend(frameon=False)
    return ax.figure
