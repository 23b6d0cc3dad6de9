"""The result of a fit."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from penel._exceptions import PenelError, check_choice
from penel._typing import Array
from penel.design._hypotheses import unit_rows
from penel.report import _plots
from penel.report._archive import write_archive
from penel.report._tables import DASH, Summary, Table, number, probability
from penel.results._codec import encode, storable
from penel.results._el import ELMethods
from penel.results._selection import SelectionMethods

_METHODS = {
    "pel": "empirical likelihood",
    "pel2": "doubly penalized EL",
    "likelihood": "likelihood",
    "equations": "estimating equations",
}
_MOST_DROPPED = 40  # more dropped coefficients than this are counted, not listed


class Results(ELMethods, SelectionMethods):
    """A fitted model, with the vocabulary of statsmodels. Models create it; see their ``fit``.

    Standard errors, tests and intervals are conditional on the selected model.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    def summary(
        self,
        alpha: float = 0.05,
        *,
        tests: str = "wald",
        calibration: str | None = None,
        **options: Any,
    ) -> Summary:
        """The table of the fit; it prints as text, and has ``as_html`` and ``as_latex``.

        Parameters
        ----------
        alpha : float
            One minus the level of the Wald intervals.
        tests : {"wald", "el"}
            ``"el"`` shows each coefficient's EL ratio statistic and p-value instead of intervals.
        calibration, **options
            As for :meth:`el_test`.
        """
        columns = {
            "coef": [number(value) for value in self.params],
            "std err": [number(value) for value in self.bse],
            "z": [DASH if np.isnan(value) else f"{value:.3f}" for value in self.tvalues],
            "P>|z|": [probability(value) for value in self.pvalues],
        }
        notes = []
        if check_choice("tests", tests, ("wald", "el")) == "el":
            notes = self._add_el_columns(columns, calibration, options)
        else:
            columns |= self._interval_columns(alpha)
        names, kept = self._design.names, set(self._shown.tolist())
        listed = range(len(names)) if len(names) - len(kept) <= _MOST_DROPPED else sorted(kept)
        if len(listed) < len(names):
            notes.append(f"{len(names) - len(kept)} dropped coefficients are not shown.")
        rows = [
            [names[j], *(c[j] if j in kept else DASH for c in columns.values())] for j in listed
        ]
        table = Table(rows, ["", *columns], "l" + "r" * len(columns))
        return Summary(self.model._title, [self._header(), table], self._notes() + notes)

    def _interval_columns(self, alpha: float) -> dict[str, list[str]]:
        low, high = self.conf_int(alpha).to_numpy().T
        return {
            f"[{alpha / 2:g}": [number(value) for value in low],
            f"{1 - alpha / 2:g}]": [number(value) for value in high],
        }

    def _add_el_columns(
        self, columns: dict[str, list[str]], calibration: str | None, options: dict[str, Any]
    ) -> list[str]:
        size = len(self._design.names)
        columns["ELR"], columns["P(ELR)"], notes = [DASH] * size, [DASH] * size, {}
        for j in self._shown:
            test = self.el_test(unit_rows(self._design, [j]), calibration, **options)
            columns["ELR"][j], columns["P(ELR)"][j] = (
                f"{test.statistic:.3f}",
                probability(test.pvalue),
            )
            notes["kind"] = f"ELR: {test.kind}; calibration {test.calibration!r}."
            if not (test.converged and test.in_hull):
                notes[test.null] = f"{repr(test).splitlines()[-1]} (H0: {test.null})"
        return list(notes.values())

    def _header(self) -> Table:
        settings, estimate, plan = self._settings, self._estimate, self._plan
        method = "adjusted " * (settings.adjusted and self.method == "pel") + _METHODS[self.method]
        left = [("Response", self.model.endog_names), ("Observations", str(self.nobs))]
        left += [("Rows dropped (missing)", str(self._design.dropped)), *self.model._facts(self)]
        right = [("Method", f"{self.method} ({method}{', one step' * settings.one_step})")]
        if plan.search:
            right.append(("Search", plan.search))
        else:
            right.append(
                ("Penalty", "none" if settings.penalty is None else repr(settings.penalty))
            )
        if self.lam is not None:
            right.append(
                ("Level (lam)", f"{self.lam:.4g}, {'relaxed' if settings.relax else 'shrunk'}")
            )
        if self.nu is not None:
            right.append(
                ("Level (nu)", f"{self.nu:.4g}, {len(self.selected_equations or ())} equations")
            )
        if estimate.score is not None:
            right.append(
                (
                    "Criterion",
                    f"{settings.criterion.upper().replace('AUTO', 'auto')} = {estimate.score:.6g}",
                )
            )
        if estimate.statistic is not None and estimate.statistic > 1e-9:
            right.append(("-2 log EL ratio", f"{estimate.statistic:.4f}"))
        right.append(("Covariance", self.cov_type))
        right.append(("Converged", "yes" if self.converged else "NO"))
        height = max(len(left), len(right))
        left, right = (side + [("", "")] * (height - len(side)) for side in (left, right))
        rows = [
            [a and a + ":", b, c and f"  {c}:", d]
            for (a, b), (c, d) in zip(left, right, strict=True)
        ]
        return Table(rows, None, "lrlr")

    def _notes(self) -> list[str]:
        notes = [f"Warning: {text}" for text in self.warnings] + self._estimate.notes
        if self.lam is not None or self._plan.search:
            notes.append(
                "Inference is conditional on the selected model. A dash marks a dropped term."
            )
        return notes

    def plot_coefs(
        self, ax: Any = None, *, alpha: float = 0.05, method: str = "wald", **options: Any
    ) -> Any:
        """Draw the coefficients with their intervals (see :meth:`conf_int`); return the figure."""
        size = len(self._design.names)
        rows = np.arange(size) if size - len(self._shown) <= _MOST_DROPPED else self._shown
        rows = rows[rows != self.model._intercept] if len(rows) > 1 else rows
        if not len(rows):
            raise PenelError("The model has no coefficient to plot.")
        bounds = self.conf_int(alpha, method=method, **options).iloc[rows]
        label = (
            f"Coefficient with {100 * (1 - alpha):g}% {'EL' if method == 'el' else 'Wald'} interval"
        )
        return _plots.coefficients(self.params.iloc[rows], bounds, label, ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw each unit's EL weight relative to an equal weight; return the figure."""
        if self._estimate.weights is None:
            raise PenelError('Only an EL fit has EL weights. Use method="pel".')
        freq = self.model._equations(self._settings).freq
        with np.errstate(all="ignore"):
            return _plots.weights(self._estimate.weights[: len(freq)] * freq.sum() / freq, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the data it used, to a file that :func:`penel.load` reads.

        The file holds JSON and arrays, and no pickle. It is replaced whole or not at all.
        """
        self._covariance()
        arguments = dict(self.model._arguments)
        for name in ("func", "jac", "data"):  # code cannot be stored; load takes these again
            if name in arguments and not storable(arguments[name]):
                arguments[name] = None
        kind = next(k for k in type(self.model).__mro__ if k.__module__.startswith("penel."))
        content = {"model": kind.__name__, "arguments": arguments, "plan": self._plan}
        arrays: list[Array] = []
        write_archive(path, encode(content | {"estimate": self._estimate}, arrays), arrays)
