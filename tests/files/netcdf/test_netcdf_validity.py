"""What CF calls missing, against what netCDF4 itself masks."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xmmda.exceptions import FileError, XmmdaWarning
from xmmda.files import open_ensembles, open_observations, standardise_observations


def stored(path, dtype, raw, calendar="standard", **attrs):
    """A file of five records, of which only the first four were written."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 5)
        file.createDimension("x", 1)
        time = file.createVariable("time", "i4", ("time",))
        time.setncatts({"units": "days since 2000-01-01", "calendar": calendar})
        time[: 5 if calendar == "standard" else 4] = range(5 if calendar == "standard" else 4)
        variable = file.createVariable("t", dtype, ("time", "x"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:4, 0] = np.array(raw, dtype)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "raw", "attrs"),
    [
        ("f8", [1, 2, 3, 4], {}),
        ("i4", [1, 2, 3, 4], {}),
        ("u2", [0, 2, 3, 65534], {"scale_factor": np.float32(0.1)}),
        ("f4", [0.1, 0.09, 0.7, 0.71], {"valid_range": np.float32([0.1, 0.7])}),
        (
            "i2",
            [-301, -300, 4500, 4501],
            {"valid_range": np.int16([-300, 4500]), "scale_factor": np.float32(0.01)},
        ),
        ("i2", [-1, 0, 9, 10], {"valid_max": np.int16(9), "scale_factor": -0.5, "add_offset": 3.0}),
        ("i2", [-1, 0, 9, 10], {"valid_min": np.int16(0), "missing_value": np.int16(9)}),
    ],
)
def test_what_the_library_masks_is_missing(tmp_path, dtype, raw, attrs):
    path = stored(tmp_path / "a.nc", dtype, raw, **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["t"][:, 0].astype(float).filled(np.nan)
    np.testing.assert_allclose(open_ensembles(path).t.squeeze(), expected, rtol=1e-6)
    by_xarray = standardise_observations(xr.load_dataset(path).isel(time=slice(4)))
    np.testing.assert_allclose(by_xarray.t.squeeze(), expected[:4], rtol=1e-6)


def test_a_range_of_packed_values_may_be_in_unpacked_units(tmp_path):
    attrs = {"valid_range": np.float32([150, 400]), "scale_factor": 0.01, "add_offset": 477.65}
    obs = open_observations(stored(tmp_path / "a.nc", "i2", [-20000, -19000, 0, -7765], **attrs))
    np.testing.assert_allclose(obs.t.squeeze(), [277.65, 287.65, np.nan, 400, np.nan])


def test_a_range_that_leaves_nothing_draws_a_warning(tmp_path):
    path = stored(tmp_path / "a.nc", "f4", [1, 2, 3, 4], valid_min=np.float32(200))
    with pytest.warns(XmmdaWarning, match=r"a\.nc: all that was read of 't' is outside"):
        open_observations(path, chunks=None)


def test_a_record_that_was_never_dated_is_left_out(tmp_path):
    data = open_ensembles(stored(tmp_path / "a.nc", "f4", [1, 2, 3, 4], calendar="noleap"))
    assert data.time.dt.day.values.tolist() == data.t.values.ravel().tolist() == [1, 2, 3, 4]


def test_further_marks_can_be_given(tmp_path):
    obs = open_observations(stored(tmp_path / "a.nc", "f4", [1, 99.9, 3, 4]), missing=99.9)
    assert obs.t.isnull().squeeze().values.tolist() == [False, True, False, False, True]


@pytest.mark.parametrize(
    "link",
    [
        ("station", [1, 1], {"sample_dimension": "obs"}),
        ("obs", [0, 1, np.nan], {"instance_dimension": "station"}),
    ],
)
def test_unused_rows_of_a_ragged_file_belong_to_no_station(tmp_path, link):
    data = xr.Dataset({"link": link, "t": ("obs", [5.0, 6.0, 0.0]), "lat": ("station", [1.0, 2.0])})
    data["time"] = "obs", [0, 0, 0], {"units": "days since 2020-01-01"}
    data.to_netcdf(tmp_path / "a.nc")
    data.assign(t=data.t + 2).to_netcdf(tmp_path / "b.nc")
    obs = open_observations(tmp_path / "*.nc")
    assert (obs.lat.values.tolist(), obs.t.values.tolist()) == ([1, 2, 1, 2], [5, 6, 7, 8])


def test_damage_that_shows_only_in_reading_names_the_file(tmp_path, rng):
    data = xr.Dataset({"t": (("member", "x"), rng.normal(size=(4, 2000)))})
    data.to_netcdf(tmp_path / "a.nc", encoding={"t": {"zlib": True}})
    raw = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "a.nc").write_bytes(raw[:-5000] + bytes(100) + raw[-4900:])
    lazy = open_ensembles(tmp_path / "a.nc")
    with pytest.raises(FileError, match=r"a\.nc: is truncated or damaged"):
        lazy.compute()
