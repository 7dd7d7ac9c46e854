"""Ocean grids, which repeat points along their seam and their fold and often leave the copies blank."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from regridding_cases import globe, grid, noisy, tripolar

import xmmda
from xmmda.regridding import regridder

METHODS = ["linear", "nearest", "conservative", "auto"]
# Cells that are larger than the ocean's in the tropics, and smaller in the Arctic.
TARGET = globe(7.5, west=0.3).sel(lat=slice(-60, 90))
# The grid's two poles, which models put on land. Without a halo, the cells inferred there do not quite meet.
IS_SEA = np.hypot(TARGET.lat - 62, (TARGET.lon % 180 - 73) / 2) > 10


def ocean(fold, width=1):
    """A tripolar grid with a halo, and which of its points are computed."""
    offset = {"between rows": 0.5, "on a row": 0.0}[fold]
    columns = np.arange(-width, 60 + width) + offset
    rows = np.arange(1, 31 + width) - offset
    is_own = (
        (columns >= 0) & (columns < 60) & ((rows < 30)[:, None] | (rows == 30)[:, None] & (columns <= 30))
    )
    return tripolar(columns, rows), xr.DataArray(is_own, dims=("y", "x"))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("fold", ["between rows", "on a row"])
def test_a_blank_halo_changes_nothing(fold, width, method):
    field, is_own = ocean(fold, width)
    result = regridder(field, TARGET, method=method, min_cover=1)(field.where(is_own))
    assert_allclose(result, TARGET, atol=0.15 if method == "nearest" else 0.06)
    bare, _ = ocean(fold, 0)
    expected = regridder(bare, TARGET, method=method)(bare)
    assert_allclose(result.where(IS_SEA), expected.where(IS_SEA), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("blank", [0, -1])
@pytest.mark.parametrize("kind", ["rectilinear", "curvilinear"])
def test_either_of_two_equal_columns_may_be_the_blank_one(kind, blank, method):
    field = tripolar(np.arange(61) + 0.5, np.arange(30) + 0.5)
    if kind == "rectilinear":
        field = grid(range(-87, 90, 6), range(0, 361, 6))
    mask = xr.ones_like(field)
    mask[:, blank] = 0
    expected = regridder(field, TARGET, method=method)(field)
    assert expected.notnull().all()
    assert_allclose(regridder(field, TARGET, method=method)(field.where(mask)), expected, atol=1e-9)
    masked = regridder(field, TARGET, method=method, mask=mask)
    assert_allclose(masked.matrix @ field.where(mask, 99).values.ravel(), expected.values.ravel(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fill", [np.nan, 0, -1])
def test_a_halo_without_coordinates(fill, method):
    field, is_own = ocean("between rows")
    field = field.where(is_own)
    field = field.assign_coords(
        {name: field[name].variable.where(is_own.variable, fill) for name in field.coords}
    )
    bare, _ = ocean("between rows", 0)
    expected = regridder(bare, TARGET, method=method)(bare)
    assert_allclose(regridder(field, TARGET, method=method)(field), expected, atol=1e-6)


def test_a_targets_halo_is_filled_as_the_points_that_it_repeats():
    source = noisy(globe(2))
    result = regridder(source, ocean("between rows")[0], method="conservative")(source).values
    assert np.isfinite(result).all()
    assert_allclose(result[:, [0, -1]], result[:, [-2, 1]])
    assert_allclose(result[-1], result[-2, ::-1])


@pytest.mark.parametrize("fold", ["between rows", "on a row"])
def test_the_filter_sees_no_gap(fold):
    field, is_own = ocean(fold)
    models = xmmda.ensembles({"air": 0 * TARGET, "sea": (0 * field + 2).where(is_own)})
    pooled = models.mmda.combine(method="pooled", reference="air").t
    assert_allclose(pooled.mean("member"), 1)
