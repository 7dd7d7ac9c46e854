import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from regridding_cases import globe, grid, line, noisy, rotated, smooth, stations
from scipy import sparse

from xmmda.exceptions import InputError, OptionError
from xmmda.regridding import grid_matrix, without_missing

METHODS = ["linear", "nearest", "conservative", "auto"]


def mapped(source, target, method="auto"):
    """The source's values on the target, checking on the way what holds for every matrix."""
    matrix = grid_matrix(source, target, method)
    assert isinstance(matrix, sparse.csr_array)
    assert matrix.shape == (target.size, source.size)
    assert (matrix.data > 0).all()
    filled = np.diff(matrix.indptr) > 0
    assert_allclose(matrix.sum(axis=1)[filled], 1, rtol=0, atol=1e-12)
    return np.where(filled, matrix @ source.values.ravel(), np.nan).reshape(target.shape)


def dense(source, target, method="auto"):
    return grid_matrix(source, target, method).toarray()


def test_no_seam_between_the_last_longitude_and_the_first():
    source = noisy(grid([0, 10], np.arange(0, 360, 2.5)))
    expected = 0.4 * source.values[0, -1] + 0.6 * source.values[0, 0]
    assert_allclose(mapped(source, stations([0, 0], [359, -1])), expected)


@pytest.mark.parametrize("method", METHODS)
def test_turning_the_longitudes_turns_the_result(method):
    source, target = noisy(globe(5)), globe(15, west=1)
    turned = source.roll(lon=9)
    assert_allclose(mapped(turned, target, method), np.roll(mapped(source, target, method), 3, 1), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_conventions_and_order_do_not_matter(method):
    source, target = noisy(globe(5)), globe(12, west=1)
    expected = mapped(source, target, method)
    other = (
        source.assign_coords(lon=(source.lon + 180) % 360 - 180).sortby("lon").isel(lat=slice(None, None, -1))
    )
    other = other.rename(lat="latitude", lon="longitude").T
    assert_allclose(mapped(other, target, method), expected, atol=1e-12)
    flipped = target.assign_coords(lon=target.lon - 360)[::-1, ::-1].T
    assert_allclose(mapped(source, flipped, method), expected[::-1, ::-1].T, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_region_across_the_date_line_is_like_any_other(method):
    source, target = noisy(grid(range(10), range(170, 191))), grid([2.2, 5.2], np.arange(160.3, 200, 3))
    expected = mapped(source, target, method)
    assert np.isnan(expected[:, [0, -1]]).all()
    assert np.isfinite(expected[:, 5:9]).all()
    for shift in (0, 180):  # Across the date line in -180..180, and across Greenwich in 0..360.
        moved = source.assign_coords(lon=(source.lon + 180) % 360 - 180 + shift).sortby("lon")
        assert_allclose(mapped(moved, target.assign_coords(lon=target.lon + shift), method), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_stays_constant_at_the_poles(method):
    with_poles, without = grid(np.linspace(-90, 90, 37), range(0, 360, 5)), globe(12)
    assert_allclose(mapped(xr.ones_like(with_poles), without, method), 1)
    assert_allclose(mapped(xr.ones_like(without), with_poles, method), 1)


def test_conservative_keeps_the_area_mean():
    def area_mean(values, edges):
        return np.average(values.mean(axis=1), weights=np.diff(np.sin(np.radians(edges))))

    source = noisy(grid(np.linspace(-90, 90, 73), np.arange(0, 360, 2.5))) + 3
    before = area_mean(source.values, np.r_[-90, np.arange(-88.75, 90, 2.5), 90])
    for step in (1.5, 7.2):
        after = area_mean(mapped(source, globe(step, -179), "conservative"), np.arange(-90, 90.1, step))
        assert abs(after - before) < 1e-12


def test_a_repeated_last_longitude_is_not_counted_twice():
    repeated, target = grid(range(-80, 81, 10), range(0, 361, 10)), globe(30)
    assert_allclose(
        mapped(repeated, target, "conservative"), mapped(repeated[:, :-1], target, "conservative")
    )
    result = mapped(globe(3), repeated, "conservative")
    assert_array_equal(result[:, 0], result[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", [lambda c: c.astype("f4"), lambda c: c + 1e-14, lambda c: c - 1e-13])
def test_rounded_coordinates_are_the_same_grid(method, change):
    for source in (grid(np.arange(40, 42, 0.1), np.arange(350, 352, 0.1)), rotated(40, 10, size=9)):
        target = source.assign_coords(lat=change(source.lat), lon=change(source.lon))
        assert_array_equal(dense(source, target, method), np.eye(source.size))


def test_auto_selects_a_subset_exactly():
    source = noisy(globe(3.6, west=0.1))
    target = source[::4, 5:50:3]
    assert_array_equal(mapped(source, target.assign_coords(lon=target.lon.astype("f4"))), target)


def test_auto_averages_over_whole_cells_of_a_coarser_grid():
    source, target = line(np.arange(7.0)), line([0.5, 2.5, 4.5, 6.5])
    assert_array_equal(dense(source, target)[0], [0.5, 0.5, 0, 0, 0, 0, 0])
    assert_array_equal(mapped(source, target), [0.5, 2.5, 4.5, np.nan])
    assert_array_equal(mapped(source, target, "conservative"), [0.5, 2.5, 4.5, 6])
    assert_array_equal(dense(globe(5), globe(20, 1)), dense(globe(5), globe(20, 1), "conservative"))
    assert_array_equal(dense(globe(20, 1), globe(10)), dense(globe(20, 1), globe(10), "linear"))


def test_nearest_reaches_to_the_edge_of_the_outermost_cell():
    result = mapped(line([0.0, 1, 2]), line([-0.6, -0.4, 0.6, 2.4, 2.6]), "nearest")
    assert_array_equal(result, [np.nan, 0, 1, 2, np.nan])


def test_rings_wrap_and_parts_of_rings_do_not():
    ring = line(np.arange(8), "site", modulo=8)
    assert_array_equal(mapped(ring[::2], ring), [0, 1, 2, 3, 4, 5, 6, 3])
    assert_array_equal(mapped(ring[:4], ring), [0, 1, 2, 3] + [np.nan] * 4)
    assert_array_equal(mapped(ring, ring[3]), 3)


def test_levels_are_interpolated_and_converted():
    source = line([1000, 850, 700, 500], "level", units="hPa")
    assert_array_equal(mapped(source, line([925, 600, 200], "level")), [925, 600, np.nan])
    assert_allclose(mapped(source, line([92500.0, 50000.0], "plev", units="Pa")), [925, 500])
    with pytest.raises(InputError, match="'hPa' in the source but in 'm'"):
        grid_matrix(source, line([10.0], "level", units="m"))


def test_a_source_at_one_level_says_nothing_of_others():
    column = line([850, 500], "level")
    assert_array_equal(mapped(column.sel(level=500), column), [np.nan, 500])
    assert np.isnan(mapped(column.sel(level=500), column.sel(level=850)))


def test_scattered_points_in_three_dimensions():
    level = line([1000.0, 700, 300], "level")
    source = (level * (2 + grid(range(0, 20, 2), range(0, 30, 3)))).transpose("lon", "level", "lat")
    lat, lon, at = [3, 17.5, 5, np.nan, 5], [4, 26, 4, 4, np.inf], [900, 350, 100, 900, 900]
    target = xr.DataArray(np.zeros(5), {"lat": ("n", lat), "lon": ("n", lon), "level": ("n", at)}, "n")
    expected = source.interp(lat=target.lat[:2], lon=target.lon[:2], level=target.level[:2])
    assert_allclose(mapped(source, target), [*expected.values, np.nan, np.nan, np.nan])
    assert_array_equal(mapped(source, source.sel(level=700)), source.sel(level=700))


def test_labels_are_matched_and_never_interpolated():
    source = xr.DataArray([1.0, 2, 3], {"component": ["x", "y", "z"]})
    assert_array_equal(
        mapped(source, xr.DataArray([0, 0, 0], {"component": ["z", "w", "x"]})), [3, np.nan, 1]
    )
    assert_array_equal(mapped(line([101, 205, 300], "station"), line([205, 250], "station")), [205, np.nan])
    with pytest.raises(InputError, match="repeats 'x'"):
        grid_matrix(source[[0, 0, 1]], source)


def test_dimensions_without_coordinates():
    bare = xr.DataArray(np.arange(6.0).reshape(2, 3), dims=("a", "b"))
    assert_array_equal(mapped(bare, bare.T), bare.T)
    assert_array_equal(mapped(bare, bare[:, :2].assign_coords(b=[2, 0])), bare[:, [2, 0]])
    with pytest.raises(InputError, match="'b' of size 3"):
        grid_matrix(bare, bare[:, :2])


def test_states_without_dimensions():
    assert_array_equal(dense(xr.DataArray(1.0), xr.DataArray(2.0)), [[1]])
    places = stations([43.6, 50], [1.4, 1.4])
    assert_array_equal(dense(places[0], places), [[1], [0]])
    assert_array_equal(dense(places[0], xr.DataArray(0.0)), [[1]])
    assert_array_equal(dense(places, places[1]), [[0, 1]])


def test_stations_that_share_a_place_stay_apart():
    source = stations([10, 10, 20, 30], [5, 5, 6, 9])
    assert_array_equal(dense(source, source), np.eye(4))
    named = source.assign_coords(name=("station", list("abcd")))
    for order in ([1, 0, 2, 3], [3, 1]):
        assert_array_equal(dense(named, named[order]), np.eye(4)[order])


def test_a_station_that_moves_is_where_its_coordinates_say():
    source = stations([10, 20, 30], [5, 16, 9]).assign_coords(station=list("abc"))
    assert_array_equal(dense(source, source[[2]].assign_coords(station=["a"])), [[0, 0, 1]])


@pytest.mark.slow
@pytest.mark.parametrize(("pole", "far"), [((40, 10), -60), ((40, 0), -60), ((0, 70), 10)])
def test_rotated_grids_over_greenwich_the_date_line_and_the_pole(pole, far):
    for pole_lat, pole_lon in (pole, (pole[0], pole[1] + 180)):
        source, inner = rotated(pole_lat, pole_lon), rotated(pole_lat, pole_lon, 19.9, 30)
        assert_allclose(mapped(source, inner, "linear"), inner, atol=2e-3)
        # The outermost cells of the coarser grid overhang the source.
        assert_allclose(mapped(source, inner)[1:-1, 1:-1], inner[1:-1, 1:-1], atol=3e-3)
        assert_allclose(mapped(source, inner, "nearest"), inner, atol=2e-2)
        assert_array_equal(mapped(source, source[3:9, ::2].T), source[3:9, ::2].T)
        for method in ("linear", "nearest"):
            assert np.isnan(mapped(source, stations([far, np.nan], [0, 0]), method)).all()


def test_a_global_curvilinear_grid_has_no_seam():
    regular = noisy(globe(10))
    lat, lon = xr.broadcast(regular.lat, regular.lon)
    source = xr.DataArray(
        regular.values, {"lat": (("y", "x"), lat.values), "lon": (("y", "x"), lon.values)}, ("y", "x")
    )
    target = stations([3, -41, 60], [355, -0.5, 181])
    assert_allclose(mapped(source, target), mapped(regular, target), atol=1e-9)


def test_unstructured_sources_cover_their_hull_and_no_more():
    rng = np.random.default_rng(0)
    source = stations(np.degrees(np.arcsin(rng.uniform(-1, 1, 4000))), rng.uniform(0, 360, 4000))
    target = grid(np.linspace(-90, 90, 19), range(0, 360, 10))
    assert_allclose(mapped(source, target), smooth(target.lat, target.lon), atol=0.02)
    region = source[(abs(source.lat) < 20) & (abs(source.lon - 180) < 20)]
    for method in ("linear", "nearest"):
        result = mapped(region, stations([0, 0, 40, 0], [-179, 0, 180, 95]), method)
        assert_array_equal(np.isnan(result), [False, True, True, True])
    assert np.isnan(mapped(stations([0, 0, 0], [0, 1, 2]), stations([1], [1]))).all()


def test_mismatches_are_named():
    field = globe(30)
    with pytest.raises(InputError, match="source has the dimension 'level' of size 2"):
        grid_matrix(field.expand_dims(level=[850, 500]), field)
    with pytest.raises(InputError, match="target has the dimension 'level' of size 2"):
        grid_matrix(field, field.expand_dims(level=[850, 500]))
    with pytest.raises(OptionError, match="'cubic'"):
        grid_matrix(field, field, "cubic")
    with pytest.raises(InputError, match="target's points along 'station' are too few"):
        grid_matrix(field, stations([1, 2], [3, 4]), "conservative")
    with pytest.raises(InputError, match="source's points along 'y', 'x' are too few, or all in a line"):
        grid_matrix(rotated(40, 0)[:1], field, "conservative")


def test_without_missing_renormalises_or_empties():
    matrix = sparse.csr_array([[0.25, 0.25, 0.5], [0.2, 0.2, 0.6], [0, 0, 0], [1, 0, 0]])
    valid = np.array([True, True, False])
    masked = without_missing(matrix, valid)
    assert_array_equal(masked.toarray(), [[0.5, 0.5, 0], [0, 0, 0], [0, 0, 0], [1, 0, 0]])
    assert (masked.nnz, matrix.nnz) == (3, 7)
    assert_allclose(without_missing(matrix, valid, min_cover=0).toarray()[1], [0.5, 0.5, 0])


def test_stacked_grids_are_lists_of_places():
    source = noisy(globe(30))
    stacked = source.stack(point=("lon", "lat"))
    assert_array_equal(mapped(source, stacked), stacked)
    assert_array_equal(mapped(stacked, source), source)
    assert_array_equal(mapped(stacked, stacked[::-3]), stacked[::-3])
