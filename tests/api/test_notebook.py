import sys
import tempfile
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("pygraphviz")

NOTEBOOK = Path(__file__).parents[2] / "examples" / "tour.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebook_is_stored_without_outputs():
    cells = code_cells(nbformat.read(NOTEBOOK, 4))
    assert cells and not any(cell.outputs or cell.execution_count for cell in cells)


@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_it_says(monkeypatch):
    notebook = nbformat.read(NOTEBOOK, 4)
    # A socket's path has to be short, which rules out pytest's own folders.
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.chdir(folder)
        monkeypatch.delenv("MPLBACKEND", raising=False)
        for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
            monkeypatch.setenv(name, folder)
        client = nbclient.NotebookClient(notebook, timeout=300)
        manager = client.create_kernel_manager()
        if sys.platform != "win32":
            manager.transport, manager.ip = "ipc", str(Path(folder, "kernel"))
        client.execute()

    shown = {
        cell.source.splitlines()[-1]: cell.outputs[-1]["data"] for cell in code_cells(notebook)
    }
    assert "<math" in shown["model"]["text/html"]
    assert "β·S·I/N" in shown["model.diagram()"]["image/svg+xml"]
    assert "beta/gamma = 1.6" in shown["model.r0()"]["text/html"]
    for source in ("run", "model.compare()", "fit"):
        assert "<table" in shown[source]["text/html"]
    assert "image/png" in shown["axes = run.plot()"] and "image/png" in shown["axes = fit.plot()"]
