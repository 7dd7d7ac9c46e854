"""What it takes for tasks to run side by side on threads."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """Without Python 3.11's lock, which all instances share, so that tiles would take turns."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.name, self.__doc__ = function, function.__name__, function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.name] = self.function(instance)
            return value


_lock = threading.Lock()
_threads_before: list[int] = []
_users = 0


@functools.cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    if library.get_num_threads() == count:
        return
    library.set_num_threads(count)
    # From threadpoolctl 3.8, a thread that sets OpenBLAS's limit shuts all others out until it lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Many small LAPACK calls run slower on threads, and workers would queue for the same pool of them.

    Each task sets the limit, since MKL has one for each thread. Others have one for the process, so only
    the last task out lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _threads_before[:] = [library.get_num_threads() for library in _blas_libraries()]
        for library in _blas_libraries():
            _set_threads(library, 1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                for library, threads in zip(_blas_libraries(), _threads_before, strict=True):
                    _set_threads(library, threads)
