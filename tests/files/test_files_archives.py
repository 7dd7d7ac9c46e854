"""Benchmark archives' layouts, on disk and at URLs."""

import re
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xmmda
from xmmda.cli import main

TIMES = pd.date_range("2020-01-29", periods=9)
LEADS = pd.to_timedelta([1, 2], "D")


def analysis(*names, size=3):
    rng = np.random.default_rng(0)
    coords = {
        "time": TIMES,
        "level": [500, 850],
        "longitude": np.arange(size) / 2,
        "latitude": np.arange(size) / 2,
    }
    field = xr.DataArray(np.zeros((9, 2, size, size)), coords)
    aloft = ("temperature", "geopotential", "u_component_of_wind")
    blanks = {name: field if name in aloft else field.isel(level=0, drop=True) for name in names}
    return xr.Dataset({name: blank + rng.normal(size=blank.shape) for name, blank in blanks.items()})


def runs(truth):
    """One too high."""
    axes = xr.Dataset(coords={"start": TIMES[:6], "prediction_timedelta": LEADS})
    forecast = truth.sel(time=axes.start + axes.prediction_timedelta).drop_vars("time").rename(start="time")
    return forecast + xr.DataArray([0.0, 2.0], dims="number")


def test_long_names_pair_with_the_short_name_of_the_same_height():
    names = {
        "10m_u_component_of_wind": "u10",
        "100m_u_component_of_wind": "u100",
        "u_component_of_wind": "u",
        "temperature": "t",
        "2m_temperature": "t2m",
    }
    truth = analysis(*names)
    short = truth.rename(names | {"level": "isobaricInhPa"})
    short.isobaricInhPa.attrs.update(units="hPa", positive="down")
    scores = xmmda.verify(runs(truth), short, scores="rmse")
    assert scores.sizes["variable"] == 5
    np.testing.assert_allclose(scores.rmse, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("100m_u_component_of_wind", "u10"),
        ("10m_v_component_of_wind", "10m_u_component_of_wind"),
        ("total_precipitation_6hr", "total_precipitation_24hr"),
        ("surface_pressure", "msl"),
    ],
)
def test_lone_fields_that_differ_are_refused(ours, theirs):
    with pytest.raises(xmmda.InputError, match=theirs):
        xmmda.verify(runs(analysis(ours)), analysis(theirs))


@pytest.mark.slow
def test_a_store_without_units_has_the_archives(tmp_path):
    truth = abs(analysis("total_precipitation_24hr")) / 1000
    (runs(truth) - 1).mean("number").to_netcdf(tmp_path / "model.nc")
    gauges = (1000 * truth["total_precipitation_24hr"]).rename("tp").assign_attrs(units="mm")
    assert xmmda.verify(xmmda.open_ensembles(tmp_path / "model.nc"), gauges).rmse.item() < 1e-12


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_reforecasts_and_their_observations_at_stations(tmp_path, chunks):
    rng = np.random.default_rng(0)
    coords = {
        "station_id": [6407, 6447, 6476],
        "time": pd.to_datetime(["2017-01-02", "2018-01-04"]),
        "year": [1, 19, 20],
        "step": pd.to_timedelta([6, 12], "h"),
    }
    obs = xr.DataArray(rng.normal(size=(3, 2, 3, 2)), coords, name="t2m")
    lat, lon = np.array([51.2, 50.8, 50.0]), np.array([2.9, 4.4, 5.4])
    places = {
        f"{whose}_{axis}": ("station_id", values + shift, {"units": units})
        for whose, shift in [("model", 0.12), ("station", 0)]
        for axis, values, units in [("latitude", lat, "degrees_north"), ("longitude", lon, "degrees_east")]
    }
    members = (obs + xr.DataArray([0.0, 2.0], dims="number")).expand_dims(surface=[0.0])
    members.assign_coords(places).rename("t2m").to_netcdf(tmp_path / "ens.nc")
    obs.assign_coords(latitude=("station_id", lat), longitude=("station_id", lon)).to_netcdf(
        tmp_path / "obs.nc"
    )
    models = xmmda.open_ensembles(tmp_path / "ens.nc", chunks=chunks)
    starts = ["1997-01-02", "1998-01-04", "2015-01-02", "2016-01-02", "2016-01-04", "2017-01-04"]
    np.testing.assert_array_equal(models.init, pd.to_datetime(starts))
    np.testing.assert_allclose(models.t2m.isel(init=2).mean("member").squeeze(), obs[:, 0, 1] + 1)
    scores = xmmda.verify(models, xmmda.open_observations(tmp_path / "obs.nc", chunks=chunks))
    assert (scores.rmse.item(), scores.cases.item()) == (pytest.approx(1), 36)


@pytest.mark.parametrize(
    "text",
    [
        "# variable: T\n# units: $^oC$\ndate leadtime location lat lon altitude obs fcst p0 q0.9\n"
        "20240301 24 7 51 5 20 3 4 0.1 9\n20240302 0 7 51 5 20 3 5 0.1 9\n20240302 0 8 52 5 9 -999 5 0.1 9\n",
        "# units: ^oC\nunixtime offset id lat lon elev obs e0 e1\n"
        "1709251200 24 7 51 5 20 3 3 5\n1709337600 0 7 51 5 20 3 4 6\n",
    ],
    ids=["dates", "unix times and members"],
)
def test_verifs_table_holds_forecasts_and_observations(tmp_path, text):
    (path := tmp_path / "raw.txt").write_text(text)
    obs = xmmda.open_observations(path)
    assert list(obs) == ["obs"]
    assert set(obs.time.values) == {np.datetime64("2024-03-02")}
    scores = xmmda.verify(xmmda.open_ensembles(path), obs, by="lead")
    assert scores.bias.values.tolist() == [[2, 1]]
    assert scores.bias.units == "degC"


def test_verifs_netcdf_holds_forecasts_and_observations(tmp_path):
    dims = "time", "leadtime", "location"
    obs = np.arange(8.0).reshape(2, 2, 2)
    fields = {
        "obs": (dims, obs),
        "fcst": (dims, obs + 1),
        "cdf": ((*dims, "threshold"), np.zeros((2, 2, 2, 3))),
        "x": ((*dims, "quantile"), np.zeros((2, 2, 2, 1))),
        **{name: ("location", [50.0, 51.0]) for name in ("lat", "lon", "altitude")},
    }
    coords = {"time": np.int32([0, 86400]), "leadtime": np.float32([0, 12]), "location": [7, 8]}
    xr.Dataset(fields, coords, {"units": "mm"}).to_netcdf(path := tmp_path / "raw.nc")
    models = xmmda.open_ensembles(path)
    scores = xmmda.verify(models, xmmda.open_observations(path))
    assert (list(models), scores.rmse.item(), scores.cases.item(), scores.rmse.units) == (
        ["fcst"],
        1,
        8,
        "mm",
    )


def test_a_tables_lead_is_added_only_to_starts(tmp_path):
    (path := tmp_path / "t.csv").write_text("valid_time,leadtime,lat,lon,obs,fcst\n2024-03-01,24,51,5,3,4\n")
    assert xmmda.open_observations(path).time.values[0] == np.datetime64("2024-03-01")
    path.write_text("date,lead_time (h),lat,lon,t2m\n2024-03-01,24,51,5,3\n")
    with pytest.warns(xmmda.XmmdaWarning, match="may be starts"):
        xmmda.open_observations(path)


@pytest.fixture
def served(tmp_path):
    """The URL of a folder, and each request's path and bytes. It lists no folders, and wants a key."""
    pytest.importorskip("aiohttp")
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            path = tmp_path / self.path.lstrip("/").partition("?")[0]
            if self.path.startswith("/private") and self.headers["Key"] != "open":
                return self.send_error(403)
            if not path.is_file():
                return self.send_error(404)
            content = path.read_bytes()
            span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
            span = None if "whole" in self.path else span
            part = content[int(span[1]) : int(span[2]) + 1] if span else content
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", len(part))
            self.end_headers()
            if self.command == "GET":
                # Asking whether a file exists begins a request for the whole, and drops it.
                requests.append((self.path, len(part) if span else 0))
                self.wfile.write(part)
            return None

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.socket.listen(256)
        server.handle_error = lambda *details: None
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_selection_fetches_only_its_own_chunks(tmp_path, served, zarr_format):
    pytest.importorskip("zarr")
    url, requests = served
    truth = analysis("2m_temperature", "geopotential")
    truth.to_netcdf(tmp_path / "era5.nc")
    for name in "ab":
        runs(truth).chunk(time=1, number=1).to_zarr(tmp_path / f"{name}.zarr", zarr_format=zarr_format)
    models = xmmda.open_ensembles([f"{url}/a.zarr", f"{url}/b.zarr/"], variable="2m_temperature")
    scores = xmmda.verify(models.sel(init="2020-02"), xmmda.open_observations(f"{url}/era5.nc")[list(models)])
    np.testing.assert_allclose(scores.bias, 1)
    chunks = [re.match(r"/(.)\.zarr/(2m_t|geop)\w+/(?:c/)?(\d)", path) for path, _ in requests]
    expected = {(name, "2m_t", start) for name in "ab" for start in "345"}
    assert {chunk.groups() for chunk in chunks if chunk} == expected


def test_netcdf_is_read_in_parts_if_the_server_sends_them(tmp_path, served):
    pytest.importorskip("h5netcdf")
    url, requests = served
    truth = analysis("t", size=160).t.pad(time=(0, 51), mode="wrap")
    truth["time"] = pd.date_range("2020", periods=60)
    for name in ("parts.nc", "whole.nc"):
        truth.to_netcdf(tmp_path / name, encoding={"t": {"chunksizes": (1, 160, 160)}})
        np.testing.assert_array_equal(xmmda.open_observations(f"{url}/{name}").t[30], truth[30])
    assert 0 < sum(size for _, size in requests) < truth.nbytes / 2


def test_storage_options_reach_the_server_and_secrets_no_message(tmp_path, served):
    (tmp_path / "private.csv").write_text("time,lat,lon,t\n2020-01-01,1,2,3\n")
    url = f"{served[0]}/private.csv?token=secret"
    assert xmmda.open_observations(url, storage_options={"headers": {"Key": "open"}}).t.item() == 3
    with pytest.raises(xmmda.FileError, match=r"private\.csv: cannot be read") as caught:
        xmmda.open_observations(url)
    assert "secret" not in str(caught.value)


def test_a_pattern_at_a_url_and_urls_on_the_command_line(tmp_path):
    import fsspec

    truth = analysis("t2m")
    truth.to_netcdf(tmp_path / "the analysis.nc")
    folder = f"memory://{tmp_path.name}"
    for member in range(2):
        runs(truth).isel(number=member).to_netcdf(tmp_path / "member.nc", format="NETCDF3_64BIT")
        fsspec.filesystem("memory").put(str(tmp_path / "member.nc"), f"{folder}/member_{member}.nc")
    obs = (tmp_path / "the analysis.nc").as_uri()
    words = ["verify", f"m={folder}/member_*.nc", "--obs", obs, "--by", "latitude", "-o", tmp_path / "s.nc"]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "s.nc").bias, [[1, 1, 1]])
    with pytest.raises(xmmda.FileError, match="no file matches"):
        xmmda.open_ensembles(f"{folder}/other_*.nc")
