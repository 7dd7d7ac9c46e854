"""Time axes, calendars and the pairing of times."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files import (
    as_seconds,
    averaging_overhang,
    match_times,
    open_ensembles,
    open_observations,
    standardise,
    start_times,
    valid_times,
    year_fraction,
)


def dates(start, periods, freq="D", calendar=None):
    if calendar is None:
        return pd.date_range(start, periods=periods, freq=freq).values
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True).values


@pytest.mark.parametrize("calendar", ["360", "standard"])
def test_a_start_in_months_plus_half_months_meets_the_observation(tmp_path, calendar):
    months = {"units": "months since 1960-01-01", "calendar": calendar}
    starts = ("S", np.float32([272, 284]), months | {"standard_name": "forecast_reference_time"})
    leads = ("L", np.float32([0.5, 2.5]), {"units": "months"})
    xr.Dataset({"p": (("S", "L", "M"), np.ones((2, 2, 3)))}, {"S": starts, "L": leads}).to_netcdf(
        tmp_path / "f.nc"
    )
    seasons = ("T", np.float32([262.5, 274.5, 286.5]), months | {"pointwidth": 3.0})
    xr.Dataset({"p": ("T", np.ones(3))}, {"T": seasons}).to_netcdf(tmp_path / "o.nc")
    forecast, obs = open_ensembles(tmp_path / "f.nc"), open_observations(tmp_path / "o.nc")
    assert forecast.p.dims == ("model", "init", "lead", "member")
    assert str(valid_times(forecast).values[0, 1]).startswith("1982-11-16")
    assert match_times(valid_times(forecast).values, obs.time.values).tolist() == [[-1, 1], [-1, 2]]
    assert start_times(forecast).dt.month.values.tolist() == [[9, 9], [9, 9]]
    assert averaging_overhang(obs) == timedelta(days=45)


def test_leads_in_months_follow_the_calendar():
    coords = {"init": dates("2021-07-01", 1), "lead": ("lead", [1, 2, 8], {"units": "months"})}
    forecast = standardise(xr.DataArray(np.ones((2, 1, 3)), coords, ("member", "init", "lead")))
    expected = np.array([["2021-08-01", "2021-09-01", "2022-03-01"]], dtype="datetime64[D]")
    np.testing.assert_array_equal(valid_times(forecast), expected)
    with pytest.raises(InputError, match="'units' attribute"):
        standardise(forecast.assign_coords(lead=[1, 2, 8]))


def test_time_beside_a_step_is_the_start():
    coords = {"time": dates("2021-07-01", 2), "step": pd.to_timedelta([6, 12], "h")}
    forecast = standardise(xr.DataArray(np.ones((2, 2, 2)), coords, ("number", "time", "step")))
    assert forecast.dims == ("model", "member", "init", "lead")
    assert valid_times(forecast).values[1, 1] == np.datetime64("2021-07-02T12")


def test_a_time_dimension_outranks_a_leftover_start_and_lead():
    times = dates("2021-07-02", 2)
    coords = {"time": times, "init": np.datetime64("2021-07-01"), "lead": np.timedelta64(1, "D")}
    forecast = standardise(xr.DataArray(np.ones((2, 2)), coords, ("member", "time")))
    np.testing.assert_array_equal(valid_times(forecast), times)
    assert start_times(forecast).dt.day.values.tolist() == [1, 1]


def test_numeric_and_absent_times():
    forecast = xr.DataArray(
        np.ones((2, 2, 1)), {"init": [0.0, 1.0], "lead": [0.2]}, ("member", "init", "lead")
    )
    assert valid_times(standardise(forecast)).values.tolist() == [[0.2], [1.2]]
    assert valid_times(xr.DataArray([1.0], dims="member")) is None
    assert start_times(xr.DataArray([1.0], {"time": [0]})) is None


@pytest.mark.parametrize(
    ("valid", "observed", "expected"),
    [
        (dates("2020-02-28", 3), dates("2020-02-27", 3, calendar="noleap"), [1, -1, 2]),
        (dates("2020-01-16", 3, "30D", "360_day"), dates("2020-02-01", 3, "MS"), [-1, 0, 1]),
        (dates("2020-01-01", 2, "MS"), dates("2020-01-16T12", 2, "30D"), [0, 1]),
        (dates("2020-01-14", 3), dates("2020-01-15", 2, "31D"), [-1, 0, -1]),
        (dates("2020-01-01", 3, "12h"), dates("2020-01-01", 2)[::-1], [1, -1, 0]),
        (np.array(["2020-01-02", "NaT"], "datetime64[s]"), dates("2020-01-01", 2), [1, -1]),
        (np.array([0.1 + 0.2, 0.35, 0.7]), np.float32([0.7, 0.3]), [1, -1, 0]),
        (np.array([10**9, 10**9 + 1]), np.array([10**9 + 1]), [-1, 0]),
    ],
)
def test_times_pair_where_there_is_one_sensible_way(valid, observed, expected):
    assert match_times(valid, observed).tolist() == expected


def test_a_long_sum_of_steps_pairs_with_its_products():
    summed, multiplied = np.cumsum(np.full(10_000, 0.05)), 0.05 * np.arange(1, 10_001)
    for observed in (multiplied, multiplied.astype("float32")):
        np.testing.assert_array_equal(match_times(summed, observed), np.arange(10_000))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (dates("2021-01-01", 3), r"2020-01-01.*2020-01-03.*2021-01-01.*2021-01-03.*no time in common"),
        (dates("2020-01-01", 3, calendar="360_day"), "'standard'.*'360_day'"),
        (np.arange(3.0), "different kinds"),
    ],
)
def test_times_that_cannot_pair_are_refused(observed, message):
    with pytest.raises(InputError, match=message):
        match_times(dates("2020-01-01", 3), observed)


def test_seconds_and_fractions_of_the_year_use_the_dates_own_calendar():
    assert as_seconds(dates("1971-01-01", 1, calendar="360_day")) == [360 * 86400]
    assert as_seconds(dates("1971-01-01", 1)) == [365 * 86400]
    assert as_seconds(np.timedelta64(2, "h")) == 7200
    assert year_fraction(dates("2001-07-01", 1, calendar="360_day")) == [0.5]
    assert year_fraction(np.datetime64("2020-07-02")) == 0.5
    assert np.isnan(year_fraction([1.0])).all()


def test_overhang_comes_from_the_time_bounds():
    edges = dates("2020-01-01", 3, "MS")
    obs = xr.Dataset(coords={"time": edges[:2], "b": (("time", "two"), np.c_[edges[:2], edges[1:]])})
    assert averaging_overhang(obs) is None
    obs.time.attrs["bounds"] = "b"
    assert averaging_overhang(obs) == timedelta(days=31)
