"""BUFR, as ecCodes writes WMO's templates."""

import eccodes
import numpy as np
import pytest
from reported import NOON, departures, weather

from xmmda import open_observations
from xmmda.exceptions import FileError, XmmdaWarning
from xmmda.files import flagged

nan = np.nan
MISSING = eccodes.CODES_MISSING_DOUBLE
WHEN_AND_WHERE = [301011, 301012, 301021]


def message(category, descriptors, subsets=1, compressed=False, levels=None, **elements):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in (
        ("dataCategory", category),
        ("numberOfSubsets", subsets),
        ("compressedData", compressed),
    ):
        eccodes.codes_set(handle, key, int(value))
    if levels:
        eccodes.codes_set_array(handle, "inputExtendedDelayedDescriptorReplicationFactor", [levels])
        eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", [0])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    usual = {
        "year": 2024,
        "month": 1,
        "day": 13,
        "hour": 12,
        "minute": 0,
        "latitude": 50.0,
        "longitude": 10.0,
    }
    for key, value in ({key: [value] * subsets for key, value in usual.items()} | elements).items():
        eccodes.codes_set_array(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def stations(compressed=False):
    return message(
        0,
        [301001, *WHEN_AND_WHERE, 12101, 11001, 11002, 4024, 13011],
        3,
        compressed,
        blockNumber=[3, 3, 10],
        stationNumber=[5, 6, 7],
        airTemperature=[281.0, MISSING, 282.0],
        windDirection=[90, 0, 0],
        windSpeed=[4.0, 0.0, 2.0],
        timePeriod=[-6, -6, -12],
        totalPrecipitationOrTotalWaterEquivalent=[1.5, -0.1, 3.0],
    )


def sonde():
    return message(
        2,
        [309052],
        levels=3,
        timePeriod=[0, 1800, 1900],
        pressure=[100_000.0, 20_000.0, MISSING],
        latitudeDisplacement=[0.0, 0.5, 0.6],
        longitudeDisplacement=[0.0, -1.0, -1.1],
        airTemperature=[293.0, 220.0, 219.0],
    )


@pytest.mark.parametrize("compressed", [False, True])
def test_each_subset_is_a_row(tmp_path, compressed):
    (tmp_path / "synop").write_bytes(b"\x01\r\r\nISMD01 EDZW 131200\r\r\n" + stations(compressed))
    obs = open_observations(tmp_path / "synop")
    assert obs.station.values.tolist() == ["03005", "03006", "10007"]
    np.testing.assert_allclose(obs.air_temperature, [281, nan, 282])
    # From the east, calm, and variable.
    np.testing.assert_allclose(
        [obs.eastward_wind, obs.northward_wind], [[-4, 0, nan], [0, 0, nan]], atol=1e-9
    )
    np.testing.assert_allclose(obs.precipitation_amount_6h, [1.5, 0, nan])
    assert obs.precipitation_amount_12h_period == np.timedelta64(12, "h")


def test_a_sonde_drifts(tmp_path):
    (tmp_path / "temp").write_bytes(sonde())
    obs = open_observations(tmp_path / "temp")
    np.testing.assert_allclose([obs.lat, obs.lon], [[50, 50.5, 50.6], [10, 9, 8.9]])
    assert obs.time[1] == NOON + np.timedelta64(30, "m")
    # A level with no pressure and no height must not pass for the surface.
    assert flagged(obs, "air_temperature").values.tolist() == [False, False, True]


def test_a_flight_level_is_a_pressure(tmp_path):
    flight = message(4, [*WHEN_AND_WHERE, 7010, 12101], 2, flightLevel=[5574, 11784], airTemperature=[1.0, 2])
    (tmp_path / "amdar").write_bytes(flight)
    obs = open_observations(tmp_path / "amdar")
    np.testing.assert_allclose(obs.pressure, [50_000, 20_000], rtol=1e-4)  # ICAO's tables
    assert "height" not in obs.coords


@pytest.mark.parametrize(
    ("significance", "codes"),
    [(2, [0, 2, 1]), (5, [0, 3, 7]), (6, [1, 4, 2]), (7, [70, 0, 10]), (8, [0, 1, 3]), (9, [0, 1, 0])],
)
def test_an_associated_field_is_a_flag(tmp_path, significance, codes):
    """By WMO's code table 0 31 021, only the second is to be left out."""
    flags = {
        "#1#airTemperature->associatedField->associatedFieldSignificance": [significance],
        "#1#airTemperature->associatedField": codes,
    }
    descriptors = [*WHEN_AND_WHERE, 204008, 31021, 12101, 204000]
    (tmp_path / "a").write_bytes(message(0, descriptors, 3, True, airTemperature=[1.0, 2, 3], **flags))
    np.testing.assert_allclose(open_observations(tmp_path / "a").air_temperature, [1, nan, 3])


def test_mixed_kinds_and_files_meet_a_forecast(tmp_path):
    (tmp_path / "a.bufr").write_bytes(stations() + message(21, WHEN_AND_WHERE))
    (tmp_path / "b.bufr").write_bytes(sonde())
    with pytest.warns(XmmdaWarning, match="1 BUFR message.* of category 21"):
        obs = open_observations(tmp_path / "*.bufr", variable=["air_temperature", "eastward_wind"], error=2)
    assert obs["set"].values.tolist() == ["land_surface"] * 3 + ["sounding"] * 3
    forecast = weather(temp=([290, 220], "K"), t2m=(280, "K"), u10=(-1, "m/s"))
    assert departures(forecast, obs) == pytest.approx([-3, 1, 1, 2, 3])


def test_a_file_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "a.bufr").write_bytes((stations() * 2)[:-20])
    with pytest.raises(FileError, match=r"a\.bufr: is truncated"):
        open_observations(tmp_path / "a.bufr")


@pytest.mark.parametrize(
    ("name", "key"),
    [("synop", "airTemperatureAt2M"), ("sondes", "airTemperature"), ("aircraft", "airTemperature")],
)
def test_real_reports_have_the_temperatures_that_eccodes_finds(real_data, name, key):
    path, values = real_data / "observations" / f"{name}.bufr", []
    with path.open("rb") as file:
        while handle := eccodes.codes_bufr_new_from_file(file):
            eccodes.codes_set(handle, "unpack", 1)
            values += [value for value in eccodes.codes_get_array(handle, key) if value != MISSING]
            eccodes.codes_release(handle)
    np.testing.assert_array_equal(open_observations(path).air_temperature.dropna("observation"), values)
