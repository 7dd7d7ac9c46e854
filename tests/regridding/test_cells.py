"""Area means on grids that are not rectilinear, against geometry."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import (
    angles,
    bounded,
    curvilinear,
    globe,
    grid,
    mesh,
    noisy,
    quadrilaterals,
    rotated,
    stations,
    vectors,
    with_voronoi_corners,
)
from scipy.spatial import SphericalVoronoi

import xmmda
from xmmda.exceptions import XmmdaWarning
from xmmda.regridding import open_regridder, regridder


def conservative(source, target):
    return regridder(source, target, method="conservative")


def area_mean(field):
    """Of a `globe`."""
    return float(field.weighted(np.cos(np.radians(field.lat))).mean())


@pytest.mark.slow
def test_the_global_mean_is_kept_to_from_and_between_meshes():
    fine = noisy(mesh(3000))
    coarse = mesh(400)
    areas = [SphericalVoronoi(vectors(each.lat, each.lon)).calculate_areas() for each in (fine, coarse)]
    mean = np.average(fine, weights=areas[0])
    for cells in (fine, with_voronoi_corners(fine)):
        assert area_mean(conservative(cells, globe(10))(fine)) == pytest.approx(mean, abs=1e-12)
        assert np.average(conservative(cells, coarse)(fine), weights=areas[1]) == pytest.approx(
            mean, abs=1e-12
        )
    boxes = noisy(globe(4))
    kept = np.average(conservative(boxes, coarse)(boxes), weights=areas[1])
    assert kept == pytest.approx(area_mean(boxes), abs=1e-12)


def test_an_octant_is_shared_between_zones_as_the_sines_of_their_edges():
    octant = bounded(stations([35], [45]), [[0, 0, 90]], [[0, 90, 0]])
    weights = conservative(globe(30, west=15), octant).matrix.toarray().reshape(6, 12)
    expected = np.zeros((6, 12))
    expected[3:, :3] = np.diff(np.sin(np.radians([0, 30, 60, 90])))[:, None] / 3
    assert_allclose(weights, expected, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("target", [globe(10), mesh(500)], ids=["boxes", "polygons"])
@pytest.mark.parametrize(
    "order",
    [[3, 2, 1, 0], [0, 1, 1, 2, 3, 3], [2, 3, 0, 1, 2], [0, 1, 2, 3, 4, 4]],
    ids=["clockwise", "repeated", "closed", "padded with NaN"],
)
def test_the_listing_of_corners_changes_nothing(order, target):
    cells = quadrilaterals(rotated(3, 70, size=21))
    listed = cells.pad(corner=(0, 1)).isel(corner=order)
    for pair, same in (((cells, target), (listed, target)), ((target, cells), (target, listed))):
        assert abs(conservative(*pair).matrix - conservative(*same).matrix).max() < 1e-12


@pytest.mark.slow
def test_a_concave_cell_is_the_sum_of_its_triangles():
    source = noisy(mesh(5000))
    dart = bounded(stations([2], [180]), [[20, -15, 0, -15]], [[180, 165, 180, -165]])
    halves = bounded(stations([2, 2], [176, 184]), [[20, -15, 0]] * 2, [[180, 165, 180], [180, -165, 180]])
    for first in range(4):
        whole = conservative(source, dart.roll(corner=first))(source)
        assert_allclose(whole, conservative(source, halves)(source).mean(), atol=1e-12)


def test_a_cell_with_no_area_gives_and_gets_nothing():
    cells = quadrilaterals(rotated(40, 10, size=21))
    for name in ("lat", "lon"):
        cells[f"{name}_bnds"][4, 4] = cells[name].values[4, 4]
        cells[f"{name}_bnds"][6, 6] = np.nan
    assert np.flatnonzero(conservative(cells, globe(10)).matrix.sum(axis=0) == 0).tolist() == [44, 66]
    assert np.flatnonzero(conservative(globe(10), cells)(globe(10)).isnull()).tolist() == [44, 66]


@pytest.mark.slow
@pytest.mark.parametrize("pole", [(40, 10), (3, 70), (-2, 0), (90, 0)])
def test_inferred_corners_are_close_to_the_true_ones(pole):
    cells = quadrilaterals(rotated(*pole, size=81))
    field = noisy(cells.t)
    given, inferred = (conservative(globe(3), each) for each in (cells, field))
    assert abs(given.matrix - inferred.matrix).max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("lat", [np.arange(-89, 90, 2), np.arange(-90, 91, 2)], ids=["ring", "on the pole"])
def test_a_globe_given_as_curvilinear_closes_at_its_seam_and_poles(lat):
    boxes = noisy(grid(lat, range(0, 360, 2)))
    source = curvilinear(*np.meshgrid(boxes.lat, boxes.lon, indexing="ij")).copy(data=boxes.values)
    result = regridder(source, globe(12, west=1), method="auto")(source)
    assert_allclose(result, conservative(boxes, globe(12, west=1))(boxes), atol=3e-3)


def test_a_regional_mesh_ends_where_its_cells_do_and_keeps_its_holes():
    points = mesh(20000)
    is_sea = (abs(points.lat) < 30) & (abs(points.lon - 180) < 40)
    sea = points[is_sea & (np.hypot(points.lat, points.lon - 180) > 14)]
    result = conservative(sea, globe(4))(sea)
    assert result.where(abs(result.lat) > 34).isnull().all()
    assert result.sel(lat=slice(-6, 6), lon=slice(174, 186)).isnull().all()
    assert result.sel(lat=slice(-28, 28), lon=slice(142, 162)).notnull().all()


def test_the_edges_of_a_projections_axes_give_the_corners():
    """With the pole where it is, the cells are boxes, of widths that their centres do not tell."""
    edges = np.array([0, 0.2, 1, 1.2, 2])
    centres = edges[:-1] + 0.1
    pole = {"grid_north_pole_latitude": 90.0, "grid_north_pole_longitude": 180.0}
    source = xr.Dataset({"t": (("rlat", "rlon"), np.tile([1.0, 0, 1, 0], (4, 1)), {"grid_mapping": "crs"})})
    source.coords["crs"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    for dim, name in (("rlat", "grid_latitude"), ("rlon", "grid_longitude")):
        source.coords[dim] = (
            dim,
            centres,
            {"standard_name": name, "units": "degrees", "bounds": f"{dim}_bnds"},
        )
        source[f"{dim}_bnds"] = (dim, "side"), np.column_stack([edges[:-1], edges[1:]])
    target = grid([1, 3], [1, 3])
    assert conservative(source, target)(source.t).values[0, 0] == pytest.approx(0.2, abs=1e-3)


def test_corners_in_radians_as_icon_has_them():
    cells = with_voronoi_corners(mesh(300))
    icon = cells.assign({name: np.radians(cells[name]) for name in ("lat_bnds", "lon_bnds")})
    for name, standard_name in (("lat", "latitude"), ("lon", "longitude")):
        attrs = {"units": "radian", "standard_name": standard_name, "bounds": f"{name}_bnds"}
        icon.coords[name] = "cell", np.radians(cells[name].values), attrs
    assert abs(conservative(icon, globe(20)).matrix - conservative(cells, globe(20)).matrix).max() < 1e-12


def test_bounds_that_miss_their_points_are_not_used():
    cells = quadrilaterals(rotated(40, 10))
    swapped = cells.assign(lat_bnds=cells.lon_bnds.variable, lon_bnds=cells.lat_bnds.variable)
    with pytest.warns(XmmdaWarning, match="do not go round their points"):
        matrix = conservative(swapped, globe(10)).matrix
    assert (matrix != conservative(cells.t, globe(10)).matrix).nnz == 0


def test_levels_are_interpolated_while_cells_are_averaged(tmp_path):
    field = noisy(rotated(40, 10))
    source = (field * xr.DataArray([1.0, 3.0], {"level": [800, 600]})).transpose("y", "level", "x")
    regridder(source, globe(6).expand_dims(level=[700]), method="auto").to_netcdf(tmp_path / "g.nc")
    result = open_regridder(tmp_path / "g.nc")(source).squeeze()
    assert result.notnull().any()
    assert_allclose(result, 2 * regridder(field, globe(6), method="auto")(field))


def test_auto_averages_whole_cells_and_leaves_the_rest():
    cells = quadrilaterals(rotated(40, 10, size=121))
    field = noisy(cells.t)
    result = regridder(cells, globe(4), method="auto")(field)
    # Back on the rotated sphere, the grid is a square of 20° each way.
    places = vectors(*np.meshgrid(np.arange(-90, 91, 4), np.arange(-2, 359, 4), indexing="ij"))
    centre = vectors(50, -170)
    east = vectors(0, -80)
    offsets = angles(places @ np.column_stack([centre, east, np.cross(centre, east)]))
    beyond = np.abs(offsets).max(axis=0) - 20
    beyond = np.max([beyond[1:, 1:], beyond[1:, :-1], beyond[:-1, 1:], beyond[:-1, :-1]], axis=0)
    assert (beyond < 0).sum() > 100
    assert_allclose(result.values[beyond < 0], conservative(cells, globe(4))(field).values[beyond < 0])
    assert np.isnan(result.values[beyond > 0.3]).all()


@pytest.mark.slow
def test_auto_averages_only_where_the_target_is_coarser():
    source = noisy(mesh(2600))  # Cells of 4° a side, as the target's are at 64°.
    result = regridder(source, globe(6), method="auto")(source)
    tropics = {"lat": slice(-50, 50)}
    north = {"lat": slice(70, 90)}
    assert_allclose(result.sel(tropics), conservative(source, globe(6))(source).sel(tropics))
    assert_allclose(result.sel(north), regridder(source, globe(6))(source).sel(north))


@pytest.mark.slow
@pytest.mark.parametrize("target", [rotated(40, 10, size=11), mesh(400)], ids=["rotated", "unstructured"])
def test_auto_averages_onto_any_coarser_grid(target):
    source = noisy(globe(1))
    assert_allclose(regridder(source, target, method="auto")(source), conservative(source, target)(source))


@pytest.mark.parametrize("method", ["auto", "conservative"])
@pytest.mark.parametrize(
    "target", [rotated(-40, 10, size=11), grid([-50, -40], [0, 10])], ids=["polygons", "boxes"]
)
def test_regions_that_do_not_meet_share_nothing(target, method):
    assert regridder(rotated(40, 10), target, method=method).matrix.nnz == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["named", "scattered", "track", "table", "subset"])
def test_auto_takes_values_at_points_that_are_not_cells(kind):
    source = noisy(rotated(40, 190, size=81))
    lat, lon = np.random.default_rng(0).uniform([40, 0], [60, 20], (100, 2)).T
    regular = rotated(40, 190, 10, size=10)
    target = {
        "named": stations(regular.lat.values.ravel(), regular.lon.values.ravel()),
        "scattered": stations(lat, lon).rename(station="n"),
        "track": stations(np.linspace(40, 60, 100), np.linspace(0, 20, 100)).rename(station="n"),
        "table": curvilinear(lat.reshape(10, 10), lon.reshape(10, 10)),
        "subset": source[::4, ::4],
    }[kind]
    assert_array_equal(regridder(source, target, method="auto")(source), regridder(source, target)(source))


@pytest.mark.slow
@pytest.mark.parametrize("fine", [rotated(40, 190, size=201), mesh(40000)], ids=["rotated", "unstructured"])
def test_a_fine_models_noise_is_averaged_away_when_it_is_combined_or_verified(fine):
    """A coarse cell holds over 25 fine ones. Interpolation would leave 0.6 of their noise."""
    coarse = 0 * grid(range(41, 62, 7), range(-4, 25, 7))
    models = xmmda.ensembles({"coarse": coarse, "fine": noisy(fine)})
    pooled = models.mmda.combine(method="pooled", reference="coarse")
    assert 0 < abs(pooled.t).max() < 0.6
    assert xmmda.verify({"fine": noisy(fine)}, coarse).rmse.squeeze() < 0.25
