"""GRIB in any mix of messages, and in any arrangement of files."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from downloads import HOUR, PATTERN, START, message, monthly, report, write

import xmmda
from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files import describe, open_ensembles, open_observations, valid_times


def corner(field):
    """The values that the messages were made with."""
    return field.isel(latitude=0, longitude=0).squeeze().astype(float).round(3).values.tolist()


def on_level(level):
    return {"typeOfLevel": "isobaricInhPa", "level": level}


@pytest.fixture(scope="module")
def mixed():
    """Two starts, two steps, two members, of a screen, a mast and an upper-air field."""
    fields = [{"paramId": 167}, {"paramId": 165}, *({"paramId": 130, **on_level(p)} for p in (850, 500))]
    return [
        message(1000 * i + 100 * day + step + n, dataDate=20230600 + day, step=step, number=n, **keys)
        for (i, keys), day, step, n in product(enumerate(fields), (1, 2), (24, 48), range(2))
    ]


@pytest.mark.slow
def test_every_message_lands_in_its_place(tmp_path, mixed):
    data = open_ensembles(write(tmp_path / "all.grib", mixed)).squeeze("model")
    assert data.t.dims == ("member", "init", "lead", "isobaricInhPa", "latitude", "longitude")
    at = {"init": "2023-06-02", "lead": 48 * HOUR, "member": 1}
    np.testing.assert_allclose(data.t.sel(at | {"isobaricInhPa": 500}), 3249 + PATTERN, atol=1e-3)
    assert (corner(data.t2m.sel(at)), corner(data.u10.sel(at))) == (249, 1249)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(data)).compute(), data.compute())
    assert "u10: eastward_wind, 10 m above" in describe(tmp_path / "all.grib")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_any_split_over_files_in_any_order_opens_the_same(tmp_path, mixed, seed):
    rng = np.random.default_rng(seed)
    files = np.array_split(rng.permutation(len(mixed)), rng.integers(2, 20))
    paths = [
        write(tmp_path / "m" / str(i % 3) / f"{i}.grib", [mixed[j] for j in f]) for i, f in enumerate(files)
    ]
    (tmp_path / "m" / "0" / "0.grib.idx").write_text("1:0:d=2023060100:TMP")
    source = [{"m": list(rng.permutation(paths))}, tmp_path / "m", {"m": tmp_path / "m/**"}][seed]
    whole = open_ensembles(write(tmp_path / "m.grib", mixed))
    xr.testing.assert_identical(open_ensembles(source).compute(), whole.compute())


@pytest.mark.slow
def test_a_file_for_each_step_of_one_run_lies_along_valid_time_as_released(tmp_path):
    steps = {s: [message(n + s, number=n, step=s) for n in (1, 2)] for s in (6, 12)}
    apart = open_ensembles({"a": [write(tmp_path / f"{s}.grib", each) for s, each in steps.items()]}).t2m
    whole = open_ensembles(write(tmp_path / "a.grib", steps[6] + steps[12])).t2m
    assert apart.dims[:3] == ("model", "time", "member")
    assert (apart.time.values == (whole.init + whole.lead).values).all()
    assert (apart.time == apart.forecast_reference_time + apart.step).all()
    np.testing.assert_array_equal(apart, whole.transpose("model", "lead", ...))


def test_a_cube_is_what_cfgrib_makes_of_it(tmp_path):
    path = write(tmp_path / "a.grib", [message(n + s, number=n, step=s) for n in (1, 2) for s in (6, 12)])
    theirs = xr.load_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)
    xr.testing.assert_identical(open_ensembles(path).t2m.compute(), xmmda.ensembles({"a": theirs}).t2m)


@pytest.mark.slow
def test_centres_in_one_file_are_models_and_their_means_no_members(tmp_path):
    sizes = {"ecmf": 3, "egrr": 2}
    messages = [message(n, centre=centre, number=n) for centre, size in sizes.items() for n in range(size)]
    messages += [message(99, centre="egrr", template=2, derivedForecast=kind) for kind in (0, 2)]
    data = open_ensembles(write(tmp_path / "tigge.grib", messages))
    assert data.has_member.sum("member").to_series().to_dict() == sizes
    assert data.t2m.max() < 10


def test_a_single_run_beside_the_control_is_another_member(tmp_path):
    messages = [message(7, template=0), message(0, number=0), message(1, number=1)]
    assert corner(open_ensembles(write(tmp_path / "a.grib", messages)).t2m) == [0, 1, 7]


def test_overlapping_downloads_count_once_but_different_files_are_members(tmp_path):
    first, second, third = (message(s, template=0, step=s) for s in (0, 6, 12))
    paths = [write(tmp_path / "a.grib", [first, second]), write(tmp_path / "b.grib", [second, third])]
    assert corner(open_ensembles({"m": paths}).t2m) == [0, 6, 12]
    write(paths[1], [first, message(7, template=0, step=6)])
    assert corner(open_ensembles({"m": paths[::-1]}).t2m) == [[0, 6], [0, 7]]


def test_a_contradiction_blocks_only_its_own_variable(tmp_path):
    path = write(tmp_path / "a.grib", [message(1), message(2), message(3, paramId=165)])
    with pytest.warns(XmmdaWarning, match="'t2m' cannot be read.*a.grib has different fields"):
        assert list(open_ensembles(path)) == ["u10"]
    assert corner(open_ensembles(path, variable="u10").u10) == 3
    with pytest.raises(InputError, match="different fields"):
        open_ensembles(path, variable="t2m")


def test_one_name_on_two_kinds_of_level_is_two_variables(tmp_path):
    path = write(tmp_path / "a.grib", [message(1, paramId=130), message(2, paramId=130, **on_level(850))])
    assert {n: corner(f) for n, f in open_ensembles(path).items()} == {"t_isobaricInhPa": 2, "t_surface": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "order"),
    [
        ({"jPointsAreConsecutive": 1}, lambda field: field.T),
        ({"alternativeRowScanning": 1}, lambda field: [field[0], field[1, ::-1], field[2]]),
        (
            {"iScansNegatively": 1, "longitudeOfFirstGridPointInDegrees": 13}
            | {"longitudeOfLastGridPointInDegrees": 10},
            lambda field: field[:, ::-1],
        ),
    ],
)
def test_points_may_be_scanned_in_any_order(tmp_path, keys, order):
    data = open_ensembles(write(tmp_path / "a.grib", [message(order(PATTERN), **keys)]))
    np.testing.assert_allclose(data.t2m.sortby("longitude").squeeze(), PATTERN, atol=1e-5)


def test_a_bitmap_gives_nan(tmp_path):
    field = np.where(PATTERN == 0.5, 9999, PATTERN)
    data = open_ensembles(write(tmp_path / "a.grib", [message(field, bitmapPresent=1)]))
    np.testing.assert_array_equal(data.t2m.squeeze().isnull(), PATTERN == 0.5)


@pytest.mark.slow
def test_lagged_seasonal_members_get_their_nominal_start_and_month(tmp_path):
    starts = {1: (20230601, 720), 2: (20230524, 912)}
    messages = [
        monthly(month + n / 10, 202300 + month, number=n, dataDate=date, step=step + 744 * (month - 6))
        for n, (date, step) in starts.items()
        for month in (6, 7)
    ]
    data = open_ensembles(write(tmp_path / "a.grib", messages))
    assert (data.init, corner(data.t2m)) == (START, [[6.1, 7.1], [6.2, 7.2]])
    assert valid_times(data).dt.strftime("%m-%d").values.tolist() == ["06-01", "07-01"]


def test_the_met_offices_seasonal_sample_has_no_gaps(real_data):
    path = real_data / "formats" / "forecast_monthly_ukmo.grib"
    axes = {"indexpath": "", "time_dims": ("indexing_time", "forecastMonth")}
    theirs = xr.load_dataset(path, engine="cfgrib", backend_kwargs=axes).t2m
    np.testing.assert_array_equal(open_ensembles(path).t2m.squeeze(), theirs)
    assert theirs.notnull().all()


def test_a_mean_over_a_calendar_month_verifies_in_that_month(tmp_path):
    spans = ("0-720", "720-1464")
    messages = [message(i, centre="kwbc", stepType="avg", stepRange=span) for i, span in enumerate(spans)]
    assert valid_times(open_ensembles(write(tmp_path / "a.grib", messages))).dt.month.values.tolist() == [
        6,
        7,
    ]


def test_an_instant_is_not_a_mean(tmp_path):
    kinds = {"a": {"step": 6}, "b": {"stepType": "avg", "stepRange": "0-6"}}
    with pytest.raises(InputError, match=r"a mean in time.*a point in time"):
        open_ensembles(
            [write(tmp_path / name, [message(1, paramId=130, **keys)]) for name, keys in kinds.items()]
        )


def test_reforecasts_start_on_their_own_dates(tmp_path):
    version = {"template": 60, "YearOfModelVersion": 2023, "MonthOfModelVersion": 6, "DayOfModelVersion": 1}
    messages = [message(year, dataDate=year * 10_000 + 601, step=24, **version) for year in (2005, 2004)]
    data = open_ensembles(write(tmp_path / "a.grib", messages))
    assert data.init.dt.year.values.tolist() == corner(data.t2m) == [2004, 2005]


def test_cycles_cut_to_the_same_times_are_more_members(tmp_path):
    messages = [
        message(cycle + n / 10, number=n, dataTime=100 * cycle, step=hour - cycle)
        for cycle, n, hour in product((0, 6), (1, 2), (12, 18))
    ]
    data = open_ensembles(write(tmp_path / "a.grib", messages))
    assert corner(data.t2m.sel(lead=18 * HOUR)) == [6.1, 6.2, 0.1, 0.2]


def test_steps_in_minutes(tmp_path):
    messages = [message(m, stepUnits="m", step=f"{m}m") for m in (45, 60, 75)]
    data = open_ensembles(write(tmp_path / "a.grib", messages))
    assert (data.lead / np.timedelta64(1, "m")).values.tolist() == corner(data.t2m) == [45, 60, 75]


def test_a_reanalysis_of_short_forecasts_is_a_series_of_observations(tmp_path):
    messages = [
        message(start + s, template=8, paramId=228, dataTime=100 * start, stepRange=f"{s - 1}-{s}")
        for start, s in product((6, 18), (1, 2))
    ]
    obs = open_observations(write(tmp_path / "era5.grib", messages))
    assert obs.time.dt.hour.values.tolist() == corner(obs.tp) == [7, 8, 19, 20]


def test_totals_since_the_start_meet_buckets_of_changing_length(tmp_path):
    """It rains a millimetre in the first hour, two in the second, and so on."""

    def rain(begin, end):
        return np.full((3, 4), sum(range(begin + 1, end + 1)))

    since = [message(rain(0, s) / 1000, paramId=228, stepRange=f"0-{s}") for s in (3, 6, 9, 12)]
    spans = ((0, 3), (0, 6), (6, 9), (6, 12))
    buckets = [message(rain(*s), centre="kwbc", paramId=228228, stepRange="{}-{}".format(*s)) for s in spans]
    paths = [write(tmp_path / "gefs.grib", buckets), write(tmp_path / "ifs.grib", since)]
    with pytest.warns(XmmdaWarning, match="converted to the intervals.*of 3 h"):
        data = open_ensembles(paths)
    assert corner(data.tp) == [[6, 15, 24, 33]] * 2
    data.mmda.combine().mmda.to_netcdf(tmp_path / "out.nc")
    assert (open_ensembles(tmp_path / "out.nc").tp_period == pd.Timedelta("3h")).all()


def test_a_mesh_without_coordinates_is_refused_as_that(tmp_path):
    mesh = {"gridDefinitionTemplateNumber": 101, "numberOfDataPoints": 12}
    data = open_ensembles(write(tmp_path / "icon.grib", [message(n, grid=mesh, number=n) for n in (1, 2)]))
    with pytest.raises(InputError, match="no coordinates on the Earth"):
        xmmda.verify(data, report(1.0, "t2m", hour=0))


def test_an_input_is_not_overwritten(tmp_path):
    path = write(tmp_path / "a.grib", [message(1)])
    with pytest.raises(FileError, match="also an input"):
        open_ensembles(path).mmda.to_netcdf(path)


@pytest.mark.parametrize("section", [1, 3, 4, 5, 6, 7])
def test_a_damaged_length_is_refused_before_eccodes_sees_it(tmp_path, section):
    raw, at = bytearray(message(1)), 16
    while raw[at + 4] != section:
        at += int.from_bytes(raw[at : at + 4], "big")
    raw[at + 2] = 127
    with pytest.raises(FileError, match=r"a\.grib: is truncated or damaged \(in the message at byte [1-9]"):
        open_ensembles(write(tmp_path / "a.grib", [message(2, step=6), raw]))
