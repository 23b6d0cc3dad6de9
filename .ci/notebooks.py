"""Execute every notebook; with --write, store the output in it."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if "--write" in sys.argv:
        nbformat.write(notebook, path)
    print("ran", path.name)
