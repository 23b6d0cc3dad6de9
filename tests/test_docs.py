"""The docs' examples run, their links resolve, and the public surface is what they list."""

import fnmatch
import re

import pytest

import penel
import penel.formula.api as pf
from benchmarks import results
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n*(?:^```text\n(.*?)^```)?", re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if "MICEData" not in code:  # whose draws depend on statsmodels' version
            assert " ".join(shown.split()) in " ".join(printed.split())
    assert namespace["penel"] is penel


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


def test_every_public_name_is_documented():
    listed = set(
        re.findall(
            r"\w+", " ".join(re.findall(r"`([^`]+)`", (ROOT / "docs/api.md").read_text("utf-8")))
        )
    )
    modules = (penel, pf, penel.penalties, penel.datasets, penel.studies)
    names = {name for module in modules for name in module.__all__}
    classes = (
        penel.GLM,
        penel.EM,
        penel.CoxResults,
        penel.EMResults,
        penel.AIPWResults,
        penel.Region,
    )
    names |= {name for kind in classes for name in dir(kind) if not name.startswith("_")}
    assert names - listed == set()


@pytest.mark.parametrize("name", penel.datasets.names())
def test_every_column_is_in_its_codebook(name):
    codebook = penel.datasets.describe(name)
    columns, listed = penel.datasets.load(name).columns, re.findall(r"^\| `(.*?)`", codebook, re.M)
    assert [c for pattern in listed for c in fnmatch.filter(columns, pattern)] == list(columns)
    assert "Source:" in codebook


def test_every_table_of_results_has_enough_replicates():
    text = "".join(page.read_text("utf-8") for page in results.PAGES.glob("*.md"))
    counts = dict(re.findall(r"#+ `(\S+)`\n\n.* ([\d,]+) replicates\.", text))
    assert set(counts) == set(penel.studies.names()) <= set(results.tables(text))
    for name, count in counts.items():
        assert int(count.replace(",", "")) >= (1000 if "size" in name else 200), name


def test_one_table_of_results_is_rewritten_and_the_rest_is_kept():
    page = "## `nadarajah-5.1`\n\nOld. 2 replicates.\n\n| old |\n\n## `other`\n\nText.\n"
    new = results.rewritten(page, "nadarajah-5.1")
    assert "| n=60 | SCAD |" in new and "old" not in new and new.endswith("## `other`\n\nText.\n")
