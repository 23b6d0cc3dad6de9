"""Evaluate a formula on a DataFrame."""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penel._exceptions import PenelError, listing, suggestion
from penel._typing import Array
from penel.design._columns import as_series, check_text, is_numeric
from penel.design._matrix import Design, as_frame, complete_rows
from penel.design._parse import ALIAS, Aliases, Term, call_arguments, free_names, parse_terms, split
from penel.design._recipe import Columns, Recipe, guarded, select_rows
from penel.design._rows import aligned, companion, subset_rows


@dataclass
class Evaluated:
    """The design, the left side's columns, and the companion columns, on the rows used.

    ``rows`` are those rows' positions in the data.
    """

    design: Design
    left: list[pd.Series]
    companions: Columns
    rows: Array


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names a formula may use; an integer counts frames above the one ``depth`` calls up."""
    if hasattr(eval_env, "__getitem__"):  # patsy's namespaces are not Mappings
        return eval_env
    if isinstance(eval_env, int) and eval_env < 0:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace


def evaluate_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    *,
    subset: Any = None,
    missing: str = "drop",
    survival: bool = False,
    hide_intercept: bool = False,
    partial: bool = False,
    **companions: Any,
) -> Evaluated:
    """``survival`` reads Surv() and strata(); ``partial`` keeps rows with missing covariates."""
    if not isinstance(formula, str):
        raise PenelError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    frame, text = as_frame(data).rename(columns=str), " ".join(formula.splitlines())
    given = {role: value for role, value in companions.items() if value is not None}
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    own = list(frame.columns)
    frame, outside = _with_outside_columns(frame, text, namespace)
    recipe, left = _read(text, frame, own, named, outside, survival, hide_intercept)
    rows = subset_rows(frame, subset)
    extra = {role: companion(role, value, frame, rows) for role, value in given.items()}
    right = [code for term in recipe.terms for code in term]
    index = frame.index if subset is None else frame.index[rows]
    frame = frame if subset is None else frame.iloc[rows]
    raw = recipe.gather(frame, [*left, *right, *recipe.strata])
    needed = guarded([*left, *recipe.strata, *([] if partial else right)])
    gaps = {recipe.columns[alias]: pd.isna(raw[alias].array) for alias in needed}
    gaps |= {str(column.name): column.isna().to_numpy() for column in extra.values()}
    keep = complete_rows(gaps, len(frame), missing)
    holes = _fill_holes(raw, guarded(right), keep, recipe) if partial else {}
    columns = select_rows(raw, keep)
    design = _design(recipe, columns, holes, index[keep], own)
    design.dropped = int((~keep).sum())
    extra = {role: column[keep] for role, column in extra.items()}
    if recipe.strata:
        extra["strata"] = strata_of(recipe, columns)
    responses = [_expression(recipe, code, columns, int(keep.sum()), own) for code in left]
    return Evaluated(design, responses, extra, rows[keep])


def _with_outside_columns(
    frame: pd.DataFrame, text: str, namespace: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Of the caller's names that the formula uses, those with one value a row join the data."""
    outside, columns = {}, {}
    for name in free_names(Aliases(set(frame.columns)).substitute(text)):
        if name in namespace:
            value = namespace[name]
            per_row = isinstance(value, (np.ndarray, pd.Series)) and value.shape == (len(frame),)
            if per_row:
                columns[name] = aligned(value, name, frame).array
            else:
                outside[name] = value
    return frame.assign(**columns) if columns else frame, outside


def _read(
    text: str,
    frame: pd.DataFrame,
    own: list[str],
    named: dict[str, str],
    namespace: dict[str, Any],
    survival: bool,
    hide_intercept: bool,
) -> tuple[Recipe, list[str]]:
    aliases = Aliases(set(frame.columns))
    sides = [piece for _, piece in split(aliases.substitute(text), "~")]
    if len(sides) != 2 or not sides[0]:
        raise PenelError(f"The formula {text!r} needs a response, one ~, and terms: 'y ~ x1 + x2'.")
    recipe = Recipe(text, aliases.columns, aliases.labels, [], [], {}, namespace, hide_intercept)
    recipe.named = named
    left = _left_side(sides[0], survival)
    with recipe.explained({}):
        for term in parse_terms(sides[1], ["_any_"]) if survival and "strata" in text else ():
            arguments = call_arguments(term[0], "strata") if len(term) == 1 else None
            recipe.strata += arguments[0] if arguments else []
        taken = {
            aliases.columns[a] for code in [*left, *recipe.strata] for a in ALIAS.findall(code)
        }
        taken |= set(named.values())
        dot = (
            [aliases.alias(name) for name in own if name not in taken]
            if "_dot_" in sides[1]
            else []
        )
        recipe.terms = parse_terms(sides[1], dot)
    if recipe.strata:
        recipe.terms = [
            t for t in recipe.terms if len(t) != 1 or not call_arguments(t[0], "strata")
        ]
    if hide_intercept and () not in recipe.terms:
        recipe.terms.insert(0, ())
    for sign, piece in split(sides[1], "+-"):
        if sign == "-" and piece.isidentifier() and not ALIAS.fullmatch(piece):
            raise PenelError(
                f"The formula removes {piece!r}, which is not a column.{suggestion(piece, own)}"
            )
    repeated = set(frame.columns[frame.columns.duplicated()]) & set(aliases.columns.values())
    if repeated:
        raise PenelError(
            f"The data has more than one column named {listing(repeated)}. Rename one."
        )
    return recipe, left


def _left_side(text: str, survival: bool) -> list[str]:
    arguments = call_arguments(text, "Surv")
    if arguments is None:
        return [text] if survival else [piece for _, piece in split(text, "+")]
    if not survival:
        raise PenelError("Surv() on the left side needs phreg, ahreg or aft.")
    codes, named = arguments
    codes += [
        named.pop(key)
        for key in ("time", "start", "time2", "stop", "event", "status")
        if key in named
    ]
    if named or not 1 <= len(codes) <= 3:
        raise PenelError("Write Surv(time, status) or Surv(start, stop, status).")
    return codes


def _fill_holes(raw: Columns, aliases: list[str], keep: Array, recipe: Recipe) -> dict[str, Array]:
    """Put an observed value in each missing cell so that terms can be built; return the cells."""
    holes = {}
    for alias in aliases:
        gap = raw[alias].isna().to_numpy()
        if gap[keep].all():
            raise PenelError(f"Column {recipe.columns[alias]!r} has no observed value. Remove it.")
        if gap[keep].any():
            holes[alias] = gap[keep]
            raw[alias] = raw[alias].iloc[np.where(gap, np.argmax(keep & ~gap), np.arange(len(gap)))]
            raw[alias] = raw[alias].reset_index(drop=True)
    return holes


def _design(
    recipe: Recipe, columns: Columns, holes: dict[str, Array], index: pd.Index, known: list[str]
) -> Design:
    uses = collections.Counter(code for term in recipe.terms for code in term)
    levels, learns = {}, {}
    for code in uses:
        if code in columns and not is_numeric(columns[code]):
            check_text(columns[code], recipe.columns[code])
        value, learns[code] = recipe.evaluate(code, columns, known)
        levels[code] = _levels(value)

    def numeric(term: Term) -> frozenset[str]:
        return frozenset(code for code in term if levels[code] is None)

    # patsy's order: factors first, then by the set of numeric variables as they first appear
    ranks = {key: k for k, key in enumerate(dict.fromkeys(map(numeric, [(), *recipe.terms])))}
    recipe.terms.sort(key=lambda term: (ranks[numeric(term)], len(term)))
    recipe.direct = [
        len(t) == 1 and t[0] in columns and levels[t[0]] is None and uses[t[0]] == 1
        for t in recipe.terms
    ]
    if not recipe.terms:
        raise PenelError("The formula has no terms. Add an intercept or a covariate.")
    recipe.check_size([math.prod(levels[c] or 1 for c in t) for t in recipe.terms], len(index))
    coded = [
        c for t, direct in zip(recipe.terms, recipe.direct, strict=True) if not direct for c in t
    ]
    recipe.sample = {alias: columns[alias].copy() for c in coded for alias in ALIAS.findall(c)}
    design = Design(*recipe.matrix(columns, len(index)), index, recipe=recipe)
    for alias, gap in holes.items():
        terms = [term for term in recipe.terms if alias in " ".join(term)]
        spans = design.terms[recipe.label(terms[0])]
        alone = len(set(ALIAS.findall(terms[0][0])) & set(holes)) == 1 and not learns[terms[0][0]]
        if len(terms) > 1 or len(terms[0]) > 1 or len(spans) > 1 or not alone:
            raise PenelError(
                f"{recipe.columns[alias]!r} has missing values and enters through "
                f"{listing(map(recipe.label, terms))}. An incomplete variable must be one column "
                "in one term of its own (a number, a fixed transform of it, or two levels), so "
                "that what is imputed stays coherent. Remove the other terms, or use complete rows."
            )
        design.exog[gap, spans[0]] = np.nan
    return design


def _levels(value: Any) -> int | None:
    """The number of levels of a categorical value; None for a number."""
    boxed = hasattr(value, "contrast")  # what patsy's C() returns
    value = value.data if boxed else value
    if not boxed and getattr(getattr(value, "dtype", None), "kind", "f") in "fiumM":
        return None
    return int(pd.Series(np.ravel(np.asarray(value))).nunique())


def _expression(recipe: Recipe, code: str, columns: Columns, rows: int, known: Any) -> pd.Series:
    value, name = recipe.evaluate(code, columns, known)[0], recipe.label((code,))
    column = as_series(value.data if hasattr(value, "contrast") else value, name).rename(name)
    if len(column) != rows:
        raise PenelError(f"{name!r} gives {len(column)} values for {rows} rows.")
    return column


def strata_of(recipe: Recipe, columns: Columns) -> pd.Series:
    """Each row's stratum, as text."""
    rows = len(next(iter(columns.values())))
    parts = [_expression(recipe, code, columns, rows, ()) for code in recipe.strata]
    texts = [[_text(value) for value in part] for part in parts]
    labels = [", ".join(row) if all(row) else None for row in zip(*texts, strict=True)]
    return pd.Series(labels, name=", ".join(str(part.name) for part in parts), dtype=object)


def _text(value: Any) -> str:
    """The same label for 1 and 1.0; empty for a missing value."""
    if pd.isna(value):
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
