"""How to turn rows of data into the design matrix, now or after reloading."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from penel._exceptions import PenelError, listing, suggestion
from penel._typing import Array
from penel.design._columns import check_finite, check_text, is_numeric, numbers_of, plain
from penel.design._parse import ALIAS, Term, restore

MOST_TERM_COLUMNS = 2000
_HANDLES_MISSING = re.compile(r"\b(isna|isnull|notna|notnull|isnan|fillna|nan_to_num)\b")

Columns = dict[str, pd.Series]


@dataclass
class Recipe:
    """Terms in aliased code, with all that is needed to evaluate them again.

    A ``direct`` term is a numeric column used as it stands. The others go through patsy, whose
    levels and stateful transforms are learnt from ``sample``, their training columns.
    """

    formula: str
    columns: dict[str, str]
    labels: dict[str, str]
    terms: list[Term]
    direct: list[bool]
    sample: Columns
    namespace: dict[str, Any]
    hide_intercept: bool = False
    strata: list[str] = field(default_factory=list)
    named: dict[str, str] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"namespace": cloudpickle.dumps(self.namespace)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, namespace=cloudpickle.loads(state["namespace"]))

    def label(self, term: Term) -> str:
        """A term's name."""
        return restore(":".join(term), self.labels) or "Intercept"

    @contextlib.contextmanager
    def explained(self, data: Columns, known: Any = ()) -> Iterator[None]:
        """Turn patsy's errors into ours, in the user's spelling."""
        try:
            with np.errstate(all="ignore"):
                yield
        except patsy.PatsyError as error:
            message = restore(error.message, self.labels)
            code = error.origin.relevant_code() if error.origin else ""
            where, unknown = restore(code, self.labels), re.search(r"name '(\w+)' is not", message)
            if unknown:
                raise PenelError(
                    f"{where!r} uses {unknown[1]!r}, which is neither a column of the data nor "
                    f"defined by the caller (see eval_env).{suggestion(unknown[1], known)}"
                ) from None
            if "contains missing values" in message:
                raise PenelError(
                    f"{where!r} is undefined (NaN) in some rows whose data are complete. Drop "
                    "those rows, or change the transform."
                ) from None
            if "expected levels" in message:
                level = re.search(r"with value (.*) does not match", message)
                raise PenelError(
                    f"{where!r} has the level {level[1] if level else ''}, which the fit never "
                    f"saw ({message[message.find('(expected') + 1 :]}. Recode or drop those rows."
                ) from None
            for alias in set(ALIAS.findall(code)) & set(data):
                check_text(data[alias], self.columns[alias])
            raise PenelError(f"The formula fails at {where!r}: {message}") from None

    def evaluate(self, code: str, data: Columns, known: Any = ()) -> tuple[Any, bool]:
        """The value of one expression, and whether it learns from the data."""
        if code in data:
            return data[code], False
        factor, state = _factor(code), dict[str, Any]()
        with self.explained(data, known):
            passes = factor.memorize_passes_needed(state, self._environment())
            for k in range(passes):
                factor.memorize_chunk(state, k, data)
                factor.memorize_finish(state, k)
            return factor.eval(state, data), passes > 0

    def _environment(self) -> patsy.EvalEnvironment:
        return patsy.EvalEnvironment([self.namespace, {"np": np}])

    @cached_property
    def _info(self) -> patsy.DesignInfo | None:
        coded = [term for term, direct in zip(self.terms, self.direct, strict=True) if not direct]
        if not any(coded):
            return None
        terms = [patsy.Term([_factor(code) for code in term]) for term in coded]
        with self.explained(self.sample):
            return patsy.design_matrix_builders(
                [terms], lambda: iter([self.sample]), self._environment(), "raise"
            )[0]

    def matrix(self, data: Columns, rows: int) -> tuple[Array, list[str], list[str]]:
        """The matrix on complete rows, its columns' names, and each column's term."""
        info, blocks, names, owners = self._info, [], [], []
        if info is not None and rows:
            with self.explained(data):
                coded = np.asarray(patsy.build_design_matrices([info], data, NA_action="raise")[0])
        elif info is not None:
            coded = np.empty((0, len(info.column_names)))
        all_names = info.column_names if info else []
        for term, direct in zip(self.terms, self.direct, strict=True):
            block, labels = np.ones((rows, int(bool(term) or not self.hide_intercept))), None
            if direct:
                block = numbers_of(data[term[0]].rename(self.label(term)))[:, None]
            elif term and info is not None:
                span = info.term_slices[patsy.Term([_factor(code) for code in term])]
                block, labels = coded[:, span], [restore(n, self.labels) for n in all_names[span]]
                if not labels:
                    raise PenelError(
                        f"The term {self.label(term)!r} is constant: it has a single level in the "
                        "rows used. Remove it from the model."
                    )
                check_finite(block, labels)
            blocks.append(block)
            names += labels or [self.label(term)] * block.shape[1]
            owners += [self.label(term)] * block.shape[1]
        matrix = np.concatenate([np.empty((rows, 0)), *blocks], axis=1)
        return np.ascontiguousarray(matrix), names, owners

    def gather(self, frame: pd.DataFrame, codes: list[str]) -> Columns:
        """The columns that this code reads, indexed by position."""
        places = {str(name): j for j, name in enumerate(frame.columns)}
        aliases = dict.fromkeys(alias for code in codes for alias in ALIAS.findall(code))
        absent = [self.columns[alias] for alias in aliases if self.columns[alias] not in places]
        if absent:
            raise PenelError(f"The new rows lack the column(s) {listing(absent)}. Add them.")
        frame = frame.reset_index(drop=True)
        return {alias: frame.iloc[:, places[self.columns[alias]]] for alias in aliases}

    def new_matrix(self, frame: pd.DataFrame) -> Array:
        """The matrix for new rows; a row with a missing value is NaN."""
        codes = [code for term in self.terms for code in term]
        data, keep = self.gather(frame, codes), np.ones(len(frame), dtype=bool)
        for alias in guarded(codes):
            keep &= data[alias].notna().to_numpy()
        known = self.matrix(select_rows(data, keep, loose=True), int(keep.sum()))[0]
        matrix = np.full((len(frame), known.shape[1]), np.nan)
        matrix[keep] = known
        return matrix

    def check_size(self, widths: list[int], rows: int) -> None:
        """Refuse a design that would not fit, before it is allocated."""
        widest = int(np.argmax(widths))
        name, width, needed = self.label(self.terms[widest]), widths[widest], 8 * rows * sum(widths)
        if width > MOST_TERM_COLUMNS or width > max(0.8 * rows, 20):
            raise PenelError(
                f"The term {name!r} would take about {width} columns for {rows} rows. If it is an "
                f"identifier, remove it ('. - {name}'); otherwise merge levels or make it numeric."
            )
        if needed > _memory() / 5:
            raise PenelError(
                f"The design would take {needed / 2**30:.1f} GB, and a fit needs five times that, "
                f"more than this machine has. Its widest term is {name!r} ({width} columns)."
            )


def _memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # Windows
        return 16.0 * 2**30


def _factor(code: str) -> patsy.EvalFactor:
    return patsy.EvalFactor(code, patsy.Origin(code, 0, len(code)))


def guarded(codes: list[str]) -> list[str]:
    """The columns whose missing values make a row incomplete: all but those the code fills in."""
    found = (ALIAS.findall(code) for code in codes if not _HANDLES_MISSING.search(code))
    return list(dict.fromkeys(alias for aliases in found for alias in aliases))


def select_rows(data: Columns, keep: Array, *, loose: bool = False) -> Columns:
    """These rows in plain dtypes; ``loose`` forgets a categorical's own list of levels."""
    chosen = {}
    for alias, column in data.items():
        column = column if keep.all() else column[keep].reset_index(drop=True)
        if loose and isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if not is_numeric(column) and column.isna().any():  # the formula fills these in itself
            column = column.astype(float if column.dtype.kind in "fiu" else object)
            chosen[alias] = column.where(column.notna(), np.nan)
        else:
            chosen[alias] = plain(column)
    return chosen
