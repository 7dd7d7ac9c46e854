import pickle
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import globe, grid, line, noisy, rotated, stations

from xmmda.exceptions import FileError, InputError
from xmmda.regridding import open_regridder, regridder


@pytest.fixture
def ensemble():
    field = globe(10).expand_dims(member=3, level=[850, 500]).transpose("member", "lon", "level", "lat")
    return noisy(field).astype("f4").assign_attrs(units="K").assign_coords(height=2.0)


def test_other_dimensions_attributes_and_type_are_kept(ensemble):
    before, target = ensemble.copy(deep=True), grid([-12, 33], [7, 101, 222])
    g = regridder(ensemble, target)
    result = g(ensemble)
    assert (result.dims, result.dtype, result.attrs, result.name) == (
        ensemble.dims,
        "f4",
        {"units": "K"},
        "t",
    )
    assert result.height == 2
    assert_allclose(result, ensemble.interp(lat=target.lat, lon=target.lon), atol=1e-6)
    assert g.matrix.shape == (g.target.size, g.source.size) == (6, 648)
    xr.testing.assert_identical(ensemble, before)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(g))(ensemble), result)
    assert regridder(ensemble, stations([1], [2]))(ensemble).dims == ("member", "station", "level")
    assert regridder(ensemble, target[0, 0])(ensemble).dims == ("member", "level")


def test_dask_stays_lazy(ensemble):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    ensemble[1, :9] = np.nan
    chunked = ensemble.chunk(member=1, lat=5)
    with dask.config.set(scheduler=refuse):
        g = regridder(chunked, globe(30), method="conservative")
        lazy = g(chunked)
    assert lazy.chunksizes["member"] == (1, 1, 1)
    xr.testing.assert_identical(lazy.compute(), g(ensemble))


@pytest.mark.parametrize("method", ["linear", "nearest", "conservative"])
def test_outside_is_nan(method):
    source = grid(range(10), range(10))
    result = regridder(source, grid([4, 20], [4, 20, 36]), method=method)(source)
    assert_array_equal(result.notnull(), [[True, False, False], [False, False, False]])


@pytest.mark.parametrize("method", ["linear", "conservative"])
def test_land_as_nan_missing_value_or_mask_is_one_rule(method):
    source, target = globe(5), globe(12, west=1)
    sea = noisy(source) > -0.3
    bleeding = xr.ones_like(source).where(sea, -9999.0)
    g = regridder(source, target, method=method)
    expected = g(bleeding.where(sea))
    assert 0.1 < expected.isnull().mean() < 0.5
    assert_allclose(expected.fillna(1), 1)
    masked = regridder(source, target, method=method, mask=sea)
    dataset = xr.Dataset({"t": bleeding, "mask": sea.astype(int)})
    for result in (
        g(bleeding.assign_attrs(missing_value=-9999)),
        masked(bleeding),
        regridder(dataset, target, method=method)(dataset).t,
    ):
        assert_array_equal(result, expected)
    assert_allclose(masked.matrix @ bleeding.values.ravel(), expected.fillna(0).values.ravel())


def test_the_mask_and_nan_are_counted_together():
    source, target = line(np.arange(10.0)), line([2.0, 7.0])
    g = regridder(source, target, method="conservative", mask=source % 5 > 1)
    assert_allclose(g(source), [3, 8])
    assert_allclose(g(source.where(source != 3)), [np.nan, 8])


def test_a_target_mask_leaves_nan():
    target = xr.Dataset({"mask": ("x", [1, 0])}, {"x": [0.5, 1.5]})
    assert_array_equal(regridder(line([0.0, 1, 2]), target)(line([0.0, 1, 2])), [0.5, np.nan])


@pytest.mark.parametrize("descending", [False, True])
def test_cf_bounds_are_used(descending):
    source = xr.Dataset(
        {"t": ("x", [1.0, 5.0]), "x_bnds": (("x", "nv"), [[0, 3], [3, 4]])},
        {"x": ("x", [1.0, 3.5], {"bounds": "x_bnds"})},
    )
    target = xr.Dataset({"edges": (("x", "nv"), [[0, 4]])}, {"x": ("x", [2.0], {"bounds": "edges"})})
    source = source.isel(x=[1, 0], nv=[1, 0]) if descending else source
    result = regridder(source, target, method="conservative")(source)
    assert list(result) == ["t"]
    assert_allclose(result.t, [2])


def test_datasets_with_surface_and_upper_air_fields(ensemble):
    data = xr.Dataset(
        {"t": ensemble, "ps": ensemble.isel(level=0, drop=True), "cost": 3}, attrs={"title": "a"}
    )
    flat = regridder(data, globe(30))(data)
    result = regridder(data, globe(30).expand_dims(level=[675, 100]))(data)
    assert (result.attrs, result.cost) == (data.attrs, 3)
    xr.testing.assert_allclose(result.ps, flat.ps, atol=1e-6)
    assert_allclose(result.t.sel(level=675), flat.t.mean("level"), atol=1e-6)
    assert regridder(data, globe(30).expand_dims(level=[850, 500])).source.dims == ("lon", "lat")


def test_selection_of_variables_sites_and_scales():
    state = noisy(line(np.arange(6), "site", modulo=6) + line(np.arange(3), "scale"))
    source = xr.Dataset({"u": state, "v": -state})
    target = source[["v"]].isel(site=[4, 0], scale=[0])
    xr.testing.assert_identical(regridder(source, target)(source), target)


def test_the_transpose_is_the_adjoint():
    x, y = noisy(globe(10)), noisy(stations([3, 40, -77], [359, 12, 100]))
    g = regridder(x, y)
    assert_array_equal(g.T.matrix.toarray(), g.matrix.toarray().T)
    assert_allclose((g(x) * y).sum(), (x * g.T(y)).sum(skipna=False))
    xr.testing.assert_identical(g.T.T(x), g(x))


def test_data_on_another_grid_are_refused(ensemble):
    g = regridder(ensemble, globe(30))
    for other in (ensemble.sortby("lat", ascending=False), ensemble.isel(lat=slice(4)), ensemble.isel(lat=0)):
        with pytest.raises(InputError, match="'lat'"):
            g(other)
    assert_array_equal(g(ensemble.assign_coords(lon=ensemble.lon.astype("f4") - 360)), g(ensemble))
    with pytest.raises(InputError, match="no axis in common"):
        regridder(ensemble, line([1.0, 2.0]))


def test_saving_and_opening(tmp_path):
    field = rotated(40, 180, size=9)
    source = xr.Dataset({"t": field, "q": field, "mask": noisy(field) > -1})
    target = stations([50, 55, -3], [0, 4, 0]).assign_coords(station=["Å", "b", "c"]).to_dataset()
    g = regridder(source, target, min_cover=0.1)
    for saved, data in ((g, source), (g.T, target)):
        saved.to_netcdf(tmp_path / "g.nc")
        xr.testing.assert_identical(open_regridder(tmp_path / "g.nc", source=data)(data), saved(data))
    assert [path.name for path in tmp_path.iterdir()] == ["g.nc"]


def test_format_1_still_opens():
    g = open_regridder(Path(__file__).parents[1] / "fixtures" / "regridder_format_1.nc")
    data = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"lat": [0, 10], "lon": [0, 10, 20]})
    result = g(data)
    assert list(result.station.values) == ["middle", "coast", "outside"]
    assert_allclose(result, [3, 10 / 3, np.nan])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(self, path, **kwargs):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "g.nc"
    path.write_bytes(b"old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(FileError, match="No space left"):
        regridder(globe(30), globe(60)).to_netcdf(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_unusable_files_are_named(tmp_path):
    path = tmp_path / "g.nc"
    with pytest.raises(FileError, match=r"g\.nc: cannot read"):
        open_regridder(path)
    regridder(globe(30), globe(60)).to_netcdf(path)
    with pytest.raises(InputError, match="the target given"):
        open_regridder(path, target=globe(30))
    with netCDF4.Dataset(path, "a") as file:
        file.xmmda_format_version = 2
    with pytest.raises(FileError, match=r"format 2.*upgrade xmmda"):
        open_regridder(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(FileError, match="cannot read"):
        open_regridder(path)
    globe(30).to_netcdf(tmp_path / "field.nc")
    with pytest.raises(FileError, match="holds no regridding weights"):
        open_regridder(tmp_path / "field.nc")


def test_esmf_and_xesmf_weights(tmp_path):
    source, target = grid([0, 10], [0, 10, 20]), stations([5, 50], [10, 10])
    bare = xr.Dataset(
        {"S": ("n_s", [0.5, 0.5, np.nan]), "row": ("n_s", [1, 1, 2]), "col": ("n_s", [2, 5, 1])}
    )
    bare.to_netcdf(tmp_path / "xesmf.nc")
    expected = [source.sel(lon=10).mean(), np.nan]
    assert_allclose(open_regridder(tmp_path / "xesmf.nc", source.T, target)(source.T), expected)
    with pytest.raises(FileError, match="give the grid as source="):
        open_regridder(tmp_path / "xesmf.nc")
    bare.assign(
        src_grid_dims=("src_grid_rank", [3, 2]),
        dst_grid_dims=("dst_grid_rank", [2]),
        yc_a=("n_a", [0.0, 0, 0, 10, 10, 10]),
        xc_a=("n_a", [0.0, 10, 20] * 2),
        yc_b=("n_b", [5.0, 50]),
        xc_b=("n_b", [10.0, 10]),
    ).to_netcdf(tmp_path / "esmf.nc")
    assert_allclose(open_regridder(tmp_path / "esmf.nc")(source), expected)
    with pytest.raises(InputError, match="another source grid"):
        open_regridder(tmp_path / "esmf.nc", source[::-1])
