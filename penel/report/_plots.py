"""Plots. Each draws on ``ax``, or on a new figure, and returns the figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from penel._penalty_names import resolve_penalty
from penel._typing import Array

_GREY = "0.65"


def _axes(ax: Any, height: float = 4.2) -> Any:
    if ax is None:
        from matplotlib import pyplot  # slow to import, so only on the first plot

        ax = pyplot.subplots(figsize=(7.0, height), layout="constrained")[1]
    return ax


def _literal(text: Any) -> str:
    """Keep matplotlib from reading a name as mathematics, or hiding it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def path(
    params: pd.DataFrame, criterion: pd.Series, chosen: float | None, kept: Sequence[str], ax: Any
) -> Any:
    """Coefficients and the criterion against the level."""
    ax = _axes(ax)
    for name in params.columns:
        style = {"label": _literal(name)} if name in kept else {"color": _GREY, "linewidth": 0.7}
        ax.plot(params.index, params[name], **style)
    ax.axhline(0, color="black", linewidth=0.5)
    if chosen is not None:
        ax.axvline(chosen, color="black", linestyle=":", label=f"chosen lam = {chosen:.3g}")
    ax.set(xscale="log" if params.index.min() > 0 else "linear", xlabel="Penalty level lam")
    ax.set_ylabel("Coefficient x column's standard deviation")
    twin = ax.twinx()
    finite = criterion.where(np.isfinite(criterion))
    line = twin.plot(finite.index, finite, "k--", linewidth=1, label="criterion (right axis)")
    twin.set_ylabel(f"Criterion: {criterion.name}")
    handles = ax.get_legend_handles_labels()[0][-12:] + line
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 4}
    twin.legend(handles=handles, frameon=False, fontsize="small", **place)
    return ax.figure


def coefficients(params: pd.Series, bounds: pd.DataFrame, label: str, ax: Any) -> Any:
    """Estimates with intervals; a dropped term is an open circle at zero."""
    ax = _axes(ax, 1.2 + 0.28 * len(params))
    rows, kept = np.arange(len(params)), bounds[0].notna().to_numpy()
    finite = np.abs(np.append(bounds.to_numpy()[np.isfinite(bounds.to_numpy())], params))
    low, high = np.clip(bounds.to_numpy()[kept], -1.2 * finite.max(), 1.2 * finite.max()).T
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(rows[kept], low, high)
    ax.plot(params[kept], rows[kept], "o")
    ax.plot(params[~kept], rows[~kept], "o", color=_GREY, markerfacecolor="white")
    ax.set_yticks(rows, [_literal(name) for name in params.index])
    ax.set(xlabel=label, ylim=(len(params) - 0.5, -0.5))
    return ax.figure


def inclusion(chances: pd.Series, ax: Any) -> Any:
    """Each term's inclusion probability as a bar."""
    ax, rows = _axes(ax, 1.2 + 0.28 * len(chances)), np.arange(len(chances))
    ax.barh(rows, chances, height=0.6)
    ax.axvline(0.5, color=_GREY, linewidth=0.8)
    ax.set_yticks(rows, [_literal(name) for name in chances.index])
    ax.set(xlabel="Inclusion probability", xlim=(0, 1), ylim=(max(len(chances), 1) - 0.5, -0.5))
    return ax.figure


def profile(
    name: str, grid: Array, curves: dict[str, Array], critical: float, level: str, ax: Any
) -> Any:
    """Statistics against one coefficient, with the critical value."""
    ax = _axes(ax)
    for (label, curve), style in zip(curves.items(), ("-", "--"), strict=True):
        ax.plot(grid, curve, style, label=label)
    ax.axhline(critical, color="black", linestyle=":", label=f"{level} critical value")
    ax.set(xlabel=_literal(name), ylabel="Test statistic", ylim=(0, 2.5 * min(critical, 1e3)))
    ax.legend(frameon=False, loc="upper center")
    return ax.figure


def region(names: Sequence[str], outlines: dict[str, Array], estimate: Array, ax: Any) -> Any:
    """Closed outlines around an estimate; the first is filled."""
    ax = _axes(ax, 5.0)
    for (label, points), style in zip(outlines.items(), ("-", "--"), strict=True):
        line = ax.plot(*np.vstack([points, points[:1]]).T, style, label=label)[0]
        if style == "-" and np.isfinite(points).all():
            ax.fill(*points.T, color=line.get_color(), alpha=0.12)
    ax.plot(*estimate, "k+", markersize=10, label="estimate")
    ax.set(xlabel=_literal(names[0]), ylabel=_literal(names[1]))
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
    return ax.figure


def weights(relative: Array, ax: Any) -> Any:
    """EL weights relative to equal weights."""
    ax = _axes(ax)
    ax.plot(relative, ".", markersize=3)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="Observation", ylabel="EL weight / equal weight")
    return ax.figure


def curves(frame: pd.DataFrame, ax: Any) -> Any:
    """Survival curves, one for each column."""
    ax = _axes(ax)
    for name, curve in frame.items():
        ax.step([0, *frame.index], [1, *curve], where="post", label=_literal(name))
    ax.set(xlabel="Time", ylabel="Survival probability", ylim=(0, 1.02))
    if frame.shape[1] <= 10:
        ax.legend(frameon=False)
    return ax.figure


def patterns(observed: pd.DataFrame, counts: Array, ax: Any) -> Any:
    """One row for each pattern of missing values."""
    ax = _axes(ax, 1.8 + 0.3 * len(observed))
    ax.pcolormesh(~observed.to_numpy(), cmap="Oranges", vmin=-0.2, vmax=1.5, edgecolors="white")
    ax.set_xticks(np.arange(observed.shape[1]) + 0.5, map(_literal, observed.columns), rotation=45)
    ax.set_yticks(np.arange(len(counts)) + 0.5, counts)
    ax.set(ylabel="Rows with the pattern", title="Dark cells are missing", ylim=(len(counts), 0))
    return ax.figure


def plot_penalties(
    penalties: Any = ("scad", "mcp", "lasso", "enet", "hard"), lam: float = 1.0, *, ax: Any = None
) -> Any:
    """Draw penalty functions.

    Parameters
    ----------
    penalties : name, penalty object, or a sequence of them
    lam : float
        The level.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    given = penalties if isinstance(penalties, (list, tuple)) else [penalties]
    chosen = [resolve_penalty(penalty) for penalty in given]
    ax, grid = _axes(ax), np.linspace(-5 * lam, 5 * lam, 401)
    for penalty in chosen:
        ax.plot(grid, penalty.value(grid, lam), label=repr(penalty))
    ax.set(xlabel="Coefficient", ylabel=f"Penalty at lam = {lam:g}")
    ax.legend(frameon=False)
    return ax.figure
