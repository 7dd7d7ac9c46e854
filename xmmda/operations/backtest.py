"""Combining each past forecast with only what was known at its start."""

from __future__ import annotations

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.algorithm import quality
from xmmda.exceptions import InputError, OptionError
from xmmda.execution.executor import Executor
from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats
from xmmda.kernels.threads import single_threaded_blas
from xmmda.learning.calibration.dependence import following, handed_on
from xmmda.learning.errors import Errors

Delay = str | float | np.timedelta64 | datetime.timedelta | None


@single_threaded_blas()
def backtest(job: Job, stored: xr.Dataset | None, delay: Delay) -> Labelled:
    executor, forecasts = executor_for(job, stored, learning=True), job.forecasts
    valid = np.array([moment.time for moment in executor.moments])
    runs = [moment.run.time for moment in executor.moments]
    starts, known = _starts(job, valid, delay), valid + job.observed.overhang
    members: list[list[Any]] = [[] for _ in valid]
    tallies: list[Any] = []
    # By run: what the lead before knew when it was issued, and once it was verified.
    issued_before: dict[float, Any] = {}
    verified_before: dict[float, Any] = {}
    for lead in forecasts.lead_order:
        own = np.flatnonzero(forecasts.lead_index == lead)
        late = job.observed.lateness(executor.errors[lead].last_time)
        check_unseen(executor.errors[lead], starts[own] - late, valid[own])
        waiting = own[np.argsort(valid[own], kind="stable")].tolist()[::-1]
        current: Any = executor.errors[lead]
        latest: dict[int, Any] = {}
        issued, verified, is_last = {}, {}, lead == forecasts.lead_order[-1]
        for i in own[np.lexsort((valid[own], starts[own]))]:
            while waiting and known[waiting[-1]] <= starts[i] and valid[waiting[-1]] < valid[i]:
                j = waiting.pop()
                # As in fit, a time is learned from through the forecast that all earlier times would give.
                current, tally = executor.learn(j, current, verified_before.get(runs[j]), latest.get(j))
                latest = {}
                tallies.append(tally)
                if not is_last:
                    verified[runs[j]] = executor.changed(handed_on, current)
            before = issued_before.get(runs[i])
            placed = current if before is None else executor.changed(following, current, before)
            forecast = executor.forecast(i, placed)
            if waiting and waiting[-1] == i:
                latest[i] = forecast
            if not is_last:
                issued[runs[i]] = executor.changed(handed_on, placed)
            members[i] = executor.members(i, forecast)
        issued_before, verified_before = issued, verified
    return hindcast(executor, members, tallies)


def hindcast(executor: Executor, members: list[list[Any]], tallies: list[Any]) -> Labelled:
    """Label each forecast's blocks of members. The observations are counted when the last is computed."""
    job, blocks = executor.job, [block for each in members for block in each]
    if tallies:
        blocks[-1] = executor.call(quality.reported, blocks[-1], tallies, False)
    return job.ensemble(executor.gather(blocks, len(job.plan.sources), job.plan.dtype), executor.errors)


def check_unseen(errors: Errors, starts: Floats, valid: Floats) -> None:
    if errors.last_time > starts.min() or errors.last_time >= valid.min():
        raise InputError(
            "the errors have learned from observations that came after the first forecast's start; "
            "pass errors of an earlier period, or none"
        )


def stated_starts(job: Job, valid: Floats, delay: Delay) -> Floats:
    """When each forecast started; NaN with nothing to go by."""
    forecasts = job.forecasts
    if not forecasts.index:
        raise InputError("backtest needs past forecasts along 'time', or along 'init' and 'lead'")
    starts = np.full(len(valid), np.nan) if forecasts.starts is None else forecasts.starts
    if delay is not None:
        is_dated = forecasts.valid is not None and forecasts.valid.dtype.kind in "MO"
        starts = np.fmin(starts, valid - _seconds(delay, is_dated))
    return starts


def _starts(job: Job, valid: Floats, delay: Delay) -> Floats:
    """A forecast that states no start knows every earlier time, and no more."""
    starts, times = stated_starts(job, valid, delay), np.unique(valid)
    previous = np.append(np.nextafter(times[0], -np.inf), times)[np.searchsorted(times, valid)]
    # The margin absorbs the rounding of fractional times.
    margin = 1e-9 * np.diff(times).min(initial=np.ptp(times))
    return np.asarray(
        np.where(np.isnan(starts), previous, np.minimum(starts, valid)) + margin * (previous >= times[0])
    )


def _seconds(delay: Delay, is_dated: bool) -> float:
    example = "a duration such as '48h'" if is_dated else "a number, in the units of time"
    try:
        if is_dated and (isinstance(delay, Real) or str(delay).replace(".", "").isdigit()):
            raise ValueError
        seconds = pd.Timedelta(delay).total_seconds() if is_dated else float(delay)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise OptionError(f"delay cannot be {delay!r}; give {example}") from None
    if not seconds >= 0:
        raise OptionError(f"delay cannot be {delay!r}; give {example} that is not negative")
    return float(seconds)
