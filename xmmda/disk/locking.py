"""One lock for all use of the NetCDF library, which is not safe to enter from two threads."""

from __future__ import annotations

import threading
from typing import Any

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


class _LibraryLock:
    """xarray's own lock, made re-entrant.

    xarray locks reads of values but not of metadata. Holding this for the whole of an open covers both,
    and also keeps out readers of files that the user opened with xarray.
    """

    def __init__(self) -> None:
        self._owner = threading.RLock()
        self._depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self._owner.acquire(blocking):
            return False
        if self._depth == 0:
            # Garbage collection asks without blocking, perhaps while this very thread holds xarray's lock.
            if not blocking and NETCDF4_PYTHON_LOCK.locked():  # type: ignore[attr-defined]
                self._owner.release()
                return False
            try:
                NETCDF4_PYTHON_LOCK.acquire()
            except BaseException:
                self._owner.release()
                raise
        self._depth += 1
        return True

    def release(self) -> None:
        self._depth -= 1
        if self._depth == 0:
            NETCDF4_PYTHON_LOCK.release()
        self._owner.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *details: Any) -> None:
        self.release()

    def __reduce__(self) -> str:
        # Each worker process uses its own.
        return "NETCDF_LOCK"


NETCDF_LOCK = _LibraryLock()
