"""Writing: CF, round trips, and failures that must lose nothing."""

import os
import shutil
import signal
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmmda.exceptions import FileError
from xmmda.files import atomic_path, open_ensembles, open_file, restore_labels, write

DAYS = pd.date_range("2020-01-01T06", periods=3)
GRID = {"lat": [-10.0, 0.0, 10.0], "lon": [0.0, 90.0, 180.0, 270.0]}


def result(coords, **attrs):
    coords = {"member": np.arange(4)} | coords
    shape = [len(c[1] if isinstance(c, tuple) else c) for c in coords.values()]
    values = np.random.default_rng(0).normal(size=shape).astype("float32")
    data = xr.DataArray(values, coords, list(coords), "t", attrs | {"mmda_radius": 300.0})
    return data.assign_coords(source_model=("member", ["a", "a", "Météo", "../b"]))


def months():
    return xr.date_range("2000-09-01", periods=3, freq="360D", calendar="360_day", use_cftime=True)


def with_bounds(data):
    edges = np.c_[data.time - np.timedelta64(1, "h"), data.time]
    data = data.to_dataset().assign_coords(
        time_bnds=(("time", "nv"), edges), lat_bnds=(("lat", "nv"), np.add.outer(GRID["lat"], [-5, 5]))
    )
    data.time.attrs["bounds"], data.lat.attrs["bounds"] = "time_bnds", "lat_bnds"
    return data


HOURS = pd.to_timedelta([6, 12], "h")
RESULTS = {
    "grid": result(
        {"lon": GRID["lon"], "time": DAYS, "lat": GRID["lat"]}, units="K", standard_name="air_temperature"
    ),
    "bounds": with_bounds(result({"time": DAYS, **GRID}, units="Celsius_scale", cell_methods="step: mean")),
    "seasonal": result({"init": months(), "lead": HOURS[:1], **GRID}, units="mm/day", standard_name="rian"),
    "one start": result({"init": DAYS[:1], "lead": HOURS, **GRID}, units="widgets"),
    "one level": result({"time": DAYS, "depth": ("depth", [5.0], {"units": "m"}), **GRID}),
    "no time": result(GRID, **{"odd name": None, "flag": True}),
    "hindcast": result({"init": DAYS, "lead": HOURS, **GRID}),
    "levels": result({"time": DAYS, "level": [850, 500], **GRID}),
    "point": result({"time": DAYS}).assign_coords(lat=1.0, lon=2.0, forecast_reference_time=("time", DAYS)),
    "stations": result({"time": DAYS, "station": ["x", "Orléans"]}).assign_coords(
        lat=("station", [1.0, 2.0]), lon=("station", [3.0, 4.0])
    ),
    "ring": result({"time": [0.05, 0.1], "site": ("site", np.arange(5), {"modulo": 5}), "scale": [0, 1]}),
    "ring by lead": result({"init": [0.0, 1.0], "lead": [0.2], "site": np.arange(5)}),
}
READ_BY_CDO = ["grid", "bounds", "seasonal", "one start", "one level", "no time"]


def as_dataset(data):
    return data.to_dataset() if isinstance(data, xr.DataArray) else data


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    return {name: write(data, folder / f"{name}.nc")[0] for name, data in RESULTS.items()}


def check_cf(paths):
    checker = shutil.which("compliance-checker", path=os.path.dirname(sys.executable))  # noqa: PTH120
    done = subprocess.run([checker, "--test", "cf:1.11", *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_results_pass_the_cf_checker(written, tmp_path):
    check_cf([*written.values(), write(RESULTS["levels"], tmp_path / "m.nc", per_member=True)[0]])


def test_results_from_real_files_pass_the_cf_checker(real_data, tmp_path):
    names = ["toulouse/ECMF.nc", "uwme/srft.nc", "uwme/srftGrid.nc", "tanzania/cansipsv2_hindcast.nc"]
    samples = [path for start in ("nemo", "wrf", "small") for path in real_data.glob(f"formats/{start}*")]
    for i, path in enumerate([*(real_data / name for name in names), *samples]):
        data = open_ensembles(path).isel(model=0, drop=True).drop_vars("has_member", errors="ignore")
        write(data.head({"time": 2} if "time" in data.dims else 3), tmp_path / f"{i}{path.stem}.nc")
    check_cf(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("cdo") is None, reason="CDO is not installed")
def test_cdo_reads_gridded_results(written, tmp_path):
    members = write(RESULTS["levels"], tmp_path / "m.nc", per_member=True)
    for path in [*(written[name] for name in READ_BY_CDO), members[0]]:
        (tmp_path / "in.nc").write_bytes(path.read_bytes())
        done = subprocess.run(["cdo", "sinfo", "in.nc"], capture_output=True, text=True, cwd=tmp_path)
        assert "lonlat" in done.stdout, (path, done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_results_open_again_as_they_were(written, name):
    original = as_dataset(RESULTS[name])
    xr.testing.assert_equal(open_file(written[name]).t, original.t)
    again = open_ensembles(written[name]).sel(model=name, drop=True)
    xr.testing.assert_equal(again.t, original.t)
    assert again.t.dtype == np.float32
    assert again.t.attrs.get("standard_name") == original.t.attrs.get("standard_name")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "stations", "ring"])
def test_a_plainly_opened_result_goes_into_xskillscore(written, name):
    import xskillscore

    obs = RESULTS[name].mean("member")
    with xr.open_dataset(written[name]) as opened:
        crps = xskillscore.crps_ensemble(obs, opened.t)
        assert xskillscore.rank_histogram(obs, opened.t).sum() == obs.size
    assert float(crps) == pytest.approx(float(xskillscore.crps_ensemble(obs, RESULTS[name])))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_labelled_statistics_round_trip_exactly(tmp_path, suffix):
    errors = xr.Dataset(
        {
            "q": (("site", "model", "lead"), np.random.default_rng(0).normal(size=(3, 2, 2))),
            "count": ("model", [2**40, 3]),
            "used": ("site", [True, False, True]),
            "status": ("site", ["used", "", "gross error"]),
            "last": ("lead", np.array(["2020-01-01T00:00:01", "NaT"], "datetime64[ns]")),
            "inflation": 1 / 3,
        },
        {"model": ["=A1", "Météo"], "lead": HOURS, "site": [0, 1, 2]},
    )
    for _ in range(2):
        (path,) = write(errors, tmp_path / f"errors{suffix}")
    xr.testing.assert_equal(open_file(path), errors)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_equal(restore_labels(plain), errors)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_zarr_and_member_files_open_again(tmp_path):
    data = RESULTS["grid"].chunk(lat=(1, 2))
    write(data, tmp_path / "out.zarr")
    paths = write(data, tmp_path / "out.nc", per_member=True)
    assert [path.name for path in paths] == [f"out_00{i}.nc" for i in range(4)]
    for source in ("out.zarr", "out_*.nc"):
        xr.testing.assert_equal(open_ensembles(tmp_path / source).t.sel(model="out", drop=True), data)


def test_a_tree_gives_a_file_for_each_model_inside_the_folder(tmp_path):
    tree = xr.DataTree.from_dict({"fine": as_dataset(RESULTS["grid"]), "..\\x": as_dataset(RESULTS["ring"])})
    paths = write(tree, tmp_path / "out.nc")
    assert paths == [tmp_path / "out_fine.nc", tmp_path / "out____x.nc"]
    xr.testing.assert_equal(open_file(paths[1]).t, RESULTS["ring"])


def test_a_newer_format_is_refused(tmp_path):
    write(xr.Dataset({"q": 1.0}, attrs={"xmmda_format_version": 2}), tmp_path / "errors.nc")
    with pytest.raises(FileError, match=r"format version 2.*upgrade"):
        open_file(tmp_path / "errors.nc")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_input_is_never_overwritten(tmp_path, suffix):
    (path,) = write(RESULTS["grid"], tmp_path / f"in{suffix}")
    (tmp_path / f"link{suffix}").symlink_to(path)
    with pytest.raises(FileError, match="also an input"):
        write(open_ensembles(path), tmp_path / f"link{suffix}")
    with xr.open_dataset(path) as unread, xr.open_dataset(path, chunks={}) as chunked:
        for lazy in (open_ensembles(path).mean("model") + 1, unread, chunked * 2):
            with pytest.raises(FileError, match="also an input"):
                write(lazy, path)
    write(open_file(path) + 1, path)
    np.testing.assert_array_equal(open_file(path).t, RESULTS["grid"] + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "opened",
    [
        lambda: open_ensembles("all.zarr/a").mmda.combine(),
        lambda: xr.open_dataset("all.zarr", group="a", consolidated=False),
        lambda: xr.open_dataset("all.zarr", group="a", consolidated=False, chunks={}) + 1,
        lambda: xr.open_dataset("all.zarr", group="a", consolidated=False, chunks={}, inline_array=True) + 1,
    ],
)
def test_lazy_data_are_not_written_around_or_into_their_store(rng, tmp_path, monkeypatch, opened):
    monkeypatch.chdir(tmp_path)
    data = xr.Dataset({"t": (("member", "x"), rng.normal(size=(4, 3)))}, {"x": [0, 1, 2]})
    data.to_zarr("all.zarr", group="a", zarr_format=2, consolidated=False)
    lazy = opened()
    monkeypatch.chdir("all.zarr")
    with pytest.raises(FileError, match=r"all\.zarr: holds the input .*all\.zarr.a"):
        lazy.mmda.to_netcdf(tmp_path / "all.zarr")
    for name in "a/out.nc", "a/out.csv", "a/t/out.zarr":
        with pytest.raises(FileError, match=r"lies inside the input .*all\.zarr.a"):
            lazy.mmda.to_netcdf(name)
    lazy.mmda.to_netcdf("beside.zarr")
    np.testing.assert_allclose(open_file("beside.zarr").t, lazy.t)
    np.testing.assert_array_equal(open_file("a").t, data.t)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
def test_a_failed_computation_leaves_the_old_file(tmp_path, failure):
    def fail(block):
        raise failure

    (tmp_path / "out.nc").write_text("old")
    lazy = RESULTS["grid"].chunk(lat=1)
    with pytest.raises(failure):
        write(lazy.copy(data=lazy.data.map_blocks(fail, meta=lazy.data)), tmp_path / "out.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


DOOMED_WRITES = """
import os, resource, signal, sys
import dask.array, xarray
from xmmda.exceptions import FileError
from xmmda.files import write

ones = dask.array.ones((8, 100_000), chunks=(1, -1))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
try:
    write(xarray.DataArray(ones, dims=("member", "site")), sys.argv[1])
except FileError as error:
    print(error, os.listdir(os.path.dirname(sys.argv[1])), flush=True)
ones = ones.map_blocks(lambda block: os.kill(os.getpid(), signal.SIGKILL), meta=ones)
write(xarray.DataArray(ones, dims=("member", "site")), sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and signals")
def test_a_full_disk_or_a_kill_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.nc"
    path.write_text("old")
    done = subprocess.run([sys.executable, "-B", "-c", DOOMED_WRITES, path], capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert "not written" in done.stdout
    assert "['out.nc']" in done.stdout
    assert path.read_text() == "old"


def test_atomic_path_names_a_missing_folder(tmp_path):
    with pytest.raises(FileError, match="does not exist"), atomic_path(tmp_path / "no" / "a.txt"):
        pass


def test_any_scheduler_streams(tmp_path):
    def other_scheduler(graph, keys, **options):
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=other_scheduler):
        write(RESULTS["grid"].chunk(lat=1, time=1), tmp_path / "out.nc")
    xr.testing.assert_equal(open_file(tmp_path / "out.nc").t, RESULTS["grid"])


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    marker = tmp_path / "died"

    def die_once(block, block_id=None):
        if sum(block_id) == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    write(RESULTS["grid"], tmp_path / "in.nc")
    lazy = open_ensembles(tmp_path / "in.nc", chunks={"lat": 1, "time": 1}).t.isel(model=0, drop=True)
    lazy = lazy.copy(data=lazy.data.map_blocks(die_once, meta=lazy.data))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        write(xr.Dataset({"t": lazy, "same": lazy}), tmp_path / "out.nc")
    assert marker.exists()
    np.testing.assert_array_equal(open_file(tmp_path / "out.nc").to_dataarray(), [RESULTS["grid"]] * 2)
