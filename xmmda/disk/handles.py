"""Handles of NetCDF-4 files that share nothing with any other handle.

HDF5 shares its state among all handles of one file. With variable-length strings, closing one handle leaves
the others a dangling pointer, and the next open crashes (Unidata/netcdf-c 2510). An image in memory is
another file to HDF5, so such files are read through one.
"""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from xmmda.disk.locking import NETCDF_LOCK
from xmmda.exceptions import FileError

# Smaller files are copied, and so outlive whatever happens to them. Larger ones are mapped.
COPIED_BYTES = 4 * 2**20


def groups_of(file: netCDF4.Dataset) -> list[Any]:
    """The root, and every group below it."""
    groups: list[Any] = [file]
    for group in groups:
        groups.extend(group.groups.values())
    return groups


def open_store(path: Path) -> xr.backends.NetCDF4DataStore:
    """A NetCDF-4 file, for ``xarray.open_dataset``."""
    name = str(path.absolute())
    with NETCDF_LOCK:
        manager: Any = _Image(_open_image, name, _stamp(name), mode="r", lock=NETCDF_LOCK)
        variables = [each for group in groups_of(manager.acquire()) for each in group.variables.values()]
        if not any(isinstance(each.datatype, netCDF4.VLType) for each in variables):
            manager.close()
            manager = xr.backends.CachingFileManager(netCDF4.Dataset, name, mode="r", lock=NETCDF_LOCK)
        return xr.backends.NetCDF4DataStore(manager, mode="r", lock=NETCDF_LOCK)


def _stamp(name: str) -> tuple[int, int, int]:
    status = Path(name).stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _changed(name: str) -> FileError:
    return FileError(f"{name}: was rewritten after it was opened; open it again")


def _open_image(name: str, stamp: tuple[int, int, int], mode: Any) -> netCDF4.Dataset:
    # Another machine's clock and inodes may differ, so a worker can go by the size alone.
    with Path(name).open("rb") as file:
        if os.fstat(file.fileno()).st_size != stamp[1]:
            raise _changed(name)
        is_small = stamp[1] <= COPIED_BYTES
        image: Any = file.read() if is_small else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset(name, mode, memory=image)


class _Image(xr.backends.CachingFileManager[Any]):
    """Reading a mapped file that was cut short would end the process, so it is checked first."""

    @contextmanager
    def acquire_context(self, needs_lock: bool = True) -> Iterator[Any]:
        name, (inode, size, modified) = self._args
        if size > COPIED_BYTES and Path(name).exists():
            now = _stamp(name)
            if now[0] == inode and now[1:] != (size, modified):
                raise _changed(name)
        with super().acquire_context(needs_lock) as file:
            yield file
