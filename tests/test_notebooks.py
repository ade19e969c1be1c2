"""The notebooks run at a reduced size, and their committed outputs are clean."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def complaints(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return [
        x for x in outputs if x.output_type == "error" or re.search(r"Warning:", x.get("text", ""))
    ]


@each_notebook
def test_committed_outputs(path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert not complaints(notebook) and path.stat().st_size < 500_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@each_notebook
def test_it_runs(path, monkeypatch):
    monkeypatch.setenv("JAXCAV_QUICK", "1")
    assert not complaints(NotebookClient(nbformat.read(path, 4), timeout=600).execute())
