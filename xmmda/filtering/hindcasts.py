"""Operations that go through past forecasts in order: fitting and backtesting."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning
from xmmda.filtering import quality
from xmmda.filtering.job import Job
from xmmda.filtering.observed import Status
from xmmda.filtering.tiled import sweep_over
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas
from xmmda.learning.errors import Errors, Moment

Delay = str | float | np.timedelta64 | datetime.timedelta | None


@single_threaded_blas()
def fit(job: Job, stored: xr.Dataset | None) -> xr.Dataset:
    forecasts, observations = job.forecasts, job.observations
    assert observations is not None
    forecasts.load_if_small()
    sweep = sweep_over(job, stored, learning=True)
    errors, tallies, repeated = list(sweep.errors), [quality.count(np.zeros(0, int))], 0
    latest = [each.last_time for each in errors]
    for i in np.argsort([moment.time for moment in sweep.moments], kind="stable"):
        lead = forecasts.lead_index[i]
        if sweep.moments[i].time <= latest[lead]:
            repeated += 1
        elif observations.has_any(i):
            errors[lead], tally = sweep.learn(i, sweep.forecast(i, errors[lead]), errors[lead])
            latest[lead] = sweep.moments[i].time
            tallies.append(tally)
    errors, tallies = sweep.compute([errors, tallies])
    if repeated:
        message = f"{repeated} forecast(s) were skipped: the errors have already learned up to their time"
        warnings.warn(message, XmmdaWarning, stacklevel=4)
    elif not np.sum(tallies, axis=0)[Status.used]:
        warnings.warn(
            "no observation was usable, so nothing was learned; see innovations()", XmmdaWarning, stacklevel=4
        )
    quality.report(tallies, assimilating=False)
    return job.write_errors(errors, forecasts.leads)


@single_threaded_blas()
def backtest(job: Job, stored: xr.Dataset | None, delay: Delay) -> Labelled:
    sweep, forecasts = sweep_over(job, stored, learning=True), job.forecasts
    assert job.observations is not None
    valid = np.array([moment.time for moment in sweep.moments])
    starts, known = _starts(job, valid, delay), valid + job.observations.overhang
    members: list[list[Any]] = [[] for _ in valid]
    tallies: list[Any] = []
    for lead, errors in enumerate(sweep.errors):
        own = np.flatnonzero(forecasts.lead_index == lead)
        check_unseen(errors, starts[own], valid[own])
        waiting = own[np.argsort(valid[own], kind="stable")].tolist()[::-1]
        current: Any = errors
        issued: dict[int, Any] = {}
        for i in own[np.lexsort((valid[own], starts[own]))]:
            while waiting and known[waiting[-1]] <= starts[i] and valid[waiting[-1]] < valid[i]:
                j = waiting.pop()
                # As in fit, a time teaches through the forecast that all earlier times would give.
                current, tally = sweep.learn(j, issued.get(j) or sweep.forecast(j, current), current)
                issued = {}
                tallies.append(tally)
            forecast = sweep.forecast(i, current)
            if waiting and waiting[-1] == i:
                issued[i] = forecast
            members[i] = sweep.members(i, forecast)
    blocks = [block for each in members for block in each]
    if tallies:
        blocks[-1] = sweep.call(_report, blocks[-1], tallies)
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors)


def check_unseen(errors: Errors, starts: Floats, valid: Floats) -> None:
    if errors.last_time > starts.min() or errors.has_seen(Moment(valid.min())):
        raise InputError(
            "the errors have learned from observations that came after the first forecast's start; "
            "pass errors of an earlier period, or none"
        )


def _report(members: Floats, tallies: Sequence[Integers]) -> Floats:
    quality.report(tallies, assimilating=False)
    return members


def _starts(job: Job, valid: Floats, delay: Delay) -> Floats:
    """When each forecast started. With nothing to go by, it knows every earlier time and no more."""
    forecasts = job.forecasts
    if not forecasts.index:
        raise InputError("backtest needs past forecasts along 'time', or along 'init' and 'lead'")
    starts = np.full(len(valid), np.nan) if forecasts.starts is None else forecasts.starts
    if delay is not None:
        is_dated = forecasts.valid is not None and forecasts.valid.dtype.kind in "MO"
        starts = np.fmin(starts, valid - _seconds(delay, is_dated))
    times = np.unique(valid)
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
