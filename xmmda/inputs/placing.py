"""Where observations lie in the state, and where the equivalents that models carry for them lie."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.files.places.masks import valid_cells
from xmmda.grids.axes import latitude_longitude
from xmmda.grids.space import Field, Space, points_of
from xmmda.inputs.named_stations import at_named_stations
from xmmda.inputs.profiles import Profiles
from xmmda.kernels.arrays import Integers
from xmmda.regridding import Method, grid_matrix, without_missing


def placed(template: xr.DataArray, space: Space) -> tuple[xr.DataArray, list[str]]:
    """Observations as they are to be interpolated to, and the named stations that the forecast lacks."""
    return at_named_stations(template, _field_of(template, space).template)


def _field_of(template: xr.DataArray, space: Space) -> Field:
    return next((each for each in space.fields if each.name == template.name), space.fields[0])


def profiles_of(template: xr.DataArray, space: Space) -> Profiles | None:
    """For observations of a field on model levels, which move."""
    with _placing(template):
        return Profiles.of(space, _field_of(template, space), template, _method(template))


def interpolation(template: xr.DataArray, space: Space, *, is_operator: bool) -> sparse.csr_array:
    """From the flat state to some observations. Unless it ``is_operator``, it only says where they are."""
    field, part = _observing(template, space) if is_operator else _nearby(template, space)
    if (valid := valid_cells(field.template)) is not None:
        part = without_missing(part, valid.set_dims(field.sizes).values)
    if len(space.grids) > 1:
        rows = np.flatnonzero(np.diff(part.indptr) == 1)
        _locate(field, template, space, rows, part.indices[part.indptr[rows]])
    indices = space.elements(field)[part.indices]
    return sparse.csr_array((part.data, indices, part.indptr), (template.size, space.size))


def require_on_grid(template: xr.DataArray, operator: sparse.csr_array) -> None:
    """Stations may well all lie outside a region; a grid that misses it is the wrong grid."""
    are_stations = template.ndim < 2 and latitude_longitude(template) is not None
    if not operator.nnz and not are_stations:
        raise InputError(
            f"none of the observations of {template.name!r} lies on the forecast's grid; "
            "check their coordinates"
        )


def _observing(template: xr.DataArray, space: Space) -> tuple[Field, sparse.csr_array]:
    field = _field_of(template, space)
    with _placing(template):
        return field, _matrix(field.template, template)


@contextmanager
def _placing(template: xr.DataArray) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot place the observations of {template.name!r}: {error}") from error


def _nearby(template: xr.DataArray, space: Space) -> tuple[Field, sparse.csr_array]:
    """In the variable that is most like them; or else in a whole column, whatever their channel."""
    fields = sorted(space.fields, key=lambda f: (f.name != template.name, f.sizes != dict(template.sizes)))
    for field in fields:
        with suppress(InputError):
            return field, _matrix(field.template, template)
    for field in fields:
        if positions := field.positions_in(template):
            level = field.template.isel(dict.fromkeys(field.layer_dims, 0), drop=True)
            bare = template.drop_vars(set(template.coords) - {each.name for each in positions})
            with suppress(InputError):
                column = np.full((1, field.shape[1]), 1 / field.shape[1])
                return field, sparse.csr_array(sparse.kron(_matrix(level, bare), column))
    return fields[0], sparse.csr_array((template.size, fields[0].template.size))


def _matrix(source: xr.DataArray, template: xr.DataArray) -> sparse.csr_array:
    return grid_matrix(source, template, _method(template))


def _method(template: xr.DataArray) -> Method:
    """Values on a latitude-longitude grid are means over its cells; any others are values at points."""
    sphere = latitude_longitude(template)
    has_cells = sphere is not None and sphere[0].dims != sphere[1].dims and min(c.size for c in sphere) > 1
    return "auto" if has_cells else "linear"


def _locate(field: Field, template: xr.DataArray, space: Space, rows: Integers, values: Integers) -> None:
    """A field with no position on the grid takes that of the observations (``rows``) of its ``values``."""
    others = [grid for grid in space.grids if grid.place_dims != field.place_dims]
    for grid in sorted(others, key=lambda grid: -grid.shape[0]):
        if grid.positions_in(field.template) or not len(rows):
            return
        if positions := grid.positions_in(template):
            break
    else:
        if not field.has_positions and any(grid.place_dims and grid.has_positions for grid in others):
            message = (
                f"neither {field.name!r} nor its observations have the grid's coordinates, so they cannot be "
                "localised; give those to the observations"
            )
            warnings.warn(message, XmmdaWarning, stacklevel=2)
        return
    if apart := {dim for each in positions for dim in each.dims} & set(field.layer_dims):
        raise InputError(
            f"{field.name!r} lies at places along {listed(apart)}; name that dimension 'station'"
        )

    def flat(coordinate: xr.DataArray) -> np.ndarray:
        spread = coordinate.variable.set_dims(dict(template.sizes)).transpose(*template.dims)
        return np.asarray(spread.values.ravel()[rows], float)

    place, layer = np.divmod(values, field.shape[1])
    points = points_of(grid, [flat(each) for each in positions])
    levels = {}
    for name, coordinate in template.coords.items():
        if coordinate.dtype.kind in "iuf":
            by_layer = np.full(field.shape[1], np.nan)
            by_layer[layer] = flat(coordinate)
            if np.array_equal(by_layer[layer], flat(coordinate)):
                levels[name] = by_layer
    space.locate(field, place, points, levels)
