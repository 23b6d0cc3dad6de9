"""Public data sets. :func:`describe` gives each one's codebook and credit."""

from __future__ import annotations

from pathlib import Path as _Path

import pandas as _pd

from penel import _exceptions

__all__ = ["describe", "load", "names"]


def _folder() -> _Path:
    """The wheel ships the files inside this package; a checkout keeps them at its top level."""
    here = _Path(__file__).parent
    return here / "_files" if (here / "_files").is_dir() else here.parents[1] / "datasets"


def names() -> list[str]:
    """The names of the data sets."""
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a data set, such as ``"dvisits"``.

    Parameters
    ----------
    name : str
    """
    return _pd.read_csv(_folder() / f"{_exceptions.check_choice('name', name, names())}.csv")


def describe(name: str) -> str:
    """A data set's codebook and credit, as Markdown.

    Parameters
    ----------
    name : str
    """
    path = _folder() / f"{_exceptions.check_choice('name', name, names())}.md"
    return path.read_text(encoding="utf-8")
