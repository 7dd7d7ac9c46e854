"""CDO as the oracle. Run with ``-s`` to see the differences."""

import shutil
import subprocess
from itertools import permutations

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import (
    curvilinear,
    globe,
    grid,
    mesh,
    noisy,
    quadrilaterals,
    rotated,
    tripolar,
    with_voronoi_corners,
)

from xmmda.exceptions import FileError
from xmmda.regridding import open_regridder, regridder

pytestmark = pytest.mark.skipif(shutil.which("cdo") is None, reason="cdo is not installed")

REGION = grid(np.arange(60, 30, -0.75), np.arange(-20, 25, 0.75))
CASES = {
    "global, coarser": (globe(2.5), globe(7.2, west=-179)),
    "global, finer": (grid(np.linspace(90, -90, 37), range(0, 360, 5)), globe(2, west=0.7)),
    "region from global": (globe(2.5), REGION),
    "region, overhanging": (REGION, grid(np.arange(25.1, 66, 2), np.arange(-26.2, 30, 2))),
    "date line": (
        grid(range(-15, 16), range(160, 201)),
        grid(np.arange(-9.3, 9, 1.7), np.arange(-195.2, -165, 1.7)),
    ),
}


def cdo(operator, source, target, folder):
    source.to_netcdf(folder / "source.nc")
    target.to_netcdf(folder / "target.nc")
    command = ["cdo", "-s", "-b", "F64", f"{operator},target.nc", "source.nc", f"{operator}.nc"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{operator}.nc"


def assert_agrees(ours, path, source):
    theirs = xr.load_dataset(path)[ours.name].values
    assert_array_equal(np.isnan(ours), np.isnan(theirs))
    difference = np.nanmax(np.abs(ours.values - theirs)) / float(source.max() - source.min())
    print(f"difference over range: {difference:.1e}")
    assert difference < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "operator"), [("linear", "remapbil"), ("conservative", "remapcon")])
def test_rectilinear(case, method, operator, tmp_path):
    source, target = noisy(CASES[case][0]), CASES[case][1]
    ours = regridder(source, target, method=method)(source)
    assert_agrees(ours, cdo(operator, source, target, tmp_path), source)


@pytest.mark.slow
def test_conservative_with_land(tmp_path):
    source, target = noisy(globe(5)).where(globe(5) < 0.5), globe(12)
    ours = regridder(source, target, method="conservative", min_cover=0)(source)
    assert_agrees(ours, cdo("remapcon", source, target, tmp_path), source)


@pytest.mark.slow
def test_rotated_pole(tmp_path):
    source, target = noisy(rotated(40, 190)), grid(np.arange(40.1, 60), np.arange(-5.2, 25))
    assert_agrees(regridder(source, target)(source), cdo("remapbil", source, target, tmp_path), source)


CELLS = {
    "globe": globe(7.2, west=-179).to_dataset(),
    "over the pole": quadrilaterals(rotated(3, 70, size=61)),
    "over the date line": quadrilaterals(rotated(25, 10, 30, size=41)),
    "tripolar": quadrilaterals(tripolar(np.arange(121) / 2, np.arange(61) / 2)),
    "hexagons": with_voronoi_corners(mesh(700)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("ours", "theirs"), list(permutations(CELLS, 2)))
def test_cells_of_any_shape(ours, theirs, tmp_path):
    source = CELLS[ours].assign(t=noisy(CELLS[ours].t).where(CELLS[ours].t < 1.3))
    result = regridder(source, CELLS[theirs], method="conservative", min_cover=0)(source.t)
    assert_agrees(result, cdo("remapcon", source, CELLS[theirs], tmp_path), source.t)


def real_cells(real_data, name):
    """One field as ``t``. Where the file has no corners, they come from its rotated axes or from SciPy."""
    data = xr.load_dataset(real_data / "formats" / name, decode_times=False).drop_encoding()
    if "tos" in data:
        data = data.drop_vars(["time_centered", "time_centered_bounds"]).squeeze(drop=True)
        return data.rename(tos="t", nav_lat="lat", nav_lon="lon")
    if "T850" in data:
        return with_voronoi_corners(data.set_coords(["lat", "lon"]).T850.rename("t"))
    axes = data.rlon.values.astype(float), data.rlat.values.astype(float)
    halves = (np.linspace(axis[0] - 0.11, axis[-1] + 0.11, 2 * axis.size + 1) for axis in axes)
    # The file's grid mapping is empty. This is the pole that gives its latitudes and longitudes.
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(
        *np.meshgrid(*halves)
    )
    cells = quadrilaterals(curvilinear(lat, lon))
    assert_allclose([cells.lat, cells.lon], [data.lat, data.lon], atol=1e-3)
    return cells.assign(t=cells.t.copy(data=data.pr.values[0]))


@pytest.mark.parametrize(
    "name",
    ["small_rotPole_precipitation.nc", "nemo_1m_20150101-20150201_grid-T.nc", "camse_unstructured_grid.nc"],
)
def test_real_cells_given_and_inferred(real_data, name, tmp_path):
    source = real_cells(real_data, name)
    path = cdo("remapcon", source, globe(2), tmp_path)
    given = regridder(source, globe(2), method="conservative", min_cover=0)(source.t)
    assert_agrees(given, path, source.t)
    inferred = regridder(source.t, globe(2), method="conservative", min_cover=0)(source.t)
    difference = float(abs(inferred - given).max() / (source.t.max() - source.t.min()))
    print(f"with inferred corners: {difference:.1e}")
    assert difference < 1e-3
    assert inferred.count() == pytest.approx(given.count(), abs=2)


def test_the_mean_of_a_real_ocean_is_kept(real_data, tmp_path):
    """Each target cell counts by its area of sea, and each source cell by CDO's area."""
    source = real_cells(real_data, "nemo_1m_20150101-20150201_grid-T.nc")
    source.to_netcdf(tmp_path / "source.nc")
    subprocess.run(
        ["cdo", "-s", "gridarea", "source.nc", "area.nc"], cwd=tmp_path, check=True, capture_output=True
    )
    areas = xr.load_dataset(tmp_path / "area.nc").cell_area.variable
    target = globe(2)
    g = regridder(source, target, method="conservative")
    heat, sea = (
        g(field).weighted(np.cos(np.radians(target.lat))).sum()
        for field in (source.t.astype(float).fillna(0), source.t.notnull().astype(float))
    )
    expected = (source.t * areas).sum() / (source.t.notnull() * areas).sum()
    print(f"relative change of the mean: {float(heat / sea / expected - 1):.1e}")
    assert float(heat / sea) == pytest.approx(float(expected), rel=1e-6)


def test_gaussian_grid_with_cf_bounds(real_data, tmp_path):
    path = real_data / "formats" / "tas_Amon_CanESM2_rcp85_r1i1p1_200701-200712.nc"
    source = xr.load_dataset(path, decode_times=False).isel(time=[0]).drop_encoding()
    ours = regridder(source, globe(6), method="conservative")(source).tas
    assert_agrees(ours, cdo("remapcon", source, globe(6), tmp_path), source.tas)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "operator"), [("linear", "genbil"), ("conservative", "gencon")])
def test_cdo_weight_files(method, operator, tmp_path):
    source, target = noisy(REGION), CASES["region, overhanging"][1]
    path = cdo(operator, source, target, tmp_path)
    expected = regridder(source, target, method=method)(source)
    xr.testing.assert_allclose(open_regridder(path)(source), expected, atol=1e-9)
    renamed = source.rename(lat="latitude", lon="longitude").T
    assert_allclose(open_regridder(path, renamed, target)(renamed), expected, atol=1e-9)


@pytest.mark.slow
def test_weights_on_gradients_are_refused(tmp_path):
    with pytest.raises(FileError, match="not a matrix"):
        open_regridder(cdo("genbic", globe(10), globe(30), tmp_path))
