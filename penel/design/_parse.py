"""Formula text: column names that Python cannot spell, the dot, and very long sums."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator

import patsy

from penel._exceptions import PenelError

#: A term is its factors' code; () is the intercept.
Term = tuple[str, ...]

ALIAS = re.compile(r"_v\d+_")
_DOT = "_dot_"
_TOKEN = re.compile(
    r"""\bQ\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)
      | `(?P<ticked>[^`]+)`
      | "[^"]*" | '[^']*' | \.?\d[\w.]*
      | (?<![\w.)\]'"])(?P<dot>\.)(?![\w.])
      | (?<![\w.])(?P<name>[^\W\d][\w.\u0300-\u036f]*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)


class Aliases:
    """Gives each column used a safe identifier, and remembers how it was spelled."""

    def __init__(self, columns: Collection[str]) -> None:
        self.available = columns
        self.columns: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self._known: dict[str, str] = {}

    def alias(self, column: str, label: str | None = None) -> str:
        """The identifier of a column."""
        if column not in self._known:
            alias = self._known[column] = f"_v{len(self._known)}_"
            self.columns[alias], self.labels[alias] = column, label or column
        return self._known[column]

    def substitute(self, text: str) -> str:
        """The text with its columns, and its dot, replaced by identifiers."""
        return _TOKEN.sub(self._replace, text)

    def _replace(self, match: re.Match[str]) -> str:
        quoted, name = match["quoted"] or match["ticked"], match["name"]
        if quoted is not None:
            if quoted not in self.available:
                raise PenelError(
                    f"The formula names {quoted!r}, which is not a column of the data."
                )
            return self.alias(quoted, match[0] if match["quoted"] else None)
        if name is None:
            return _DOT if match["dot"] else match[0]
        parts = name.split(".")
        for end in range(len(parts) - bool(match["after"]), 0, -1):
            head = ".".join(parts[:end])
            if head in self.available:
                return self.alias(head) + match[0][len(head) :]
        return match[0]


def restore(text: str, labels: dict[str, str]) -> str:
    """Text in the user's spelling."""
    return ALIAS.sub(lambda match: labels.get(match[0], match[0]), text).replace(_DOT, ".")


def split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """(separator before, piece) for the pieces outside brackets and quotes."""
    depth, start, sign = 0, 0, ""
    for match in re.finditer(r""""[^"]*"|'[^']*'|[-+~()\[\]{}]""", text):
        char = match[0]
        depth += (char in "([{") - (char in ")]}")
        if depth == 0 and char in separators:
            yield sign, text[start : match.start()].strip()
            sign, start = char, match.end()
    yield sign, text[start:].strip()


def parse_terms(text: str, dot: list[str]) -> list[Term]:
    """The terms of a right side, in order. patsy sees one summand at a time."""
    terms: dict[frozenset[str], Term] = {frozenset(): ()}
    pieces = list(split(text, "+-"))
    for k, (sign, piece) in enumerate(pieces):
        if not piece and (k + 1 == len(pieces) or (k > 0 and pieces[k + 1][0] != "-")):
            raise PenelError("The formula has a + or - or ~ with no term after it.")
        if piece in ("0", "1"):
            sign = "+" if (piece == "1") == (sign != "-") else "-"
        for term in _expand(piece, dot) if piece else []:
            if sign == "-":
                terms.pop(frozenset(term), None)
            else:
                terms.setdefault(frozenset(term), term)
    return list(terms.values())


def _expand(piece: str, dot: list[str]) -> list[Term]:
    if piece in ("0", "1"):
        return [()]
    if piece == _DOT:
        return [(alias,) for alias in dot]
    if ALIAS.fullmatch(piece):
        return [(piece,)]
    description = patsy.ModelDesc.from_formula("0 + " + piece.replace(_DOT, _balanced(dot)))
    return [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]


def _balanced(names: list[str]) -> str:
    """A sum nested as a tree, which a recursive parser can read at any length."""
    if len(names) <= 8:
        return "(" + " + ".join(names) + ")"
    return f"({_balanced(names[: len(names) // 2])} + {_balanced(names[len(names) // 2 :])})"


def call_arguments(code: str, function: str) -> tuple[list[str], dict[str, str]] | None:
    """The source of each argument, if ``code`` is a call of ``function``."""
    if not re.match(rf"{function}\s*\(", code):
        return None
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    if not isinstance(call, ast.Call):
        return None
    named = {str(keyword.arg): ast.unparse(keyword.value) for keyword in call.keywords}
    return [ast.unparse(argument) for argument in call.args], named


def free_names(text: str) -> set[str]:
    """The identifiers that start a name in the text."""
    return {match["name"].split(".")[0] for match in _TOKEN.finditer(text) if match["name"]}
