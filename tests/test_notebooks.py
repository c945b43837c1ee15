"""To refresh the committed outputs: jupyter execute --inplace notebooks/*.ipynb"""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def check_outputs(notebook):
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    # Warnings and errors both name files of the machine that ran them.
    assert {output["output_type"] for output in outputs} <= {"execute_result", "display_data"}
    assert any("image/png" in output["data"] for output in outputs)
    text = "".join("".join(output["data"]["text/plain"]) for output in outputs)
    assert not re.search(r"/(home|root|tmp|Users|work)/", text)


@each_notebook
def test_a_notebook_is_committed_with_clean_outputs(path):
    check_outputs(json.loads(path.read_text(encoding="utf-8")))


@pytest.mark.notebook
@each_notebook
def test_a_notebook_runs_from_top_to_bottom_without_a_warning(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    check_outputs(notebook)
