"""One forecast in NetCDF files, however it was cut."""

import numpy as np
import pytest
import xarray as xr
from downloads import HOUR, START, forecast

from xmmda.exceptions import InputError, OptionError
from xmmda.files import open_ensembles, open_observations, valid_times


def whole(times):
    coords = {**times, "member": [0, 1, 2], "level": ("level", [500.0, 850.0], {"units": "hPa"})}
    data = xr.Dataset(coords=coords | {"lat": [1.0, 2.0], "lon": [3.0]})
    rng = np.random.default_rng(0)
    return data.assign(
        {name: (tuple(data.dims), rng.normal(size=tuple(data.sizes.values()))) for name in "ab"}
    )


def cut(data, rng, depth):
    """Pieces from cutting again and again, each piece along an axis of its own."""
    axes = [dim for dim in ("member", "time", "init", "lead", "level") if data.sizes.get(dim, 0) > 1]
    axes += ["variable"] * (len(data) > 1)
    if not depth or not axes:
        return [data]
    axis = rng.choice(axes)
    if axis == "variable":
        halves = [data[[name]] for name in data]
    else:
        groups = np.array_split(rng.permutation(data.sizes[axis]), 2)
        halves = [
            data.isel({axis: g[0] if g.size == 1 and rng.random() < 0.5 else np.sort(g)}) for g in groups
        ]
    return [piece for half in halves for piece in cut(half, rng, depth - 1)]


def opened(pieces, folder, **options):
    for i, piece in enumerate(pieces):
        piece.to_netcdf(folder / f"{i}.nc")
    return open_ensembles({"m": [folder / f"{i}.nc" for i in range(len(pieces))]}, **options).squeeze("model")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_any_split_in_any_order_opens_the_same(tmp_path, seed):
    rng, hours = np.random.default_rng(seed), np.array([0, 24, 48]) * HOUR
    data = whole({"init": START + hours[:2], "lead": hours} if seed % 2 else {"time": START + hours})
    pieces = cut(data, rng, 3)
    found = opened(
        [pieces[i] for i in rng.permutation(len(pieces))], tmp_path, chunks=None if seed > 1 else "auto"
    )
    xr.testing.assert_equal(found.drop_vars("model").transpose(*data.dims), data)


@pytest.mark.slow
def test_a_file_for_each_start_member_and_step_is_a_hindcast(tmp_path):
    pieces = [
        forecast(100 * day + hour, hours=[24 * day + hour])
        .isel(time=0, member=member)
        .assign_coords(forecast_reference_time=START + 24 * day * HOUR)
        for day in (0, 1)
        for hour in (24, 48)
        for member in (0, 2)
    ]
    data = opened(pieces, tmp_path)
    assert data.t.mean(["member", "lat", "lon"]).values.tolist() == [[24, 48], [124, 148]]
    assert valid_times(data).dt.day.values.tolist() == [[2, 3], [3, 4]]


@pytest.mark.slow
def test_cycles_whose_members_are_numbered_on_are_one_ensemble(tmp_path):
    early = forecast(1, hours=[6, 12]).assign_coords(forecast_reference_time=START)
    late = forecast(2, hours=[12, 18]).assign_coords(
        forecast_reference_time=START + 6 * HOUR, member=[3, 4, 5]
    )
    data = opened([late, early], tmp_path)
    assert data.t.count("member").max(["lat", "lon"]).values.tolist() == [3, 6, 3]


def test_a_control_without_a_number_is_member_0(tmp_path):
    data = forecast(1)
    found = opened([data.isel(member=[1, 2]), data.isel(member=0, drop=True)], tmp_path)
    xr.testing.assert_equal(found.drop_vars("model").transpose(*data.t.dims), data)


def test_files_that_overlap_in_time_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"0\.nc.*overlap in 'time'"):
        opened([forecast(1, hours=[0, 6]), forecast(1, hours=[6, 12])], tmp_path)


def test_a_field_keeps_its_level_when_it_is_merged_with_another_files(tmp_path):
    def at(name, level):
        return forecast(1, name).assign_coords(level=((), level, {"units": "hPa"}))

    opened([at("t", 850), at("z", 500)], tmp_path)
    at("z", 850).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(InputError, match="850 hPa, but 'z' of 'm' is at 500 hPa"):
        open_ensembles({"m": tmp_path / "?.nc", "other": tmp_path / "other.nc"})


@pytest.mark.slow
def test_preprocess_sees_each_file_before_it_is_recognised(tmp_path):
    pieces = [forecast(i, hours=[i]).rename(member="run") for i in range(2)]
    assert opened(pieces, tmp_path, preprocess=lambda data: data.rename(run="number")).sizes["member"] == 3
    assert open_observations(tmp_path / "?.nc", preprocess=lambda data: data.mean("run")).t.max() == 1
    with pytest.raises(OptionError, match="returned NoneType"):
        open_ensembles(tmp_path / "0.nc", preprocess=lambda data: None)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_groups_are_models_or_members_and_inherit_their_grid(tmp_path, suffix):
    def stored(names):
        root = forecast(0).drop_dims("member").assign_coords(forecast(0).drop_vars("member").coords)
        groups = {
            name: forecast(i).isel(member=1).drop_vars([*root.coords, "member"])
            for i, name in enumerate(names)
        }
        tree, path = xr.DataTree.from_dict({"/": root, **groups}), tmp_path / f"{names[0]}{suffix}"
        tree.to_netcdf(path) if suffix == ".nc" else tree.to_zarr(path, consolidated=False)
        return path

    models = open_ensembles(stored(["ifs", "ukmo"]))
    assert models.t.sel(model="ukmo", lat=47, lon=11).values.ravel().tolist() == [1]
    members = open_ensembles(stored(["member_10", "member_2"]))
    assert members.t.sel(lat=47, lon=11).values.ravel().tolist() == [1, 0]
    with pytest.raises(InputError, match="groups or centres 'ifs', 'ukmo'"):
        open_observations(tmp_path / f"ifs{suffix}")


def test_a_file_for_each_station_gives_rows(tmp_path):
    for i in range(2):
        forecast([i, i + 5], hours=[0, 6]).isel(member=1, lat=[i], lon=0).to_netcdf(tmp_path / f"{i}.nc")
    obs = open_observations(tmp_path / "*.nc")
    assert (obs.t.values.tolist(), obs.lat.values.tolist()) == ([0, 5, 1, 6], [48, 48, 47, 47])
