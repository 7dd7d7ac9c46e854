import subprocess
import sys
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from xmmda import FileError, OptionError
from xmmda.experiments import NAMES, run_experiment
from xmmda.experiments.catalogue import EXPERIMENTS


@pytest.mark.parametrize(
    "name", [name if name == "parametric" else pytest.param(name, marks=pytest.mark.slow) for name in NAMES]
)
def test_every_experiment_writes_its_three_files(name, tmp_path, monkeypatch):
    # The first and the last case stand for the rest, to save time.
    first, *_, last = EXPERIMENTS[name].cases().items()
    monkeypatch.setitem(EXPERIMENTS, name, replace(EXPERIMENTS[name], cases=lambda: dict([first, last])))
    folder = tmp_path / "new" / "folder"
    table = run_experiment(name, folder, quick=True, cycles=4)

    assert {path.name for path in folder.iterdir()} == {f"{name}.{end}" for end in ("nc", "png", "md")}
    assert (folder / f"{name}.md").read_text(encoding="utf-8") == table
    assert imread(folder / f"{name}.png").std() > 0
    scores = xr.load_dataset(folder / f"{name}.nc")
    assert scores["cycle"][-1] == 4
    assert np.isfinite(scores["crps"].mean(set(scores["crps"].dims) - {"case"})).all()
    for case in scores["case"].values:
        assert f"| {case} " in table


def test_every_experiment_has_a_name():
    assert list(EXPERIMENTS) == list(NAMES)


def test_all_orders_differ():
    orders = {case.filter.order for case in EXPERIMENTS["orders"].cases().values()}
    assert len(orders - {None}) == 24


def test_the_cases_run_on_the_active_scheduler(tmp_path):
    def scheduler(graph, keys, **options):
        raise InterruptedError

    with dask.config.set(scheduler=scheduler), pytest.raises(InterruptedError):
        run_experiment("static", tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_names_need_no_plotting():
    code = "import sys, xmmda.experiments; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_bad_requests_are_refused_before_the_run(tmp_path):
    with pytest.raises(OptionError, match="choose from 'parametric'"):
        run_experiment("parametrics", tmp_path)
    with pytest.raises(OptionError, match="at least 4"):
        run_experiment("parametric", tmp_path, cycles=3)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match="cannot make this folder"):
        run_experiment("parametric", tmp_path / "file")
