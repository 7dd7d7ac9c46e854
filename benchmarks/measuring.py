"""Clocks, and the peer that they are set against."""

import contextlib
import io
import time
from types import SimpleNamespace

import numpy as np
from scipy import sparse


def timed(function, repeats=1):
    """The least time of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def dapper_letkf(members, seen, values, error, distances, half_width):
    """DAPPER's LETKF, point by point: its time, its analysis, and the mean number of local observations.

    ``distances(i)`` are from point ``i`` to every observation. DAPPER is handed its neighbours and tapers
    ready-made, and a sparse R, so that its time is that of the analyses alone.
    """
    with contextlib.redirect_stdout(io.StringIO()):
        from dapper.da_methods.ensemble import local_analyses
        from dapper.tools.localization import inds_and_coeffs

    # DAPPER's radius is the half-width over 1.82, and by default it drops the taper's faint tail.
    local = [inds_and_coeffs(distances(i), half_width / 1.82, cutoff=0) for i in range(members.shape[1])]
    noise = SimpleNamespace(sym_sqrt_inv=sparse.eye_array(len(values)) / error)
    batches = np.arange(members.shape[1])[:, None]
    arguments = seen, noise, values, batches, lambda batch: local[batch[0]]
    seconds, (analysis, _) = timed(lambda: local_analyses(members.copy(), *arguments), repeats=2)
    return seconds, analysis, np.mean([len(indices) for indices, _ in local])
