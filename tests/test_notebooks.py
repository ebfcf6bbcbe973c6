import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def assert_clean(notebook):
    """Every cell ran, in order, with no warning, and something was drawn."""
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_outputs_are_saved(path):
    assert_clean(json.loads(path.read_text()))


@pytest.mark.slow
@pytest.mark.heavy
def test_it_runs(path, monkeypatch):
    from tools.notebooks import executed  # needs the notebooks extra

    monkeypatch.delenv("MPLBACKEND")
    assert_clean(executed(path))
