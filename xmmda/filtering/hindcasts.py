"""Operations that go through past forecasts in order: fitting and backtesting."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Sequence
from numbers import Real
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning
from xmmda.filtering import quality, teaching
from xmmda.filtering.job import Job
from xmmda.filtering.observations import Observations
from xmmda.filtering.observed import Observed, Status
from xmmda.filtering.offline import Sweep, combined_members
from xmmda.filtering.step import Forecast, Step
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas
from xmmda.learning.errors import Errors, Moment

Delay = str | float | np.timedelta64 | datetime.timedelta | None


@single_threaded_blas()
def fit(job: Job, stored: xr.Dataset | None) -> xr.Dataset:
    forecasts, step, observations = job.forecasts, job.step, job.observations
    assert observations is not None
    forecasts.check_fits_in_memory("fit")
    errors = job.with_radius(job.read_errors(stored, forecasts.leads, learning=True))
    moments, counts, repeated = job.moments(errors), [quality.count(np.zeros(0, int))], 0
    for i in np.argsort([moment.time for moment in moments], kind="stable"):
        lead, observed = forecasts.lead_index[i], observations.at(i)
        if errors[lead].has_seen(moments[i]):
            repeated += 1
        elif len(observed):
            forecast = step.forecast(forecasts.load(i), errors[lead], moments[i])
            errors[lead], status = verified(step, errors[lead], forecast, observed)
            counts.append(quality.count(status))
    if repeated:
        message = f"{repeated} forecast(s) were skipped: the errors have already learned up to their time"
        warnings.warn(message, XmmdaWarning, stacklevel=4)
    elif not np.sum(counts, axis=0)[Status.used]:
        warnings.warn(
            "no observation was usable, so nothing was learned; see innovations()", XmmdaWarning, stacklevel=4
        )
    quality.report(counts, assimilating=False)
    return job.write_errors(errors, forecasts.leads)


def verified(step: Step, errors: Errors, forecast: Forecast, observed: Observed) -> tuple[Errors, Integers]:
    """The errors after checking a forecast against its observations, and the observations' status."""
    status = step.screen(observed, observed.see(forecast.ensemble), observed)
    return teaching.learn(step, errors, forecast, observed, status), status


@single_threaded_blas()
def backtest(job: Job, stored: xr.Dataset | None, delay: Delay) -> Labelled:
    sweep = Sweep(job, stored, whole=True, learning=True)
    forecasts, step, call = job.forecasts, job.step, sweep.call
    assert job.observations is not None
    valid = np.array([moment.time for moment in sweep.moments])
    starts, known = _starts(job, valid, delay), valid + job.observations.overhang
    blocks: list[Any] = [None] * len(valid)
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
                forecast = issued.get(j) or step.forecast(sweep.members(j), current, sweep.moments[j], call)
                lesson = call(_verify, step, current, forecast, call(Observations.at, job.observations, j))
                current, issued = call(getitem, lesson, 0), {}
                tallies.append(call(getitem, lesson, 1))
            forecast = step.forecast(sweep.members(i), current, sweep.moments[i], call)
            if waiting and waiting[-1] == i:
                issued[i] = forecast
            blocks[i] = call(combined_members, step, forecast)
    if tallies:
        blocks[-1] = call(_report, blocks[-1], tallies)
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors)


def check_unseen(errors: Errors, starts: Floats, valid: Floats) -> None:
    if errors.last_time > starts.min() or errors.has_seen(Moment(valid.min())):
        raise InputError(
            "the errors have learned from observations that came after the first forecast's start; "
            "pass errors of an earlier period, or none"
        )


def _verify(step: Step, errors: Errors, forecast: Forecast, observed: Observed) -> tuple[Errors, Integers]:
    if errors.has_seen(forecast.prior.moment):
        return errors, quality.count(np.zeros(0, int))
    errors, status = verified(step, errors, forecast, observed)
    return errors, quality.count(status)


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
