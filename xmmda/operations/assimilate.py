"""Combining each forecast, and assimilating its observations."""

from __future__ import annotations

from operator import getitem

import xarray as xr

from xmmda.enkf import quality
from xmmda.execution.executor import Part
from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import Labelled
from xmmda.kernels.threads import single_threaded_blas
from xmmda.operations.first_guess import first_guess


@single_threaded_blas()
def assimilate(job: Job, stored: xr.Dataset | None) -> Labelled:
    stored = first_guess(job) if stored is None else stored
    executor, parts, counts = executor_for(job, stored), [], []
    call = executor.call
    for case, errors in executor:
        analysed = executor.analyses(case, errors)
        blocks = [executor.noted(each) for each in analysed]
        tallies = [call(getitem, each, 2) for each in analysed]
        if executor.graph:
            blocks[-1] = call(quality.reported, blocks[-1], tallies, True)
        parts.append(Part(case, blocks))
        counts += tallies
    tally = {} if executor.graph else {"mmda_observations": quality.report(counts, assimilating=True)}
    return executor.ensemble(parts, **tally)
