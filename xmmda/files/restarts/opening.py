"""One restart file as a Dataset, whatever groups its variables lie in."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from xmmda.exceptions import FileError
from xmmda.files.dialects import describes_fields, recognise
from xmmda.files.formats import file_format
from xmmda.files.places.masks import MASK_NAMES
from xmmda.files.reading import decoded, naming, undecoded_groups
from xmmda.grids.level_formulas import constant_terms

# In a variable's encoding: its path in the file, and its dimensions before any was given our name.
STORED_AS, STORED_DIMS = "xmmda_stored_as", "xmmda_stored_dims"


def open_flat(path: Path) -> xr.Dataset:
    """Not decoded. A name or a dimension that an earlier group has taken gets its own group's in front."""
    if file_format(path) not in ("classic", "hdf5"):
        raise FileError(f"{path}: is not NetCDF or HDF5, the formats in which restart files can be changed")
    groups = undecoded_groups(path)
    variables: dict[Hashable, xr.Variable] = {}
    coords: list[Hashable] = []
    sizes: dict[Hashable, int] = {}
    for group, data in groups.items():
        prefix = group.strip("/").replace("/", "_")
        dims = {d: d if sizes.setdefault(d, n) == n else f"{prefix}_{d}" for d, n in data.sizes.items()}
        for name, given in data.variables.items():
            variable = _with_dims(given, tuple(dims[dim] for dim in given.dims))
            variable.encoding = given.encoding | {STORED_AS: f"{group.rstrip('/')}/{name}"}
            own = dims.get(name, f"{prefix}_{name}" if name in variables else name)
            variables.setdefault(own, variable)
            coords += [own] * (name in data.coords)
    flat = xr.Dataset(variables, attrs=groups["/"].attrs).set_coords(coords)
    closing = ExitStack()
    for data in groups.values():
        closing.callback(data.close)
    flat.set_close(closing.close)
    return flat


def open_restart(path: Path, grid: xr.Dataset | None) -> xr.Dataset:
    """Recognised, with what it lacks taken from the ``grid``, which is from ``open_flat``."""
    flat = open_flat(path)
    data = flat if grid is None else _on_grid(flat, grid)
    for variable in data.variables.values():
        variable.encoding[STORED_DIMS] = variable.dims
    with naming(path):
        data = recognise(decoded(data, path))
    data.set_close(flat.close)
    return data


def _on_grid(data: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """A variable takes the dimensions and attributes of its namesake, if that has the same shape.

    The grid's coordinates, masks and constants of the levels take the place of the file's.
    """
    variables = dict(data.variables)
    for name, variable in data.variables.items():
        if (like := grid.variables.get(name)) is not None and like.shape == variable.shape:
            variables[name] = _with_dims(variable, like.dims)
            variables[name].attrs = like.attrs | variable.attrs
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    times = [name for name, each in grid.variables.items() if " since " in str(each.attrs.get("units"))]
    records = {dim for name in times for dim in grid.variables[name].dims}
    constants = {*grid.coords, *MASK_NAMES, *constant_terms(grid)}
    lent = {
        name: variable
        for name, variable in grid.variables.items()
        if (name in constants or (variable.dtype.kind == "f" and describes_fields(name, variable)))
        and name not in times
        and all(sizes.get(dim, n) == n and dim not in records for dim, n in variable.sizes.items())
    }
    coords = [name for name in data.coords if name not in lent]
    return xr.Dataset(variables | lent, attrs=data.attrs).set_coords([*coords, *lent])


def _with_dims(variable: xr.Variable, dims: tuple[Hashable, ...]) -> xr.Variable:
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = dims
    return renamed
