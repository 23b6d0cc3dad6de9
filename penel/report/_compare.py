"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError, check_alpha, check_choice, check_count
from penel.report._tables import DASH, INTERVALS, Summary, Table, number

_MOST_ROWS = 50


class Comparison(Summary):
    """The table that :func:`penel.compare` returns; see ``as_text``, ``as_html``, ``as_latex``.

    Attributes
    ----------
    params, bse : DataFrame
        The numbers, with one column for each fit.
    """

    def __init__(
        self, fits: Mapping[str, Any], digits: int, method: str | None = None, alpha: float = 0.05
    ) -> None:
        params = {name: _named(fit.params, fit) for name, fit in fits.items()}
        index = pd.Index(list(dict.fromkeys(k for column in params.values() for k in column.index)))
        self.params = pd.DataFrame({name: column.reindex(index) for name, column in params.items()})
        errors_of = {name: _named(fit.bse, fit).reindex(index) for name, fit in fits.items()}
        self.bse = pd.DataFrame(errors_of)
        cells = {}
        for name, fit in fits.items():
            spreads = [f"({number(error, digits)})" for error in self.bse[name]]
            if method:
                spreads = _intervals(fit, index, method, alpha, digits)
            parts = zip(self.params[name], self.bse[name], spreads, strict=True)
            cells[name] = [_cell(value, error, spread, digits) for value, error, spread in parts]
        self._frame = frame = pd.DataFrame(cells, index=index)
        shown = "Standard errors in parentheses"
        if method:
            shown = f"{100 * (1 - alpha):g}% {INTERVALS[method]} intervals in brackets"
        notes = [f"{shown}; a dash marks a dropped term."]
        if len(frame) > _MOST_ROWS:
            frame = frame[~frame.isin([DASH, ""]).all(axis=1)]
            notes.append(f"{len(index) - len(frame)} terms that no fit keeps are not shown.")
        for name, fit in fits.items():
            notes += [f"Warning, {name}: {text}" for text in getattr(fit, "warnings", ())]
        rows = [[str(label), *row] for label, row in zip(frame.index, frame.values, strict=True)]
        super().__init__("", [Table(rows, ["", *fits], "l" + "r" * len(fits))], notes)

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, with one column for each fit."""
        return self._frame.copy()


def _named(values: Any, fit: Any) -> pd.Series:
    """Some of statsmodels' results are bare arrays, whose names the model has."""
    names = getattr(getattr(fit, "model", None), "exog_names", None)
    if isinstance(values, pd.Series) or names is None or len(names) != len(values):
        return pd.Series(values)
    return pd.Series(values, names)


def _intervals(fit: Any, index: pd.Index, method: str, alpha: float, digits: int) -> list[str]:
    """A fit from statsmodels selected nothing, so its own intervals serve as selective ones."""
    if hasattr(fit, "el_weights"):
        bounds = fit.conf_int(alpha, method=method)
    elif method != "el" and hasattr(fit, "conf_int"):
        bounds = fit.conf_int(alpha)
    else:
        raise PenelError(f"A {type(fit).__name__} has no {method!r} intervals. Leave method out.")
    bounds = pd.DataFrame(np.asarray(bounds), _named(fit.params, fit).index).reindex(index)
    return [f"[{number(low, digits)}, {number(high, digits)}]" for low, high in bounds.to_numpy()]


def _cell(value: float, error: float, spread: str, digits: int) -> str:
    if np.isnan(value):
        return ""
    if value == 0 and np.isnan(error):
        return DASH
    return f"{number(value, digits)} {spread}"


def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    *,
    digits: int = 4,
    method: str | None = None,
    alpha: float = 0.05,
) -> Comparison:
    """Set fits side by side: each estimate with its standard error, or a dash where dropped.

    Parameters
    ----------
    fits : dict or list of results
        Keys head the columns. statsmodels results are accepted too.
    digits : int
        Decimal places.
    method : {"wald", "selective", "el"}, optional
        Show intervals of this kind in place of the standard errors.
    alpha : float
        One minus their level.

    Returns
    -------
    Comparison
    """
    if isinstance(fits, (list, tuple)):
        fits = {f"({k + 1})": fit for k, fit in enumerate(fits)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(hasattr(f, "bse") for f in fits.values())
    ):
        raise PenelError("compare needs a dict or list of fitted results, such as {'A': m.fit()}.")
    check_choice("method", method, (None, *INTERVALS))
    named = {str(name): fit for name, fit in fits.items()}
    return Comparison(named, check_count("digits", digits, 0), method, check_alpha(alpha))
