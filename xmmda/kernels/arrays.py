"""Array types, and the decorator that compiles kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def compiled(kernel: _Kernel) -> _Kernel:
    """Compile with Numba: cached, and free of the GIL.

    Not with ``fastmath``: a kernel then rounds one way when just compiled and another when loaded from the
    cache, so that two processes disagree.
    """
    return cast(_Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(kernel))


def ratio(numerator: Floats | float, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Divide where the denominator is positive."""
    positive = denominator > 0
    if positive.all():
        return numerator / denominator
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=positive)
    return out
