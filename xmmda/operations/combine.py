"""Combining each forecast on its own."""

from __future__ import annotations

import xarray as xr

from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import Labelled
from xmmda.kernels.threads import single_threaded_blas


@single_threaded_blas()
def combine(job: Job, stored: xr.Dataset | None) -> Labelled:
    executor = executor_for(job, stored, in_blocks=True)
    parts = [executor.members(cases, errors) for cases, errors in executor]
    return executor.ensemble(parts)
