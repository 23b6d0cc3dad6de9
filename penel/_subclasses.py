"""Find a model, a method or a covariance by name, so that defining the class is all it takes."""

from __future__ import annotations

from typing import Any


def subclasses(base: type) -> list[Any]:
    """Every class below ``base``; the package's own come last, so they win in a dict by name."""
    children: list[type] = base.__subclasses__()
    found = [kind for child in children for kind in (child, *subclasses(child))]
    return sorted(found, key=lambda kind: kind.__module__.startswith("penel."))
