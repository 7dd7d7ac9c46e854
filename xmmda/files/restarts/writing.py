"""New values into a copy of a restart file, of which nothing else changes."""

from __future__ import annotations

import shutil
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xmmda.disk.atomic import as_os_error
from xmmda.disk.locking import NETCDF_LOCK
from xmmda.files.dialects import as_floats
from xmmda.files.formats import require_extra
from xmmda.files.restarts.members import last_record
from xmmda.files.restarts.opening import STORED_AS, STORED_DIMS

_CANNOT_WRITE = -103  # NC_ECANTWRITE


def write_restart(
    source: Path, target: Path, data: xr.Dataset, new: Mapping[Hashable, xr.Variable], *, are_increments: bool
) -> list[str]:
    """``data`` are the ``source``'s, whose latest record gets the ``new`` values.

    What is NaN in either stays. It returns what there is to say of the values.
    """
    shutil.copyfile(source, target)
    record, remarks = last_record(data), []
    for name, variable in new.items():
        stored = data.variables[name]
        before = as_floats(xr.Dataset({name: stored.isel(record, missing_dims="ignore")})).variables[name]
        old, values = before.values, variable.transpose(*before.dims).values
        values = old + values if are_increments else values
        is_new = np.isfinite(values) & (values != old)
        if gaps := np.count_nonzero(is_gap := is_new & np.isnan(old)):
            remarks.append(f"{gaps} value(s) of {name!r} are missing that other members have, and stay so")
            is_new &= ~is_gap
        if not is_new.any():
            continue
        packed, beyond = _packed(values, is_new, stored.encoding)
        if beyond:
            remarks.append(f"{beyond} value(s) of {name!r} are cut to what its packing can hold")
        with _variable(target, stored.encoding[STORED_AS]) as written:
            index = _index(stored, written.shape, record)
            packed = packed.view(written.dtype.newbyteorder("=")) if packed.dtype.kind == "u" else packed
            packed = (
                packed if is_new.all() else np.where(is_new, packed, np.reshape(written[index], old.shape))
            )
            written[index] = packed.astype(written.dtype, copy=False)
    return remarks


def _index(stored: xr.Variable, shape: tuple[int, ...], record: Mapping[Hashable, int]) -> tuple[Any, ...]:
    """The file's dimensions are the variable's in the same order, and some of size 1 that it has lost."""
    dims = list(stored.dims)
    index: list[int | slice] = []
    for own, size in zip(stored.encoding[STORED_DIMS], shape, strict=True):
        is_lost = size == 1 and len(dims) < len(shape) - len(index) and own not in dims[:1]
        index.append(0 if is_lost else record.get(dims.pop(0), slice(None)))
    return tuple(index)


def _packed(values: np.ndarray, is_new: np.ndarray, encoding: Mapping[str, Any]) -> tuple[np.ndarray, int]:
    """As the file holds them, and how many of the new ones it cannot hold."""
    if {"scale_factor", "add_offset"} & encoding.keys():
        values = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    dtype = np.dtype(encoding.get("dtype", values.dtype)).newbyteorder("=")
    if dtype.kind == "f":
        return values, 0
    signed = dtype
    dtype = np.dtype(f"u{dtype.itemsize}") if str(encoding.get("_Unsigned")).lower() == "true" else dtype
    marks = [mark for key in ("_FillValue", "missing_value") for mark in np.ravel(encoding.get(key, ()))]
    marks = marks or [netCDF4.default_fillvals[signed.str[1:]]]
    rounded = np.where(is_new, np.rint(values), 0)
    kept = rounded.clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    # Marks lie at the ends of the range, so the way towards its middle leads off them.
    middle = np.iinfo(dtype).min / 2 + np.iinfo(dtype).max / 2
    for _ in marks:
        is_mark = np.isin(kept, np.array(marks).astype(signed).view(dtype))
        kept = np.where(is_mark, kept + np.where(kept < middle, 1, -1), kept)
    return kept.astype(dtype), int(np.count_nonzero(np.abs(kept - rounded) > len(marks)))


@contextmanager
def _variable(path: Path, name: str) -> Iterator[Any]:
    """The NetCDF library reads plain HDF5, and will not write it."""
    with NETCDF_LOCK, as_os_error():
        try:
            file = netCDF4.Dataset(path, "r+")
        except OSError as error:
            if error.errno != _CANNOT_WRITE:
                raise
            require_extra(path, "h5py", "hdf5")
            import h5py

            file = h5py.File(path, "r+")
        else:
            file.set_auto_maskandscale(False)
        with file:
            yield file[name]
