"""Escapes that keep a user's text as text in each kind of file."""

from __future__ import annotations

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)


def _greek_letter(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "\N{MINUS SIGN}": "$-$", "\n": " ", "\r": " "}
    | {_greek_letter(name): f"$\\{name}$" for name in _GREEK.split()}
)
_MARKDOWN = str.maketrans(
    {char: "\\" + char for char in "\\`*_[]<>|&$~"} | {"\n": " ", "\r": " "},
)
_FORMULA_STARTS = ("=", "+", "-", "@")
#: An estimate with its stars, error or interval; or the dash of a dropped term.
_FIGURES = re.compile(r"-|-(\d|inf)([\d.,e+\-*()\[\] ]|inf)*")
#: XML, and so Word and Excel, cannot hold these.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def latex(text: str) -> str:
    """A star at the start of a row would be read as part of the line break before it."""
    escaped = text.translate(_LATEX)
    return "{}" + escaped if escaped.lstrip().startswith("*") else escaped


def markdown(text: str) -> str:
    """Text with no emphasis, link, tag or cell boundary."""
    return text.translate(_MARKDOWN)


def csv_cell(text: str, *, is_name: bool) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_figure = not is_name and _FIGURES.fullmatch(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) and not is_figure else text


def xml(text: str) -> str:
    """Text that Word and Excel can hold."""
    return _CONTROL_CHARACTERS.sub(" ", text)
