"""Dask chunks that suit the filter: whole ensembles, in bands of the grid."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import xarray as xr

from xmmda.exceptions import OptionError, listed
from xmmda.files.quantities.variables import fields
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS, latitude_longitude

Chunks = Literal["auto"] | Mapping[str, int] | None
CHUNK_BYTES = 32 * 2**20


def bands(data: xr.Dataset, files_of_members: int) -> dict[Hashable, int]:
    largest = max(fields(data).values(), key=lambda variable: variable.size)
    horizontal = {dim for coordinate in latitude_longitude(data) or () for dim in coordinate.dims}
    state = [dim for dim in largest.dims if dim not in FORECAST_DIMS + ENSEMBLE_DIMS]
    slowest = [dim for dim in state if dim in horizontal][:1] or sorted(state, key=data.sizes.__getitem__)[
        -1:
    ]
    size = largest.size * max(largest.dtype.itemsize, 4) * files_of_members
    chunks: dict[Hashable, int] = {}
    for dim in [*(dim for dim in FORECAST_DIMS if dim in largest.dims), *slowest]:
        # Forecasts share a chunk only while they are small, since each waits in memory for its turn.
        limit = CHUNK_BYTES // 8 if dim in FORECAST_DIMS else CHUNK_BYTES
        if size <= limit:
            break
        step = size // data.sizes[dim]
        # Powers of two, so that the chunks of a small ensemble split evenly into those of a large one.
        chunks[dim] = 1 << max((limit // step).bit_length() - 1, 0)
        size = step * chunks[dim]
    return chunks


def as_stored(data: xr.Dataset) -> xr.Dataset:
    """The fields in the chunks of their store, so that a selection fetches no others, and none twice."""
    token = uuid.uuid4().hex
    lazy = {}
    for name, field in fields(data).items():
        stored = field.encoding.get("preferred_chunks")
        sizes = {dim: stored.get(dim, -1) for dim in field.dims} if stored else "auto"
        lazy[name] = field.chunk(sizes, name=f"{name}-{token}")
    return data.assign(lazy)


def chunked(
    data: xr.Dataset, chunks: Chunks, files_of_members: int = 1, *, as_it_is: bool = False
) -> xr.Dataset:
    """The fields as Dask arrays, or in memory for ``chunks=None``. Coordinates are in memory.

    ``as_it_is`` keeps the chunks that they have, but for putting the members together.
    """
    if chunks is None or not data.data_vars:
        return data.compute()
    if chunks != "auto" and not isinstance(chunks, Mapping):
        raise OptionError(
            f"chunks={chunks!r} is not understood; give {listed(['auto'])}, None or {{dim: size}}"
        )
    sizes: Mapping[Any, int] = bands(data, files_of_members) if chunks == "auto" else chunks
    dims = [dim for dim in data.dims if dim == "member" or not as_it_is]
    lazy = data.chunk({dim: sizes.get(dim, -1) for dim in dims}, token=uuid.uuid4().hex)
    in_memory = {name: c.compute() for name, c in data.coords.variables.items() if name not in data.indexes}
    return lazy.assign_coords(in_memory)
