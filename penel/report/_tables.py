"""Tables of text that render as plain text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

#: Each kind of interval, and its name in print.
INTERVALS = {"wald": "Wald", "selective": "selective", "el": "EL"}
DASH = "-"
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def number(value: float, digits: int = 4) -> str:
    """Fixed-point where that shows at least two figures, otherwise scientific; NaN is a dash."""
    if np.isnan(value):
        return DASH
    if value == 0 or np.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}"


def probability(value: float) -> str:
    """A p-value."""
    return DASH if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


@dataclass
class Table:
    """Rows of cells under an optional header; ``align`` has an l or r for each column."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None
    align: str

    @property
    def width(self) -> int:
        """The characters in a line of the text form."""
        columns = zip(self.header or [""] * len(self.align), *self.rows, strict=True)
        return sum(max(map(len, column)) + 2 for column in columns) - 2

    def simple(self) -> SimpleTable:
        """The statsmodels table that lays out the text form."""
        style = {
            "data_aligns": self.align,
            "header_align": "r",
            "colsep": "  ",
            "data_fmts": ["%s"],
        }
        rows = [list(row) for row in self.rows] or [[""] * len(self.align)]
        return SimpleTable(rows, headers=self.header and list(self.header), txt_fmt=style)

    def html(self) -> str:
        """An HTML table with every cell escaped."""

        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if side == "l" else "right" for side in self.align]
            parts = (
                f'<{tag} style="text-align: {side}">{html.escape(cell, quote=False)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head = [line(self.header, "th")] if self.header else []
        return "\n".join(["<table>", *head, *(line(row, "td") for row in self.rows), "</table>"])

    def latex(self) -> str:
        """A booktabs tabular with every cell escaped."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join("--" if c == DASH else c.translate(_LATEX) for c in cells) + r" \\"

        head = [line(self.header), r"\midrule"] if self.header else []
        body = [r"\toprule", *head, *map(line, self.rows), r"\bottomrule"]
        return "\n".join([rf"\begin{{tabular}}{{{self.align}}}", *body, r"\end{tabular}"])


class Summary(StatsmodelsSummary):
    """A titled set of tables with notes. Printing it gives the text form.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
    """

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._title, self._parts, self._notes = title, list(tables), list(notes)
        self.tables = [table.simple() for table in tables]

    def __repr__(self) -> str:
        return self.as_text()

    def _all_notes(self) -> list[str]:
        return self._notes + ([self.extra_txt] if self.extra_txt else [])

    def as_text(self) -> str:
        """Plain text."""
        blocks = [table.as_text().split("\n")[1:-1] for table in self.tables]
        width = max(len(line) for block in blocks for line in block)
        lines = [self._title.center(width).rstrip()] if self._title else []
        for block in blocks:
            lines += ["=" * width]
            lines += ["-" * width if set(row) == {"-"} else row.rstrip() for row in block]
        notes = [textwrap.fill(note, max(width, 78)) for note in self._all_notes()]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """HTML."""
        title = [f"<p><b>{html.escape(self._title)}</b></p>"] if self._title else []
        notes = [f"<p>{html.escape(note, quote=False)}</p>" for note in self._all_notes()]
        return "\n".join([*title, *(table.html() for table in self._parts), *notes])

    def as_latex(self) -> str:
        """LaTeX; it needs the booktabs package."""
        title = [rf"\textbf{{{self._title.translate(_LATEX)}}}"] if self._title else []
        body = "\n\n\\medskip\n".join([*title, *(table.latex() for table in self._parts)])
        notes = [note.translate(_LATEX) for note in self._all_notes()]
        return "\n\n".join([f"\\begin{{center}}\n{body}\n\\end{{center}}", *notes])

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML form."""
