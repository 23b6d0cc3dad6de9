"""The built-in penalties by name."""

from __future__ import annotations

from typing import Any

from penel._exceptions import check_choice
from penel.penalties import MCP, SCAD, AdaptiveLasso, ElasticNet, Hard, Lasso, Penalty

PENALTIES: dict[str, type[Penalty]] = {
    kind.name: kind for kind in (SCAD, MCP, Lasso, AdaptiveLasso, ElasticNet, Hard)
}


def resolve_penalty(penalty: Any, argument: str = "penalty") -> Penalty:
    """A penalty object from a name or an object."""
    if isinstance(penalty, Penalty):
        return penalty
    name = penalty.lower() if isinstance(penalty, str) else penalty
    return PENALTIES[check_choice(argument, name, list(PENALTIES))]()
