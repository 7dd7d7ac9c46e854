"""``at`` with a grid in place of stations."""

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xmmda
from xmmda.cli import main


def grid(step, south=40.0, west=0.0, width=12):
    axis = np.arange(step / 2, width, step)
    return xr.Dataset(coords={"lat": south + axis, "lon": west + axis})


def plane(places):
    return (280 + places.lat - 0.5 * places.lon).rename("t2m").assign_attrs(units="K")


def model(places, times=4):
    series = xr.DataArray(np.arange(times) % 7.0, {"time": xr.date_range("2000", periods=times)})
    return (series + plane(places)).rename("t2m").assign_attrs(units="K")


def tilted(step):
    y, x = np.meshgrid(np.arange(2, 9, step), np.arange(2, 9, step), indexing="ij")
    return xr.Dataset(coords={"lat": (("y", "x"), 40 + y + 0.1 * x), "lon": (("y", "x"), x)})


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("target", [grid(0.5, 43, 3, 6), grid(0.05, 43, 3, 6), tilted(0.5)])
def test_models_on_their_own_grids_come_to_a_finer_one(lazy, target):
    runs = {"a": model(grid(2)), "b": model(grid(1.5))}
    moved = xmmda.ensembles({n: run.chunk(time=2) if lazy else run for n, run in runs.items()}).mmda.at(
        target
    )
    for each in moved.children.values():
        assert dask.is_dask_collection(each.t2m) == lazy
        assert each.t2m.units == "K"
        assert abs(each.t2m - model(target)).max() < 0.01
    assert set(moved.mmda.combine().t2m.dims) == {"time", "member", *target.dims}


def test_a_coarser_grid_gets_the_average_over_its_cells(rng):
    fine = model(grid(0.2))
    fine = fine + rng.normal(size=fine.shape)
    assert_allclose(fine.mmda.at(grid(2)), fine.coarsen(lat=10, lon=10).mean(), atol=0.01)


@pytest.mark.slow
def test_a_coarse_model_is_calibrated_on_the_observations_grid(rng):
    target = grid(0.5, 43, 3, 6)
    valleys = 3 * rng.normal(size=(12, 12))
    obs = model(target, 40) + valleys + 0.1 * rng.normal(size=(40, 12, 12))
    models = xmmda.ensembles({"a": model(grid(2), 40), "b": model(grid(3), 40)}).mmda.at(obs)
    result = models.mmda.combine(errors=models.mmda.fit(obs))
    assert (result.t2m.mean("member") - obs).std() < 0.15


def test_only_the_horizontal_grid_is_taken():
    levels = {"level": ("level", [850.0, 500.0], {"units": "hPa"})}
    aloft = model(grid(2)).expand_dims(level=2).assign_coords(levels)
    target = model(grid(1), 9).expand_dims(level=[700.0], member=3)
    assert aloft.mmda.at(target).sizes == {"level": 2, "time": 4, "lat": 12, "lon": 12}


def test_temperature_follows_the_grids_mountains():
    coarse, target = grid(2), grid(1, 43, 3, 6)
    flat = model(coarse).assign_coords(orog=(("lat", "lon"), np.zeros((6, 6)), {"units": "m"}))
    target["orog"] = ("lat", "lon"), np.full((6, 6), 1000.0), {"units": "m"}
    assert_allclose(flat.mmda.at(target), model(target) - 6.5, atol=0.01)


@pytest.mark.slow
def test_a_projected_grid_keeps_its_axes_and_its_mapping():
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area"}
    mapping |= {"longitude_of_projection_origin": 6.0, "latitude_of_projection_origin": 46.0}
    axes = {
        n: (n, [-1e5, 0, 1e5], {"standard_name": f"projection_{n}_coordinate", "units": "m"}) for n in "yx"
    }
    moved = model(grid(2)).mmda.at(xr.Dataset({"crs": ((), 0, mapping)}, axes))
    assert moved.sel(x=0, y=0)[0] == pytest.approx(280 + 46 - 3)
    assert moved[moved.grid_mapping].grid_mapping_name == mapping["grid_mapping_name"]


def test_a_finer_grid_does_not_swell_the_chunks():
    moved = model(grid(2), 400).chunk().mmda.at(grid(0.05))
    assert np.prod(moved.data.chunksize) * 8 <= 32 * 2**20 < moved.nbytes


@pytest.mark.slow
def test_the_command_line_takes_a_gridded_file(tmp_path):
    target = grid(0.5, 43, 3, 6)
    for name, places in {"a": grid(2), "b": grid(3), "obs": target}.items():
        model(places).to_netcdf(tmp_path / f"{name}.nc")
    a, b, obs, out = (str(tmp_path / f"{name}.nc") for name in ("a", "b", "obs", "out"))
    assert CliRunner().invoke(main, ["combine", a, b, "--at", obs, "-o", out]).exit_code == 0
    assert_allclose(xr.load_dataset(out).t2m.mean("member"), model(target), atol=0.01)


def test_real_models_are_fitted_on_the_observed_grid(real_data):
    paths = {name: real_data / "iberia" / f"{name}.nc" for name in ("cordex", "ncep", "cmip5")}
    obs = xmmda.open_observations(real_data / "iberia" / "obs.nc").isel(time=slice(20))
    models = xmmda.open_ensembles(paths).isel(time=slice(20)).mmda.at(obs)
    assert dask.is_dask_collection(models["ncep"].tas)
    assert models.mmda.fit(obs).bias.sizes == {"model": 3, "lat": 19, "lon": 29}
