"""Rewrite the tables in docs/results, each with the replicate count that stands above it."""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

from penel import studies

PAGES = Path(__file__).parents[1] / "docs" / "results"
_STUDY = re.compile(r"(#+ `(\S+)`\n\n)[^\n]+ ([\d,]+) replicates\.\n\n(?:\|[^\n]*\n)+")
_EXAMPLE = re.compile(r"(#+ `(\S+)`\n\n```text\n).*?```", re.S)


def _study(found: re.Match[str]) -> str:
    """A Markdown table, without the counts of failures and warnings where they are all zero."""
    heading, name, reps = found[1], found[2], int(found[3].replace(",", ""))
    header, *rows = map(list, studies.run(name, reps, n_jobs=-1).tables[0].data)
    shown = [
        j
        for j, title in enumerate(header)
        if title not in ("Failed", "Warned") or any(row[j] != "0" for row in rows)
    ]
    lines = ["| " + " | ".join(row[j] for j in shown) + " |\n" for row in (header, *rows)]
    lines.insert(1, "|---|---|" + "--:|" * (len(shown) - 2) + "\n")
    print(name, flush=True)
    return f"{heading}{studies.get(name).title}. {reps:,} replicates.\n\n{''.join(lines)}"


def _example(found: re.Match[str]) -> str:
    command = [sys.executable, "-m", "penel.studies", found[2]]
    return f"{found[1]}{subprocess.check_output(command, text=True).rstrip()}\n```"


def rewritten(text: str) -> str:
    """A page with its tables computed afresh."""
    return _STUDY.sub(_study, _EXAMPLE.sub(_example, text))


def run() -> None:
    """Rewrite every page; this takes hours."""
    for page in sorted(PAGES.glob("*.md")):
        page.write_text(rewritten(page.read_text("utf-8")), "utf-8")
