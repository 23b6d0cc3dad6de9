"""A fit's table and its plot of coefficients."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import PenelError
from penel._typing import Array
from penel.design._hypotheses import unit_rows
from penel.report import _plots
from penel.report._tables import DASH, Summary, Table, number, probability
from penel.results._el_tests import TestOptions, el_test
from penel.results._record import Record, Remark

#: Each column's heading, and its text for every coefficient.
Columns = dict[str, list[str]]

_MOST_DROPPED = 40  # more dropped coefficients than this are counted, not listed
_RATIOS = {"logit": "OR", "log": "RR"}
_MOST_WIDTH = 100  # characters, which a notebook shows without scrolling
_ZERO_STATISTIC = 1e-9  # 2W of a fit with no spare equation, up to rounding


def ratio_name(record: Record, wanted: bool | None) -> str | None:
    """What exp(coef) is called, if it is to be shown."""
    links = record.labels.response.links if record.labels.response else {}
    if "hr" in links:
        return None if wanted is False else "HR"
    name = _RATIOS.get(type(links.get("mean")).__name__.lower())
    if wanted and name is None:
        raise PenelError("ratios=True needs a logit or log link, under which exp(coef) is a ratio.")
    return name if wanted else None


def wald_frame(
    params: pd.Series, bse: pd.Series, pvalues: pd.Series, use_t: bool, ratio: str | None
) -> pd.DataFrame:
    """The estimates, their Wald tests, and any ratios."""
    letter = "t" if use_t else "z"
    table = {"coef": params, "std err": bse, letter: params / bse, f"P>|{letter}|": pvalues}
    with np.errstate(over="ignore"):
        return pd.DataFrame(table | ({ratio: np.exp(params)} if ratio else {}))


def interval_frame(
    bounds: pd.DataFrame, alpha: float, prefix: str, ratio: str | None
) -> pd.DataFrame:
    """The two ends of the intervals, of the ratios if they are shown."""
    prefix += f"{ratio} " if ratio else ""
    with np.errstate(over="ignore"):
        bounds = np.exp(bounds) if ratio else bounds
    return bounds.set_axis([f"{prefix}[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)


def as_text(frame: pd.DataFrame) -> Columns:
    """The numbers as they are printed."""

    def text(heading: str, value: float) -> str:
        if heading in ("z", "t"):
            return DASH if np.isnan(value) else f"{value:.3f}"
        return probability(value) if heading.startswith("P>") else number(value)

    return {heading: [text(heading, value) for value in frame[heading]] for heading in frame}


def el_columns(record: Record, options: TestOptions) -> tuple[Columns, list[str]]:
    """Each kept coefficient's EL ratio test, and the notes that go with them."""
    if options.within == "full":
        raise PenelError('The summary is of the selected model. Pass within="full" to conf_int.')
    size = len(record.coefficients.names)
    statistics, pvalues, notes = [DASH] * size, [DASH] * size, []
    for j in record.kept:
        test = el_test(record, unit_rows(record.coefficients, [j]), options)
        statistics[j], pvalues[j] = f"{test.statistic:.3f}", probability(test.pvalue)
        notes.append(f"ELR: {test.kind}; calibration {test.calibration!r}.")
        if not (test.converged and test.in_hull):
            notes.append(f"{repr(test).splitlines()[-1]} (H0: {test.null})")
    return {"ELR": statistics, "P(ELR)": pvalues}, list(dict.fromkeys(notes))


def summary(
    record: Record,
    columns: Columns,
    selective: Columns,
    remarks: tuple[Remark, ...],
    last_notes: list[str],
) -> Summary:
    """The header, one row for each coefficient, the warnings and then the notes.

    The ``selective`` intervals stand beside the other columns, or below them if names are long.
    """
    names, listed = record.coefficients.names, _listed(record)
    tables = [_table(record, listed, columns, selective)]
    if selective and tables[0].width > _MOST_WIDTH:
        tables = [_table(record, listed, columns), _table(record, record.kept, selective)]
    notes = [f"Warning: {text}" for text, category in remarks if category]
    notes += [text for text, category in remarks if not category]
    if selective:
        notes.append("Report the selective (sel.) intervals: the others ignore the selection.")
        notes.append("A dash marks a dropped term.")
    elif record.fit.lam is not None or record.fit.options.search:
        notes.append("Inference is conditional on the selected model. A dash marks a dropped term.")
    notes += last_notes
    if len(listed) < len(names):
        notes.append(f"{len(names) - len(record.kept)} dropped coefficients are not shown.")
    return Summary(record.labels.title, [_header(record), *tables], notes)


def _table(record: Record, listed: Array, *groups: Columns) -> Table:
    names, kept = record.coefficients.names, set(record.kept.tolist())
    columns = [column for group in groups for column in group.values()]
    rows = [[names[j], *(column[j] if j in kept else DASH for column in columns)] for j in listed]
    return Table(rows, ["", *itertools.chain(*groups)], "l" + "r" * len(columns))


def _listed(record: Record) -> Array:
    size = len(record.coefficients.names)
    return np.arange(size) if size - len(record.kept) <= _MOST_DROPPED else record.kept


def _header(record: Record) -> Table:
    labels, design = record.labels, record.design
    about_data = [
        ("Response", labels.response_name),
        ("Observations", str(len(design.index))),
        ("Rows dropped (missing)", str(design.dropped)),
        *labels.facts(record.fit),
    ]
    left = [(f"{name}:", value) for name, value in about_data]
    right = [(f"  {name}:", value) for name, value in _about_fit(record)]
    rows = [[*one, *other] for one, other in itertools.zip_longest(left, right, fillvalue=("", ""))]
    return Table(rows, None, "lrlr")


def _about_fit(record: Record) -> list[tuple[str, str]]:
    fit, options, description = record.fit, record.fit.options, record.fit.method.description
    if options.adjusted and "adjusted" in fit.method.own_options:
        description = f"adjusted {description}"
    if options.one_step and fit.method.name == "likelihood":
        description += ", one step"
    facts = [("Method", f"{fit.method.name} ({description})")]
    if options.search:
        facts.append(("Search", options.search))
    else:
        facts.append(("Penalty", "none" if options.penalty is None else repr(options.penalty)))
    if fit.lam is not None:
        facts.append(("Level (lam)", f"{fit.lam:.4g}, {'relaxed' if options.relax else 'shrunk'}"))
    if fit.nu is not None:
        count = 0 if fit.selected_equations is None else len(fit.selected_equations)
        facts.append(("Level (nu)", f"{fit.nu:.4g}, {count} equations"))
    if options.confirms:
        facts.append(("Criterion", f"fdr = {options.fdr:g}" if options.fdr else "auto, confirmed"))
    elif fit.score is not None:
        criterion = "auto" if options.criterion == "auto" else options.criterion.upper()
        facts.append(("Criterion", f"{criterion} = {fit.score:.6g}"))
    if fit.statistic is not None and fit.statistic > _ZERO_STATISTIC and not options.confirms:
        facts.append(("-2 log EL ratio", f"{fit.statistic:.4f}"))
    return [
        *facts,
        ("Covariance", record.cov_type),
        ("Converged", "yes" if fit.converged else "NO"),
    ]


def plot_coefficients(record: Record, bounds: pd.DataFrame, interval: str, ax: Any) -> Any:
    """The coefficients with their intervals; the intercept only if it stands alone."""
    rows = _listed(record)
    if len(rows) > 1:
        rows = rows[~record.coefficients.constant[rows]]
    if not len(rows):
        raise PenelError("The model has no coefficient to plot.")
    params, label = record.labelled(record.fit.params), f"Coefficient with {interval} interval"
    return _plots.coefficients(params.iloc[rows], bounds.iloc[rows], label, ax)
