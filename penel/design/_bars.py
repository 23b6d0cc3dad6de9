"""The bars of fixest and lfe, which are refused with penel's spelling of the same model."""

from __future__ import annotations

import re
from collections.abc import Callable

from penel._exceptions import PenelError
from penel.design._tokens import DOT, Aliases, AnyName, split

#: Varying slopes, as in ``id[t]``, or ``id[[t]]`` without the effects themselves.
_SLOPES = re.compile(r"(.+?)\[(\[?)(.+?)\]+")


def refuse_bars(formula: str, is_logical: Callable[[str], bool] = lambda name: False) -> None:
    """Refuse a ``|`` outside brackets, unless it joins values that may be True or False."""
    if "|" not in formula:
        return
    aliases = Aliases(AnyName())
    main, *parts = (piece for _, piece in split(aliases.substitute(formula), "|"))
    if not parts or "~" not in main or not all(parts):
        return
    beside = [split(main, "~+-")[-1][1], *(split(part, "+-")[0][1] for part in parts)]
    if all(
        is_logical(aliases.columns[side]) if side in aliases.columns else "(" in side
        for side in beside
    ) and not any("~" in part for part in parts):
        return
    raise PenelError(_advice(formula, main, parts, aliases))


def _advice(formula: str, main: str, parts: list[str], aliases: Aliases) -> str:
    first_stages = [_ungrouped(part) for part in parts if "~" in part]
    effects = [term for _, term in split(parts[0], "+") if "~" not in parts[0] and term != "0"]
    absorbed, terms = [], []
    for effect in effects:
        slopes = _SLOPES.fullmatch(effect)
        factors = [factor for _, factor in split(slopes[1] if slopes else effect, "^:")]
        dummies = ":".join(f"C({factor})" for factor in factors)
        if slopes:
            main += "".join(f" + {dummies}:{slope}" for _, slope in split(slopes[3], ","))
        if not (slopes and slopes[2]):
            absorbed.append(":".join(aliases.columns.get(factor, factor) for factor in factors))
            terms.append(dummies)
    main += "".join(f" + [{stage}]" for stage in first_stages)
    model = "iv" if any("~" in piece for _, piece in split(main, "~")) else "ols"
    absorb = f", absorb={absorbed!r}" if absorbed else ""
    text = f"The formula {formula!r} has a bar, which marks no fixed effects or instruments here."
    if main.startswith("Surv(") and absorbed:
        factors = [factor for effect in effects for _, factor in split(effect, "^:")]
        stratified = aliases.spelled(f"{main} + strata({', '.join(factors)})")
        return f"{text} Only linear models take absorb=; for hazards, write {stratified!r}."
    text += f" Write {model}({aliases.spelled(main)!r}, data{absorb})."
    if terms and model == "ols":
        with_dummies = aliases.spelled(" + ".join([main, *terms]))
        text += f" In a model with no absorb=, write {with_dummies!r}."
    clusters = [part for part in parts[1:] if "~" not in part and part not in ("0", DOT)]
    return text + (" Clusters go in groups=." if clusters else "")


def _ungrouped(part: str) -> str:
    """lfe puts its first stage in brackets, with a bar between the endogenous variables."""
    is_grouped = len(split(part, "~")) == 1
    return part[1:-1].replace("|", "+") if is_grouped else part
