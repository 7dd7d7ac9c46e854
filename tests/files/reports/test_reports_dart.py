"""DART's observation sequences."""

import numpy as np
import pytest
from reported import NOON, departures, matched, weather

from xmmda import open_ensembles, open_observations
from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files import flagged, observed_variables, standard_error

nan = np.nan
RADAR = "platform\nloc3d\n 0.1 0.2 400.0 3\ndir3d\n 0.7 0.7\n 0.1\n 30.0\n 1\n"
OCCULTATION = "gpsroref       1\n 0.0 0.0 0.0 0.0 0.0 0.0 GPSREF\nexternal_FO 2 1\n 1.0 2.0\n"


def report(kind, value, z=0.0, vertical=-1, quality=(0,), metadata=""):
    return kind, value, z, vertical, quality, metadata


def sequence(path, *reports, copies=("NCEP BUFR observation",), fields=("Data QC",), table="type"):
    kinds = list(dict.fromkeys(each[0] for each in reports))
    lines = [" obs_sequence", f"obs_{table}_definitions", len(kinds)]
    lines += [f"  {7 + i} {kind}   " for i, kind in enumerate(kinds)]
    lines += [
        f" num_copies: {len(copies)} num_qc: {len(fields)}",
        f" num_obs: {len(reports)} max_num_obs: 99",
    ]
    lines += [*copies, *fields, f" first: 1 last: {len(reports)}"]
    for i, (kind, value, z, vertical, quality, metadata) in enumerate(reports, 1):
        lines += [
            f" OBS  {i}",
            *(value if "obs" in copy else -1.0 for copy in copies),
            *quality[: len(fields)],
        ]
        lines += [" -1 -1 -1", "obdef", "loc3d", f"{np.radians(10)} {np.radians(50)} {z} {vertical}", "kind"]
        # 154,509 days after 1 January 1601
        lines += [7 + kinds.index(kind), f"{metadata} 43200 154509", " 0.25D+00"]
    path.write_text("\n".join(map(str, lines)) + "\n")
    return path


def test_types_of_one_quantity_are_one_variable_and_meet_the_field_at_their_level(tmp_path):
    path = sequence(
        tmp_path / "obs_seq.out",
        report("RADIOSONDE_TEMPERATURE", 221, 20_000, 2),
        report("ACARS_TEMPERATURE", 292, 100_000, 2),
        report("METAR_TEMPERATURE_2_METER", 283, 120),
        report("LAND_SFC_U_WIND_COMPONENT", 4, 99_000, 2),
        copies=("truth", "observations"),
        table="kind",
    )
    obs = open_observations(path)
    assert observed_variables(obs) == ["air_temperature", "eastward_wind"]
    assert (obs.time == NOON).all()
    np.testing.assert_allclose([obs.lat[0], obs.lon[0], obs.elevation[2]], [50, 10, 120])
    np.testing.assert_array_equal(obs.pressure, [20_000, 100_000, nan, nan])
    np.testing.assert_array_equal(standard_error(obs, "air_temperature"), [0.5, 0.5, 0.5, nan])
    assert obs["set"][1] == "ACARS_TEMPERATURE"
    forecast = weather(T=([290, 220], "K"), t2m=(6.85, "degC"), u10=(5, "m s-1"))
    assert matched(obs, forecast).quantity.values.tolist() == ["T", "T", "t2m", "u10"]
    assert departures(forecast, obs) == pytest.approx([-1, 1, 2, 3])


def test_every_kind_of_level_and_of_metadata(tmp_path):
    path = sequence(
        tmp_path / "obs_seq.out",
        report("DOPPLER_RADIAL_VELOCITY", 5, 900, 3, metadata=RADAR),
        report("GPSRO_REFRACTIVITY", 300, 2000, 3, metadata=OCCULTATION),
        report("FLOAT_SALINITY", 0.035, 50, 3),
        report("XBT_TEMPERATURE", 12, -70, 3),
        report("AIRS_TEMPERATURE", 250, 12, 1),
        report("GPS_PRECIPITABLE_WATER", -888888.0, -888888.0, -2),
        report("AIRS_TEMPERATURE", 240, 1.5, 4),
        fields=(),
    )
    with pytest.warns(XmmdaWarning, match="1 observation.* scale height"):
        obs = open_observations(path)
    assert (obs.time == NOON).all()
    np.testing.assert_array_equal(obs.height[:3], [900, 2000, nan])
    np.testing.assert_array_equal(obs.depth[1:5], [nan, 50, 70, nan])
    assert (obs.model_level[4], obs.sea_water_salinity[2], obs.sea_water_temperature.units) == (
        12,
        35,
        "degC",
    )
    assert standard_error(obs, "gpsro_refractivity")[1] == 0.5
    assert obs.gps_precipitable_water.isnull().all()
    assert (obs.air_temperature.count(), flagged(obs, "air_temperature")[6]) == (1, True)


def test_darts_verdict_goes_before_the_incoming_mark(tmp_path):
    reports = [report("LAND_SFC_TEMPERATURE", 280, quality=(code, code)) for code in range(9)]
    final = open_observations(sequence(tmp_path / "a", *reports, fields=("QC", "DART quality control")))
    assert np.flatnonzero(flagged(final, "air_temperature")).tolist() == [4, 6, 7, 8]
    assert np.flatnonzero(final.passive).tolist() == [1, 3, 5]
    sequence(tmp_path / "b", *reports, report("RADIOSONDE_U_WIND_COMPONENT", 1, 500, 3))
    sequence(tmp_path / "c")
    both = open_observations(tmp_path / "*")
    assert np.flatnonzero(flagged(both, "air_temperature")).tolist() == [4, 6, 7, 8, 13, 14, 15, 16, 17]
    assert (both.passive.sum(), both.height.count(), both.eastward_wind.units) == (3, 1, "m s-1")


@pytest.mark.parametrize("lines", [1, 2, 10, 12])
def test_a_file_that_was_cut_short_is_refused(tmp_path, lines):
    path = sequence(tmp_path / "obs_seq.out", *[report("LAND_SFC_TEMPERATURE", 280)] * 2)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-lines]))
    with pytest.raises(FileError, match=r"obs_seq\.out: is truncated"):
        open_observations(path)


def test_a_sequence_is_no_forecast_and_needs_values(tmp_path):
    path = sequence(tmp_path / "obs_seq.in", report("LAND_SFC_TEMPERATURE", 280), copies=(), fields=())
    with pytest.raises(FileError, match="no observed values"):
        open_observations(path)
    with pytest.raises(FileError, match="holds no forecast"):
        open_ensembles(path)


def test_a_real_sequence(real_data):
    obs = open_observations(real_data / "observations" / "obs_seq.final")
    assert obs.eastward_wind[obs.quantity == "eastward_wind"] == pytest.approx(16.7)
    assert obs.time[0] == np.datetime64("2019-12-01T21:00:03")


def test_a_report_aloft_is_not_compared_with_a_field_at_another_level(tmp_path):
    sonde = [report("RADIOSONDE_TEMPERATURE", *each, 2) for each in ((221, 20_000), (250, 50_000))]
    obs = open_observations(sequence(tmp_path / "a", *sonde, report("LAND_SFC_TEMPERATURE", 283)))
    screen, aloft = weather(t2m=(280, "K")), weather(T=([290, 220], "K")).sel(level=200)
    for forecast, departure in (screen, 3), (aloft, 1):
        with pytest.warns(XmmdaWarning, match="2 of the observed 'air_temperature' are not at the level"):
            assert departures(forecast, obs) == pytest.approx([departure])
    with pytest.raises(InputError, match="not at the level of 't2m'"):
        departures(screen, obs.isel(observation=[0, 1]))


def test_a_bare_name_is_of_the_sea_if_it_has_depths(tmp_path):
    reports = report("SATELLITE_BLENDED_SST", 16), report("MARINE_SFC_TEMPERATURE", 283)
    sea = weather(temp=([15, 5], "degC")).assign_coords(
        level=("level", [2.5, 99], {"units": "m", "positive": "down"})
    )
    with pytest.warns(XmmdaWarning, match="'air_temperature' match none"):
        assert departures(sea, open_observations(sequence(tmp_path / "a", *reports))) == pytest.approx([1])
