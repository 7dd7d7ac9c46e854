"""Each notebook runs, and shows what its text says."""

import json
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
CLAIMS = {
    "1_quick_start": "crps['combined'] < crps['pooled'] < crps['south']",
    "2_grids_and_stations": "crps['analysis'] < crps['combined'] < crps['coarse']",
    "3_your_own_model": "(crps['together'] < crps['fine']).all()",
    "4_seasonal_rain": "crps['combined'] < min(0.6 * crps['pooled'], crps['climatology'])",
    "5_chance_of_rain": "(scores.brier.sel(threshold=[0, 1]).idxmin('forecast') == 'calibrated').all()",
    "6_three_grids": (
        "crps['analysis'] < crps['forecast'] < crps['ncep'] < crps['cordex']"
        " and errors.mmda.summary()[['weight', 'detail_weight']].idxmax().tolist() == ['ncep', 'cordex']"
    ),
    "7_scorecard": (
        "(scores.crps_skill_low.sel(forecast='combined').fillna(1) > 0).all()"
        " and fetched.to_dict() == {(f'{store}.zarr', '2m_temperature'): count"
        " for store, count in [('physical', 29), ('learned', 29), ('era5', 36)]}"
    ),
    "8_predictors": "crps['predictors'] < crps['calibrated'] < crps['ldaps']",
    "9_restart_files": "scores['analysis'] < 0.5 * scores.filter(like='free').min()",
}
# The real data that a notebook reads, and how many files they are.
DATA = {
    "4_seasonal_rain": ("tanzania/*_hindcast.nc", 5),
    "5_chance_of_rain": ("frankfurt/*.nc", 3),
    "6_three_grids": ("iberia/*.nc", 5),
    "8_predictors": ("seoul/*.nc", 3),
}
PAGES = sorted((EXAMPLES.parent / "docs" / "examples").glob("*.md"))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, request, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    if path.stem in DATA:
        # The notebook would download what is absent, and tests stay off the network.
        folder = request.getfixturevalue("real_data").resolve()
        pattern, count = DATA[path.stem]
        if len(list(folder.glob(pattern))) < count:
            pytest.skip(f"{pattern} are not in XMMDA_DATA")
        monkeypatch.setenv("XMMDA_DATA", str(folder))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit notebooks without outputs"
    claim = (
        f"crps = scores['crps'].to_series() if 'crps' in scores else scores\nassert {CLAIMS[path.stem]}, crps"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(claim))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "XmmdaWarning" not in "".join(output.get("text", "") for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_manual_shows_the_notebook_as_it_is(page):
    cells = json.loads((EXAMPLES / f"{page.stem}.ipynb").read_text("utf-8"))["cells"]
    sources = ("".join(cell["source"]).removesuffix(";") for cell in cells)
    stale = [source for source in sources if source not in page.read_text("utf-8")]
    assert not stale, f"run: python examples/publish.py examples/{page.stem}.ipynb"
