"""MkDocs hooks: pages from outside docs/, and mathematics as MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_ROLE = re.compile(r":(meth|class|func):(?=<code>)")  # in docstrings
#: Links that are written for the repository, and where they lead on the site.
_LINKS = {
    "](docs/": "](",
    "](../README.md": "](index.md",
    "](../CHANGELOG.md": "](changelog.md",
    "](../notebooks)": "](notebooks/1-counts.md)",
    "](notebooks)": "](notebooks/1-counts.md)",
    "](datasets)": "](datasets.md)",
    "[CITATION.cff](CITATION.cff)": "CITATION.cff",
}


def on_files(files, config):
    pages = {
        "index.md": "README.md",
        "changelog.md": "CHANGELOG.md",
        "datasets.md": "datasets/README.md",
    }
    made = {page: (ROOT / source).read_text("utf-8") for page, source in pages.items()}
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        # The theme styles only tables that have no class.
        made[f"notebooks/{path.stem}.md"] = text.replace(' border="1" class="dataframe"', "")
        made |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    for written, shown in _LINKS.items():
        markdown = markdown.replace(written, shown)
    return markdown


def on_page_content(content, **_):
    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _MATH.sub(typeset, _ROLE.sub("", content))
