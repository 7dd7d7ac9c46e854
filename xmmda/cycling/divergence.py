"""Telling that the filter's own arithmetic has failed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from xmmda.exceptions import CycleError
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import single_threaded_blas

# Far beyond any physical value, yet small enough that its square is finite.
DIVERGED = 1e30


class DivergenceError(CycleError):
    def __str__(self) -> str:
        return "the filter diverged; check the observations' error and the radius"


def check_finite(ensemble: Ensemble, before: Floats) -> None:
    """``before`` is a mean that marks where there must be a result."""
    if not (
        ensemble.variance.max() < DIVERGED**2 and (np.isfinite(ensemble.mean) >= np.isfinite(before)).all()
    ):
        raise DivergenceError


@contextmanager
def filtering() -> Iterator[None]:
    """The filter's part of a cycle. The models keep their threads."""
    try:
        with single_threaded_blas():
            yield
    except np.linalg.LinAlgError as error:
        raise DivergenceError from error
