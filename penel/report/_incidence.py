"""The plot of cumulative incidence."""

from __future__ import annotations

from typing import Any

import pandas as pd

from penel.report._plots import _axes, _literal

_MOST_IN_A_LEGEND = 10  # curves, beyond which the colours repeat


def incidence_curves(frame: pd.DataFrame, ax: Any) -> Any:
    """One rising step function for each column."""
    ax = _axes(ax)
    for name, curve in frame.items():
        ax.step([0, *frame.index], [0, *curve], where="post", label=_literal(name))
    ax.set(xlabel="Time", ylabel="Cumulative incidence", ylim=(0, None))
    if frame.shape[1] <= _MOST_IN_A_LEGEND:
        ax.legend(frameon=False)
    return ax.figure
