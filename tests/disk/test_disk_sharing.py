"""Files that are written by two at once, or opened, held and rewritten in any order."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda.disk.writers import sole_writer
from xmmda.models import Lorenz96, twin_experiment

HOLDER = """
import pathlib, sys
from xmmda.disk.atomic import atomic_path
from xmmda.disk.writers import sole_writer
with sole_writer(pathlib.Path(sys.argv[1]), wait=False), atomic_path(sys.argv[1]) as temporary:
    temporary.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""
# In a process of its own, since the failure is a crash.
NOTEBOOK = """
import gc, random, sys, numpy as np, xarray as xr, xmmda
from xmmda.disk import handles

def write(path):
    coords = {"station": ["Oslo", "Bergen"], "time": xr.date_range("2020", periods=2)}
    xr.DataArray(np.ones((2, 2)), coords, name="t").to_netcdf(path)

random.seed(0)
for handles.COPIED_BYTES in 0, 10**9:
    path, held = f"{sys.argv[1]}/{handles.COPIED_BYTES}.nc", []
    write(path)
    for theirs in xr.open_dataset(path), None:
        for _ in range(4):
            held.append(xmmda.open_observations(path))
            assert xmmda.files.open_file(path).t.sum() == 4
            if theirs is None:
                xr.load_dataset(path)
            assert random.choice(held).t.sum() == 4
            del held[: random.randrange(2)]
            gc.collect(1)
        if theirs is not None:
            theirs.close()
    held = xmmda.open_observations(path)
    xr.Dataset().to_netcdf(path)
    try:
        print(float(held.t.sum()))
    except xmmda.FileError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_killed_writer_leaves_no_lock_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "errors[1].nc"
    monkeypatch.setattr("xmmda.disk.writers.PATIENCE_SECONDS", 0.1)
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        for wait in False, True:
            with pytest.raises(xmmda.FileError, match="another run is writing"), sole_writer(path, wait=wait):
                pass
        holder.kill()
    assert len(list(tmp_path.iterdir())) == 2
    with sole_writer(path, wait=False):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_files_with_names_can_be_opened_held_and_rewritten_in_any_order(tmp_path):
    done = subprocess.run([sys.executable, "-c", NOTEBOOK, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    mapped, copied = done.stdout.splitlines()
    assert "was rewritten after it was opened" in mapped
    assert copied == "4.0"


@pytest.mark.slow
def test_a_store_has_one_run_with_one_set_of_observations_and_models(tmp_path):
    twin = twin_experiment(Lorenz96(), {"a": 5, "b": 5}, cycles=4, interval=0.1, obs_error=0.5)
    models = {"a": Lorenz96(), "b": Lorenz96()}

    def run(obs=twin.obs, models=models, initial=twin.initial, **options):
        return xmmda.Filter().cycle(models, initial, obs, store=tmp_path, **options)

    def intruding(state, start, end):
        with pytest.raises(xmmda.FileError, match="another run"):
            run()
        return models["a"](state, start, end)

    run(twin.obs[:3], models | {"a": intruding})
    changed, missing = twin.obs.copy(), twin.obs.copy()
    changed[1, 0], missing[1, 0] = 0, np.nan
    for obs in changed, missing, twin.obs.assign_attrs(standard_error=2.0):
        with pytest.raises(xmmda.InputError, match="other observations"):
            run(obs)
    with pytest.raises(xmmda.InputError, match="other models"):
        run(models={"a": Lorenz96(), "c": Lorenz96()}, initial=twin.initial.assign_coords(model=["a", "c"]))
    assert run().analysis.sizes["time"] == 4


def test_fewer_members_replace_more_and_spare_other_files(tmp_path):
    ensemble = xr.DataArray(np.ones((4, 2)), dims=("member", "x"), name="t")
    ensemble.mmda.to_netcdf(tmp_path / "out_2024.nc")
    (tmp_path / "out_900.nc").write_text("notes")
    for size in 4, 2:
        ensemble[:size].mmda.to_netcdf(tmp_path / "out.nc", per_member=True)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["out_000", "out_001", "out_2024", "out_900"]
