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


def _study(found: re.Match[str], n_jobs: int) -> str:
    """A Markdown table, without the counts of failures and warnings where they are all zero."""
    heading, name, reps = found[1], found[2], int(found[3].replace(",", ""))
    header, *rows = map(list, studies.run(name, reps, n_jobs=n_jobs).tables[0].data)
    shown = [
        j
        for j, title in enumerate(header)
        if title not in ("Failed", "Warned") or any(row[j] != "0" for row in rows)
    ]
    lines = ["| " + " | ".join(row[j] for j in shown) + " |\n" for row in (header, *rows)]
    lines.insert(1, "|---|---|" + "--:|" * (len(shown) - 2) + "\n")
    return f"{heading}{studies.get(name).title}. {reps:,} replicates.\n\n{''.join(lines)}"


def _example(found: re.Match[str]) -> str:
    command = [sys.executable, "-m", "penel.studies", found[2]]
    return f"{found[1]}{subprocess.check_output(command, text=True).rstrip()}\n```"


def tables(text: str) -> list[str]:
    """The names of a page's tables."""
    return [found[2] for pattern in (_EXAMPLE, _STUDY) for found in pattern.finditer(text)]


def rewritten(text: str, name: str, n_jobs: int = 1) -> str:
    """A page with one table computed afresh."""
    text = _EXAMPLE.sub(lambda found: _example(found) if found[2] == name else found[0], text)
    return _STUDY.sub(lambda found: _study(found, n_jobs) if found[2] == name else found[0], text)


def run(names: list[str] | None, n_jobs: int) -> None:
    """Rewrite the named tables, or all, which takes hours. Each is saved as it ends."""
    pages = {
        name: page
        for page in sorted(PAGES.glob("*.md"))
        for name in tables(page.read_text("utf-8"))
    }
    unknown = set(names or ()) - set(pages)
    if unknown:
        raise SystemExit(f"No page has a table named {', '.join(sorted(unknown))}.")
    for name in names or pages:
        page = pages[name]
        page.write_text(rewritten(page.read_text("utf-8"), name, n_jobs), "utf-8")
        print(name, flush=True)
