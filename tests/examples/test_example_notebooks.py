"""Each notebook runs, and shows what its text says."""

from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
CLAIMS = {
    "1_quick_start": "crps['analysis'] < crps['combined'] < min(crps['pooled'], crps['medium'])",
    "2_grids_and_stations": "crps['analysis'] < crps['combined'] < crps['coarse']",
    "3_your_own_model": "crps['together'] < min(crps['physical'], crps['learned'])",
    "4_seasonal_rain": "crps['combined'] < 0.6 * crps['pooled']",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, request, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    if "XMMDA_DATA" in path.read_text():
        # The notebook would download what is absent, and tests stay off the network.
        folder = request.getfixturevalue("real_data").resolve()
        if len(list(folder.glob("tanzania/*_hindcast.nc"))) < 5:
            pytest.skip("the Tanzania files are not in XMMDA_DATA")
        monkeypatch.setenv("XMMDA_DATA", str(folder))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit notebooks without outputs"
    claim = f"crps = scores['crps'].to_series()\nassert {CLAIMS[path.stem]}, crps"
    notebook.cells.append(nbformat.v4.new_code_cell(claim))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "XmmdaWarning" not in "".join(output.get("text", "") for output in outputs)
