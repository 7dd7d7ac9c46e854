"""Gathering ensembles that are in memory."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning
from xmmda.files import ensembles, standardise, start_times

DAYS = pd.date_range("2020-01-01", periods=4)


def ensemble(members=3, seed=0, name="t", **attrs):
    values = 280 + np.random.default_rng(seed).normal(size=(4, members, 3, 4))
    coords = {"time": DAYS, "lat": [-10.1, 0.1, 10.3], "lon": [0.0, 90.1, 180.0, 270.3]}
    return xr.DataArray(values, coords, ("time", "member", "lat", "lon"), name, {"units": "K"} | attrs)


def never_compute(*args, **kwargs):
    raise AssertionError("Dask data were computed")


def test_unequal_sizes_are_padded_and_marked():
    a, b = ensemble(2).astype("float32"), ensemble(3, 1).astype("float32")
    before = a.copy(deep=True)
    both = ensembles({"a": a, "b": b})
    assert (both.dims, both.dtype, both.name, both.attrs) == (("model", *a.dims), a.dtype, "t", a.attrs)
    assert both.has_member.values.tolist() == [[True, True, False], [True, True, True]]
    np.testing.assert_array_equal(both.sel(model="a")[:, :2], a)
    assert both.sel(model="a")[:, 2].isnull().all()
    assert "has_member" not in ensembles({"a": b, "b": b}).coords
    xr.testing.assert_identical(ensembles(both), both)
    xr.testing.assert_identical(a, before)


def test_one_multi_model_object_keeps_its_order_of_dimensions():
    both = ensembles({"a": ensemble(), "b": ensemble(seed=1)}).transpose("lon", "model", ...)
    xr.testing.assert_identical(ensembles(both), both)


@pytest.mark.parametrize("name", ["number", "realization", "ens", "M", "member_id", "ensemble"])
def test_members_are_recognised_in_any_order_of_dimensions(name):
    a = ensemble()
    both = ensembles({"a": a, "b": a.rename(member=name).transpose("lon", name, "lat", "time")})
    np.testing.assert_array_equal(both.sel(model="b"), a)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda a: a.assign_coords(lat=a.lat.astype("float32"), lon=a.lon.astype("float32")),
        lambda a: a.assign_coords(lon=a.lon - 1e-14),
        lambda a: a.assign_coords(lon=(a.lon + 180) % 360 - 180).sortby("lon"),
        lambda a: a.sortby("lat", ascending=False),
        lambda a: a.rename(lat="latitude", lon="longitude"),
        lambda a: a.isel(time=[3, 1, 0, 2]),
    ],
)
def test_a_grid_written_differently_is_the_same_grid(rewrite):
    a = ensemble()
    both = ensembles({"a": a, "b": rewrite(a)})
    xr.testing.assert_equal(both.sel(model="b", drop=True).drop_vars("member"), a)


def test_different_grids_give_a_tree_with_common_times_names_and_units():
    a = ensemble()
    b = (a - 273.15).isel(lon=[0, 1], time=[1, 2], member=0).rename("temp").assign_attrs(units="C")
    tree = ensembles({"a": a, "b": b})
    assert tree["b"].t.sizes == {"member": 1, "time": 4, "lat": 3, "lon": 2}
    np.testing.assert_allclose(tree["b"].t[0, 1:3], a[1:3, 0, :, :2])
    assert tree["b"].t[0, [0, 3]].isnull().all()
    assert standardise(tree).identical(tree)
    assert ensembles(tree).identical(tree)


def test_missed_times_and_absent_variables_are_nan_and_dask_stays_lazy():
    a = xr.Dataset({"t": ensemble(), "q": ensemble(units="1").isel(lat=0, drop=True)})
    b = ensemble(2, 1).isel(time=[0, 2]).chunk(member=1).to_dataset()
    with dask.config.set(scheduler=never_compute):
        both = standardise(ensembles({"b": b, "a": a}))
    assert both.t.chunksizes["member"] == (3,)
    assert both.t.sel(model="b").count(["member", "lat", "lon"]).values.tolist() == [24, 0, 24, 0]
    assert both.q.count(["time", "member", "lon"]).values.tolist() == [0, 48]


def test_the_start_is_the_earliest_of_the_models_that_have_the_time():
    a = ensemble().assign_coords(forecast_reference_time=("time", DAYS - pd.Timedelta("1D")))
    b = ensemble().assign_coords(reftime=("time", DAYS - pd.Timedelta("2D"))).isel(time=[1, 2])
    both = ensembles({"a": a, "b": b})
    assert ((both.time - start_times(both)) / np.timedelta64(1, "D")).values.tolist() == [1, 2, 2, 1]


def test_a_labelled_ensemble_dimension_is_split_into_models():
    labels = np.array([b"ecmf ", b"egrr ", b"ecmf ", b"egrr ", b"ecmf "])
    data = ensemble(5).rename(member="ensemble").assign_coords(institution=("ensemble", labels))
    for split in (ensembles(data), standardise(data)):
        assert split.model.values.tolist() == ["ecmf", "egrr"]
        np.testing.assert_array_equal(split.sel(model="egrr")[:, :2], data[:, [1, 3]])


@pytest.mark.parametrize("units", ["degC", "C", "Celsius_scale", "°C", "degrees C"])
def test_celsius_is_converted(units):
    a = ensemble()
    both = ensembles({"a": a, "b": (a - 273.15).assign_attrs(units=units)})
    np.testing.assert_allclose(both.sel(model="b"), a, rtol=1e-14)


def test_a_flux_of_water_is_converted_to_a_depth():
    a = ensemble(units="mm/day")
    both = ensembles({"a": a, "b": (a / 86400).assign_attrs(units="kg m-2 s-1")})
    np.testing.assert_allclose(both.sel(model="b"), a, rtol=1e-12)


@pytest.mark.parametrize("units", ["m s-1", "K-1", "furlongs of rain"])
def test_incompatible_units_are_refused_by_name(units):
    with pytest.raises(InputError, match=f"'b' is in '{units}'.*'K'"):
        ensembles({"a": ensemble(), "b": ensemble(units=units)})


def test_a_huge_offset_draws_a_warning():
    with pytest.warns(XmmdaWarning, match="'b' but 280"):
        ensembles({"a": ensemble(), "b": (ensemble() - 273.15).assign_attrs(units="K")})


def test_variables_pair_by_standard_name_or_by_choice():
    named = ensemble(standard_name="air_temperature")
    a, b = xr.Dataset({"tas": named, "x": ensemble()}), xr.Dataset({"y": ensemble(seed=1), "t2m": named})
    assert list(ensembles({"a": a, "b": b})) == ["tas", "x", "y"]
    assert ensembles({"a": a, "b": b}, variable="t2m").t2m.notnull().all()
    chosen = ensembles({"a": a, "b": b}, variable={"a": "x", "b": "y"})
    assert list(chosen) == ["x"]
    np.testing.assert_array_equal(chosen.x.sel(model="b"), b.y)
    with pytest.raises(OptionError, match="no variable 'z'; choose from 'tas', 'x'"):
        ensembles({"a": a, "b": b}, variable="z")


def test_missing_value_attributes_and_integers_become_nan_and_floats():
    counts = xr.DataArray(np.int16([[1, -99], [3, 4]]), dims=("member", "site"), attrs={"missing_value": -99})
    np.testing.assert_array_equal(standardise(counts), np.float32([[[1, np.nan], [3, 4]]]), strict=True)


def test_standardise_adds_what_is_missing_and_leaves_canonical_data_alone():
    both = ensembles({"a": ensemble(), "b": ensemble(2)})
    assert standardise(both) is both
    assert standardise(ensemble().rename(member="number")).dims == both.dims
    assert standardise(both.isel(member=0, drop=True)).sizes["member"] == 1
    with pytest.raises(InputError, match=r"neither a 'member' nor a 'model'.*rename"):
        standardise(ensemble().rename(member="run"))


def test_calendars_never_multiply_the_time_axis():
    a = ensemble().assign_coords(time=pd.date_range("2020-02-27", periods=4))
    days = xr.date_range("2020-02-27", periods=4, calendar="noleap", use_cftime=True)
    both = ensembles({"b": ensemble(seed=1).assign_coords(time=days), "a": a})
    assert both.time.dt.day.values.tolist() == [27, 28, 29, 1, 2]
    assert both.notnull().all(["member", "lat", "lon"]).values.tolist() == [[1, 1, 0, 1, 1], [1, 1, 1, 1, 0]]
    days = xr.date_range("2020-02-27", periods=4, calendar="360_day", use_cftime=True)
    with pytest.raises(InputError, match=r"360_day.*standard"):
        ensembles({"a": a, "b": a.assign_coords(time=days)})


def test_monthly_models_join_whatever_their_stamps():
    first = pd.date_range("2020-01-01", periods=4, freq="MS")
    middle = xr.date_range("2020-02-16", periods=4, freq="30D", calendar="360_day", use_cftime=True)
    both = ensembles({"a": ensemble().assign_coords(time=first), "b": ensemble().assign_coords(time=middle)})
    assert both.time.dt.month.values.tolist() == [1, 2, 3, 4, 5]


def test_models_with_no_time_in_common_are_refused():
    with pytest.raises(InputError, match=r"2020-01-01.*no 'time' in common.*2020-01-03"):
        ensembles({"a": ensemble()[:2], "b": ensemble()[2:]})
