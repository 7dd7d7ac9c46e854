"""Array types, and the decorators that compile kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

_CACHE_LINE = 64
# Well within what single precision can hold.
_NARROW_RANGE = 1e25
_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def compiled(kernel: _Kernel) -> _Kernel:
    """Compile with Numba: cached, and free of the GIL.

    Not with ``fastmath``: a kernel then rounds one way when just compiled and another when loaded from the
    cache, so that two processes disagree.
    """
    return cast(_Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(kernel))


class _Announcer(event.Listener):
    """Logs the first time that one of our kernels is not in Numba's cache."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self.has_spoken and started.data["dispatcher"].py_func.__module__.startswith("xmmda."):
            self.has_spoken = True
            logging.getLogger("xmmda.terminal").info("compiling for this machine; later runs start sooner")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def inner(function: _Kernel) -> _Kernel:
    """For what only kernels call. Without an entry for Python, it compiles much sooner."""
    return register_jitable(error_model="numpy")(function)


def aligned_zeros(shape: int | tuple[int, ...], dtype: np.dtype[Any]) -> Floats:
    """Starting on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _CACHE_LINE, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size].reshape(shape)


def ratio(numerator: Floats | float, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Divide where the denominator is positive."""
    positive = denominator > 0
    if np.count_nonzero(positive) == positive.size:
        return numerator / denominator
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=positive)
    return out


def zeroed(values: Floats) -> Floats:
    """With zeros where they are not finite. On a few values, ``np.nan_to_num`` is mostly overhead."""
    return np.where(np.isfinite(values), values, 0)


def side_by_side(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Along a new last axis, without the overhead of ``np.stack``."""
    return np.concatenate([each[..., None] for each in arrays], axis=-1)


def along_members(parts: Sequence[Floats]) -> Floats:
    """Joined along the last axis, with no copy of a lone part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def along_places(matrix: sparse.sparray | Floats, array: Floats) -> Floats:
    """A matrix applied to the first axis."""
    return np.asarray((matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:]))


def fits_single_precision(values: Floats) -> bool:
    largest = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
    return bool(largest == 0 or 1 / _NARROW_RANGE < largest < _NARROW_RANGE)


def narrow(values: Floats) -> Floats:
    """In single precision, if that can hold them."""
    return (
        values.astype(np.float32) if values.dtype != np.float32 and fits_single_precision(values) else values
    )
