"""Combining each past forecast with only what was known at its start."""

from __future__ import annotations

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.calibration import hindsight
from xmmda.enkf import quality
from xmmda.exceptions import InputError, OptionError
from xmmda.execution.executor import Executor, Part
from xmmda.execution.job import Job
from xmmda.execution.learning import Learning
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas
from xmmda.state.errors import Errors

Delay = str | float | np.timedelta64 | datetime.timedelta | None


@single_threaded_blas()
def backtest(job: Job, stored: xr.Dataset | None, delay: Delay, progress: bool | None) -> Labelled:
    executor = executor_for(job, stored, learning=True, in_blocks=True)
    learning = Learning(executor)
    taught, known = _known_at_starts(executor, learning, delay)
    with learning.showing("backtest", len(taught), False if job.forecasts.is_lazy else progress):
        return hindcast(executor, *_issued(executor, learning, taught, known))


def _issued(
    executor: Executor, learning: Learning, taught: Integers, known: Integers
) -> tuple[list[Part], list[Any]]:
    """Each stage's runs are learned from, and then issued with what had been learned by their starts."""
    call = executor.call
    # For each lead: how many cases came before a batch, the errors then, and the batch's misses.
    history: list[list[tuple[int, Any]]] = [[] for _ in executor.errors]
    learned = [0] * len(history)
    parts: list[Part] = []
    tallies: list[Any] = []
    issued: list[Any] = [None, None]
    for stage in range(learning.stage.max() + 1):
        for batch in learning.batches(taught[learning.stage[taught] == stage], after=issued[-2]):
            history[batch.lead].append((learned[batch.lead], call(hindsight.of, batch.before, batch.after)))
            learned[batch.lead] += len(batch.cases)
            tallies.append(batch.tally)
        first = len(parts)
        positions: list[Any] = []
        for lead in executor.job.forecasts.lead_order:
            own, before, positions = learning.order[lead], positions, []
            cases, later = own[learning.stage[own] == stage], own[learning.stage[own] > stage]
            firsts = [count for count, _ in history[lead]] + [learned[lead]]
            which = np.searchsorted(firsts, known[cases], "right") - 1
            for k in np.unique(which).tolist():
                then = (
                    history[lead][k][1]
                    if k < len(history[lead])
                    else call(hindsight.of, learning.errors[lead])
                )
                for some in _in_runs(cases[which == k], executor.at_once):
                    moments = executor.moments_of(some)
                    positions.append(call(hindsight.positions, then, moments, before))
                    errors = call(hindsight.at_starts, then, moments, known[some] - firsts[k], positions[-1])
                    if executor.graph:
                        executor.graph.after = errors
                    parts.append(executor.members_as_learned(some, errors))
            del history[lead][: np.searchsorted(firsts, known[later].min(initial=learned[lead]), "right") - 1]
        # Or learning could run far ahead, and hold all that it has read.
        issued.append([call(len, block) for part in parts[first:] for block in part.blocks])
    return parts, tallies


def hindcast(executor: Executor, parts: list[Part], tallies: list[Any]) -> Labelled:
    """Label the forecasts' members. The observations are counted when the last are computed."""
    if executor.graph:
        executor.graph.after = None
    if tallies:
        parts[-1].blocks[-1] = executor.call(quality.reported, parts[-1].blocks[-1], tallies, False)
    return executor.ensemble(parts)


def _in_runs(cases: Integers, longest: int) -> list[Integers]:
    return np.split(cases, range(longest, len(cases), longest))


def _known_at_starts(executor: Executor, learning: Learning, delay: Delay) -> tuple[Integers, Integers]:
    """The cases to learn from, and for each forecast how many of those of its lead it knows."""
    observed, valid = executor.job.observed, learning.valid
    starts, known, taught = _starts(executor.job, valid, delay), np.zeros(len(valid), int), []
    for errors, own in zip(executor.errors, learning.order, strict=True):
        check_unseen(errors, starts[own] - observed.lateness(errors.last_time), valid[own])
        cases = learning.teachable(own)[0]
        arrivals = np.maximum.accumulate((valid + observed.overhang)[cases])
        known[own] = np.minimum(
            arrivals.searchsorted(starts[own], "right"), valid[cases].searchsorted(valid[own])
        )
        taught.append(cases[: known[own].max()])
        executor.is_issued_at_once[cases] = known[cases] == np.arange(len(cases))
    return np.concatenate(taught), known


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
        if job.predictors and forecasts.starts is None:
            job.predictors.warn_if_made_after(starts)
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
