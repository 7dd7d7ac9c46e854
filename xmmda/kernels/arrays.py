"""Array types, and the two decorators that kernels run under."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def compiled(kernel: _Kernel) -> _Kernel:
    """Compile with Numba: cached, free of the GIL, and with fast sums that still respect NaN."""
    fast = {"reassoc", "contract", "arcp", "nsz"}
    return cast(_Kernel, numba.njit(cache=True, nogil=True, fastmath=fast, error_model="numpy")(kernel))


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_lock = threading.Lock()
_threads_before: list[int] = []
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Many small LAPACK calls run slower on threads.

    The limit is process-wide, so the first task in sets it and the last one out lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _threads_before[:] = [library.get_num_threads() for library in _blas_libraries()]
            for library in _blas_libraries():
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                for library, threads in zip(_blas_libraries(), _threads_before, strict=True):
                    library.set_num_threads(threads)


def ratio(numerator: Floats | float, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Divide where the denominator is positive."""
    positive = denominator > 0
    if positive.all():
        return numerator / denominator
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=positive)
    return out
