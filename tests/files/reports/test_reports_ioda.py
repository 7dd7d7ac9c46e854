"""JEDI's observation files."""

import netCDF4
import numpy as np
import pytest
from reported import NOON, departures, weather

from xmmda import open_observations
from xmmda.files import describe, flagged, observed_variables, standard_error

nan = np.nan
FILL = -3.3687953e38
SECONDS = int(NOON.astype("datetime64[s]").astype(int))


def ioda(path, variables, version=3, size=3):
    """Variables by ``Group/name``, with their units if they have any."""
    times = {
        1: {"MetaData/datetime": ["2024-01-13T12:00:00Z"] * size},
        2: {"MetaData/datetime": ["2024-01-13T12:00:00Z"] * size},
        3: {"MetaData/dateTime": ([SECONDS] * size, "seconds since 1970-01-01T00:00:00Z")},
        0: {"MetaData/time": [6.0] * size},
    }
    places = {"MetaData/latitude": [50.0] * size, "MetaData/longitude": [10.0] * size}
    dims = ("Location", "Channel") if version == 3 else ("nlocs", "nchans")
    with netCDF4.Dataset(path, "w") as file:
        file.date_time = 2024011306
        for dim, length in zip((*dims, "ndatetime"), (size, 2, 20), strict=True):
            file.createDimension(dim, length)
        file.createVariable(dims[1], "i4", dims[1])[:] = [7, 9]
        for name, given in (times[version] | places | variables).items():
            values, units = given if isinstance(given, tuple) else (given, None)
            values, name = np.array(values), name if version > 1 else "@".join(name.split("/")[::-1])
            if values.dtype.kind == "U" and version == 1:
                file.createVariable(name, "S1", (dims[0], "ndatetime"))[:] = values.astype("S20")[
                    :, None
                ].view("S1")
                continue
            kind = {"U": str, "f": "f4", "i": "i8"}[values.dtype.kind]
            variable = file.createVariable(name, kind, dims[: values.ndim])
            variable[:] = values
            variable.setncatts({"units": units} if units else {})
    return path


@pytest.mark.slow
@pytest.mark.parametrize("version", [0, 1, 2, 3])
def test_every_version_meets_a_forecast(tmp_path, version):
    name, level = ("airTemperature", "pressure") if version == 3 else ("air_temperature", "air_pressure")
    variables = {
        f"ObsValue/{name}": [221.0, 400.0, FILL],
        f"ObsError/{name}": [1.5, 1e9, FILL],
        f"PreQC/{name}": [2, 9, 15],
        f"MetaData/{level}": ([200.0, 500.0, 850.0], "hPa"),
    }
    path = ioda(tmp_path / "sondes_obs_2024011312.nc4", variables, version)
    obs = open_observations(path)
    assert (set(obs.dims), obs["set"][0], obs.pressure[0], obs.lat[0]) == (
        {"observation"},
        "sondes_obs",
        2e4,
        50,
    )
    np.testing.assert_array_equal(standard_error(obs, name), [1.5, nan, nan])
    assert flagged(obs, name).values.tolist() == [False, True, False]
    assert departures(weather(T=([290, 220], "K"), t2m=(280, "K")), obs) == pytest.approx([1])
    assert f"{name} [K]" in describe(path)


def test_the_last_verdict_counts_and_each_value_is_passive_by_itself(tmp_path):
    variables = {f"ObsValue/{name}": [1.0, 2.0, 3.0] for name in ("windEastward", "windNorthward")}
    variables |= {"PreQC/windEastward": [9, 9, 9], "EffectiveQC0/windEastward": [0, 0, 0]}
    variables |= {"EffectiveQC1/windEastward": [0, 1, 19], "EffectiveQC1/windNorthward": [1, 1, 0]}
    obs = open_observations(ioda(tmp_path / "a.nc", variables))
    assert obs.passive.values.tolist() == [False, True, False, True]
    np.testing.assert_array_equal([obs.windEastward, obs.windNorthward], [[1, 2, nan, nan], [nan, 2, 3, 1]])


def test_each_channel_is_a_row(tmp_path):
    values = np.arange(6.0).reshape(3, 2)
    variables = {"ObsValue/brightnessTemperature": values, "ObsError/brightnessTemperature": values + 1}
    obs = open_observations(ioda(tmp_path / "a.nc", variables))
    assert (obs.channel.values.tolist(), obs.brightnessTemperature[3]) == ([7, 9] * 3, 3)
    assert standard_error(obs, "brightnessTemperature")[3] == 4


def test_files_of_several_systems_and_an_empty_one(tmp_path):
    aloft = {"MetaData/pressure": [1e5, 5e4, 2e4], "ObsValue/airTemperature": [291.0, FILL, 222.0]}
    ioda(tmp_path / "sonde.nc", aloft | {"ObsValue/stationPressure": [1e5, FILL, FILL]})
    ioda(
        tmp_path / "synop.nc",
        aloft | {"ObsType/airTemperature": [181] * 3, "MetaData/station_id": list("abc")},
    )
    ioda(tmp_path / "none.nc", {"ObsValue/airTemperature": []}, size=0)
    obs = open_observations(tmp_path / "*.nc")
    assert observed_variables(obs) == ["airTemperature", "stationPressure"]
    np.testing.assert_array_equal(obs.pressure, [1e5, 2e4, nan, nan, nan, nan])
    assert obs.station.values.tolist() == ["", "", "", "a", "b", "c"]


def test_the_seas_temperatures_are_one_field_in_either_units(tmp_path):
    ioda(tmp_path / "argo.nc", {"ObsValue/waterTemperature": [11.0], "MetaData/depth": [0.0]}, size=1)
    ioda(tmp_path / "sst.nc", {"ObsValue/seaSurfaceTemperature": [285.15]}, size=1)
    obs = open_observations(tmp_path / "*.nc", error=1)
    assert departures(weather(temp=(10, "degC")), obs) == pytest.approx([1, 2], abs=1e-4)


def test_a_time_that_is_a_fill_value_is_none(tmp_path):
    times = [SECONDS, -(2**63) + 2], "seconds since 1970-01-01T00:00:00Z"
    path = ioda(tmp_path / "a.nc", {"ObsValue/salinity": [35.0, 36.0], "MetaData/dateTime": times}, size=2)
    np.testing.assert_array_equal(open_observations(path).time, [NOON, np.datetime64("NaT", "ns")])
