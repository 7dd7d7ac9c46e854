"""Learning from past forecasts, in order of time."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

from xmmda.algorithm import quality
from xmmda.exceptions import XmmdaWarning
from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.inputs.observation_vector import Status
from xmmda.kernels.threads import single_threaded_blas


@single_threaded_blas()
def fit(job: Job, stored: xr.Dataset | None) -> xr.Dataset:
    executor, forecasts = executor_for(job, stored, learning=True, eager=True), job.forecasts
    errors, tallies, repeated = list(executor.errors), [quality.count(np.zeros(0, int))], 0
    latest = [each.last_time for each in errors]
    before = forecasts.previous_leads
    # Run by run, so that each lead follows the one before it.
    for i in sorted(
        range(len(forecasts)), key=lambda i: (executor.moments[i].run.time, executor.moments[i].time)
    ):
        lead = forecasts.lead_index[i]
        if executor.moments[i].time <= latest[lead]:
            repeated += 1
        elif job.observed.has_any(i):
            neighbour = errors[before[lead]] if lead in before else None
            errors[lead], tally = executor.learn(
                i, executor.forecast(i, errors[lead]), errors[lead], neighbour
            )
            latest[lead] = executor.moments[i].time
            tallies.append(tally)
    errors, tallies = executor.compute([errors, tallies])
    if repeated:
        message = f"{repeated} forecast(s) were skipped: the errors have already learned up to their time"
        warnings.warn(message, XmmdaWarning, stacklevel=4)
    elif not np.sum(tallies, axis=0)[Status.used]:
        warnings.warn(
            "no observation was usable, so nothing was learned; see innovations()", XmmdaWarning, stacklevel=4
        )
    quality.report(tallies, assimilating=False)
    return job.write_errors(errors, forecasts.leads, forecasts.valid)
