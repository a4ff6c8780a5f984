from pathlib import Path

import nbclient
import nbformat
import pytest


@pytest.mark.slow
def test_the_tutorial_runs_and_its_results_show_themselves(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "examples" / "tutorial.ipynb", 4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [x["data"] for cell in notebook.cells for x in cell.get("outputs", ()) if "data" in x]
    pages = " ".join(data.get("text/html", "") for data in shown)
    assert "Entangled without post-selection" in pages
    assert pages.count("SIMULATED DATA") == 3
    assert sum("image/png" in data for data in shown) == 3
