"""Opening forecasts and gridded observations."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmmda.exceptions import FileError, InputError, OptionError, XmmdaWarning
from xmmda.files import (
    chunking,
    describe,
    match_times,
    match_variables,
    observed_variables,
    open_ensembles,
    open_file,
    open_observations,
    standard_error,
    standardise_observations,
    valid_times,
)


@pytest.fixture
def run():
    values = np.random.default_rng(0).normal(280, size=(3, 12, 8, 5))
    coords = {"time": pd.date_range("2020-01-01", periods=3), "member": np.arange(12)}
    coords |= {"lat": np.arange(8.0), "lon": np.arange(5.0)}
    return xr.DataArray(values, coords, name="t", attrs={"units": "K"})


@pytest.mark.slow
def test_files_are_models_named_after_them(tmp_path, run):
    run.to_netcdf(tmp_path / "a.nc")
    run[:, :2].to_netcdf(tmp_path / "b.nc")
    for sources in ([tmp_path / "a.nc", tmp_path / "b.nc"], str(tmp_path / "*.nc")):
        forecast = open_ensembles(sources)
        assert forecast.has_member.sum("member").to_series().to_dict() == {"a": 12, "b": 2}
        assert forecast.t.data.npartitions == 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(forecast)).t.sel(model="a"), run)
    assert "a (12 members)" in describe(tmp_path / "a.nc")


@pytest.mark.slow
@pytest.mark.parametrize("dims", [["member"], ["time"], ["member", "time"]])
def test_one_file_for_each_member_or_time(tmp_path, run, dims):
    run = run[:, :2] if len(dims) > 1 else run
    for i, index in enumerate(np.ndindex(*(run.sizes[dim] for dim in dims))):
        run.isel(dict(zip(dims, index, strict=True))).to_netcdf(tmp_path / f"gfs_{i}.nc")
    forecast = open_ensembles(tmp_path / "gfs_*.nc")
    xr.testing.assert_equal(forecast.t.sel(model="gfs", drop=True).transpose(*run.dims), run)
    assert len(forecast.chunksizes["member"]) == 1


@pytest.mark.slow
def test_unlabelled_member_files_are_taken_in_natural_order(tmp_path, run):
    for i in range(12):
        run.isel(member=i, drop=True).to_netcdf(tmp_path / f"m{i}.nc")
    np.testing.assert_array_equal(open_ensembles({"a": tmp_path / "m*.nc"}).t[0].transpose(*run.dims), run)


def test_runs_from_several_starts_become_a_hindcast(tmp_path, run):
    for day in range(2):
        times = run.time + np.timedelta64(day, "D")
        moved = run.assign_coords(time=times, forecast_reference_time=times.values[0]) + day
        moved.to_netcdf(tmp_path / f"{day}.nc")
    forecast = open_ensembles({"a": tmp_path / "*.nc"})
    assert valid_times(forecast).dt.day.values.tolist() == [[1, 2, 3], [2, 3, 4]]
    np.testing.assert_array_equal(forecast.t.isel(model=0, init=1), run + 1)


@pytest.mark.slow
def test_large_files_are_cut_into_bands_of_whole_ensembles(tmp_path, run, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 1000)
    run.to_netcdf(tmp_path / "a.nc")
    run[:, :5].to_netcdf(tmp_path / "b.nc")
    assert open_ensembles(tmp_path / "*.nc").t.data.chunksize == (1, 1, 12, 2, 5)
    assert open_ensembles(tmp_path / "a.nc", chunks=None).t.chunks is None
    assert open_ensembles(tmp_path / "a.nc", chunks={"lon": 2}).chunksizes["lon"] == (2, 2, 1)


def test_a_huge_offset_between_small_files_draws_a_warning(tmp_path, run):
    run.to_netcdf(tmp_path / "a.nc")
    run.copy(data=run - 273).to_netcdf(tmp_path / "b.nc")
    with pytest.warns(XmmdaWarning, match="units"):
        open_ensembles(tmp_path / "*.nc")


def test_wrf_output(tmp_path):
    lat, lon = np.broadcast_to(np.mgrid[:2, :3][:, None], (2, 2, 2, 3)).astype("float32")
    dims = ("Time", "south_north", "west_east")
    stamps = np.array([b"2018-10-15_00:00:00", b"2018-10-15_06:00:00"])
    fields = {"T2": (dims, lat + 280), "XLAT": (dims, lat), "XLONG": (dims, lon), "Times": ("Time", stamps)}
    xr.Dataset(fields).to_netcdf(tmp_path / "wrfout", engine="netcdf4")
    forecast = open_ensembles(tmp_path / "wrfout")
    assert list(forecast) == ["T2"]
    assert forecast.time.dt.hour.values.tolist() == [0, 6]
    assert forecast.XLAT.dims == dims[1:]


@pytest.mark.slow
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_a_truncated_file_is_refused(tmp_path, run, form, unlimited):
    path = tmp_path / "a.nc"
    run.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited)
    np.testing.assert_array_equal(open_file(path).t, run)
    whole = path.read_bytes()
    for length in (0, 30, len(whole) // 2, len(whole) - 4):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=r"a\.nc: .*(truncated|empty).*again"):
            open_ensembles(path)


def test_unreadable_paths_name_the_cause(tmp_path):
    (tmp_path / "page.nc").write_text("<html>Not found</html>")
    for name, cause in {
        "no.nc": "no such file",
        "*.grb": "no file matches",
        "page.nc": "not NetCDF",
        "": "folder",
    }.items():
        with pytest.raises(FileError, match=cause):
            open_ensembles(tmp_path / name)


@pytest.mark.slow
def test_opening_from_several_threads(tmp_path, run):
    for i in range(3):
        (run + i).to_netcdf(tmp_path / f"{i}.nc")
    with ThreadPoolExecutor(6) as pool:
        firsts = list(
            pool.map(lambda i: open_ensembles(tmp_path / f"{i % 3}.nc").t.values.flat[0], range(30))
        )
    assert firsts == [run.values.flat[0] + i % 3 for i in range(30)]


@pytest.mark.slow
def test_one_file_with_forecasts_and_observations(tmp_path, run):
    models = run.rename(member="model").assign_coords(model=list("abcdefghijkl"))
    xr.Dataset({"f": models, "o": run.mean("member")}).to_netcdf(tmp_path / "both.nc")
    assert list(open_ensembles(tmp_path / "both.nc")) == ["f"]
    obs = open_observations(tmp_path / "both.nc", error=0.5)
    assert obs.sizes == {"time": 3, "lat": 8, "lon": 5}
    assert standard_error(obs, "o") == 0.5
    with pytest.raises(OptionError, match="negative"):
        open_observations(tmp_path / "both.nc", error=-1)


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_cf_station_files_become_rows(tmp_path, layout):
    days = {"units": "days since 2020-01-01"}
    data = xr.Dataset({"lat": ("station", [1.0, 2.0]), "lon": ("station", [3.0, 4.0])})
    data["name"] = ("station", ["A", "B"], {"cf_role": "timeseries_id"})
    if layout == "padded":
        data["t"] = (("station", "obs"), [[5.0, 6.0], [7.0, np.nan]])
        data["time"] = (("station", "obs"), [[0, 1], [0, np.nan]], days)
    else:
        data["t"], data["time"] = ("obs", [5.0, 6.0, 7.0]), ("obs", [0, 1, 0], days)
        counts = ("station", [2, 1], {"sample_dimension": "obs"})
        data["link"] = (
            counts if layout == "contiguous" else ("obs", [0, 0, 1], {"instance_dimension": "station"})
        )
    data.to_netcdf(tmp_path / "o.nc")
    obs = open_observations(tmp_path / "o.nc")
    assert (list(obs), obs.t.dims) == (["t"], ("observation",))
    rows = zip(obs.name.values, obs.lat.values, obs.time.dt.day.values, obs.t.values, strict=True)
    assert list(rows) == [("A", 1, 1, 5), ("A", 1, 2, 6), ("B", 2, 1, 7)]


def test_observations_take_the_forecasts_name_and_units_and_errors_no_offset(run):
    obs = xr.Dataset({"temp": ("site", [32.0, -9999.0], {"units": "F", "ancillary_variables": "spread"})})
    obs["spread"] = ("site", [1.8, 3.6], {"standard_name": "air_temperature standard_error"})
    before = obs.copy(deep=True)
    matched = match_variables(standardise_observations(obs), run.to_dataset())
    assert observed_variables(matched) == ["t"]
    np.testing.assert_allclose(matched.t, [273.15, np.nan])
    np.testing.assert_allclose(standard_error(matched, "t"), [1, 2])
    xr.testing.assert_identical(obs, before)
    stated = standardise_observations(xr.DataArray([32.0], attrs={"units": "degF", "standard_error": 0.9}))
    assert list(stated) == ["observation"]
    assert float(standard_error(match_variables(stated, run.to_dataset()), "t")) == pytest.approx(0.5)


def test_unmatched_observations_are_reported(run):
    obs = xr.Dataset({"t": ("site", [1.0]), "wind": ("site", [2.0])})
    with pytest.warns(XmmdaWarning, match="'wind'"):
        assert match_variables(obs, run.to_dataset()).t.attrs == {"units": "K"}
    with pytest.raises(InputError, match="'t', 'wind' match none of the forecast's 'q'"):
        match_variables(obs, run.to_dataset(name="q"))
    with pytest.raises(InputError, match="12 values along 'member'"):
        standardise_observations(run)


def test_every_sample_format_opens(real_data):
    for path in sorted((real_data / "formats").iterdir()):
        forecast = open_ensembles(path)
        for field in forecast.data_vars.values():
            assert {"model", "member"} <= set(field.dims)
            assert 0 < abs(field).max() < 1000, path
    assert open_ensembles(real_data / "formats/small_FC_167_mon_19601101.nc").sizes["model"] == 4


def test_a_truncated_grib_file_is_refused(real_data, tmp_path):
    (tmp_path / "a.grib").write_bytes((real_data / "formats/forecast_monthly_ukmo.grib").read_bytes()[:1100])
    with pytest.raises(FileError, match="truncated"):
        open_ensembles(tmp_path / "a.grib")
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("models", "observed", "count"),
    [
        ("toulouse/[A-Z]*.nc", "toulouse/obs.nc", 5),
        ("uwme/srft.nc", "uwme/srft.nc", 8),
        ("tanzania/*[2a61]_hindcast.nc", "tanzania/chirps_hindcast.nc", 4),
        ("monsoon/C*.nc", "monsoon/UCSB.PRCP.nc", 2),
    ],
)
def test_real_forecasts_meet_their_observations(real_data, models, observed, count):
    forecast = open_ensembles(real_data / models)
    obs = match_variables(open_observations(real_data / observed), forecast)
    assert (forecast.sizes["model"], list(obs)) == (count, list(forecast))
    index = match_times(valid_times(forecast).values, obs.time.values)
    np.testing.assert_array_equal(index.ravel(), np.arange(obs.sizes["time"]))
