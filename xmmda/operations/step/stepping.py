"""One cycle on labelled forecasts. If they have several times, the last is analysed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.cycling.divergence import filtering
from xmmda.cycling.one_cycle import cycling_plan, one_cycle
from xmmda.cycling.restarting import Restarting
from xmmda.cycling.tendencies import TENDENCIES
from xmmda.enkf import quality
from xmmda.exceptions import InputError
from xmmda.execution.job import Job
from xmmda.execution.tiled import in_memory
from xmmda.execution.tiled_cycle import TiledCycle, needs_tiles
from xmmda.files.time.calendars import add_seconds, calendar_of, show_range
from xmmda.files.time.windows import SLACK_SECONDS, Window, offsets_from
from xmmda.inputs.directions import warn_of_plain_directions
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.inputs.observed_variable import Use
from xmmda.inputs.schedule import Schedule
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.operations.innovations import compared
from xmmda.operations.live.run import all_innovations, innovations_table
from xmmda.options import Options
from xmmda.state.errors import Errors
from xmmda.state.following import say_what_differs
from xmmda.state.stepping import Steps, last_analysis


class Outcome(NamedTuple):
    """Members are (place, layer, member). Those that not everyone wants are made when they are called for."""

    status: Integers
    equivalents: tuple[Ensemble, Ensemble]
    errors: Errors
    restarts: list[Floats]
    forecast: Callable[[], Any]
    analysis: Callable[[], Any]
    mixed: Callable[[], Any]


class Stepping:
    """The ``times`` are those of the forecasts, after that of the last step if its analysis was kept."""

    def __init__(
        self, options: Options, forecasts: Forecasts, obs: Obs | None, state: xr.Dataset | None
    ) -> None:
        self.steps = Steps.of(state)
        self._state = state
        warn_of_plain_directions(forecasts.space, "in step")
        use = Use.stored if len(forecasts) > 1 else Use.live
        record = ObservationRecord(obs, forecasts.labels, options, use)
        self.valid = _valid_times(forecasts, record, self.steps)
        self._seconds = files.as_seconds(self.valid)
        if self.steps.times and self._seconds[-1] <= self.steps.times[-1]:
            raise InputError(
                f"the state has been through {show_range(self.valid[-1:])} already; give a later forecast, "
                "or the state from before"
            )
        season = files.year_fraction(self.valid[-1:])[0]
        self._moment = Moment(float(self._seconds[-1]), 0.0, float(season))
        self._window = Window.of(options.window, self.valid) or Window(0.0, trailing=True)
        self._has_earlier = bool(self.steps.times) and len(forecasts) == 1
        self._schedule(record)
        self.job = Job(cycling_plan(options, forecasts, record, state), forecasts, record, state)

    def run(self, *, with_forecast: bool = True) -> tuple[Outcome, xr.Dataset, xr.Dataset]:
        """With the innovations, and the next step's state."""
        job, last = self.job, len(self.job.observed.schedule.seconds) - 1
        positions = dict(
            zip(job.forecasts.index, job.forecasts.position(len(job.forecasts) - 1), strict=True)
        )
        stated = job.observed.at(last, levels=job.plan.space.levels.at(positions))
        job.plan.limit_radius(stated)
        is_tiled = needs_tiles(job)
        outcome = self._in_tiles(stated, with_forecast) if is_tiled else self._whole(stated)
        quality.report([quality.count(outcome.status)], assimilating=bool(job.observed.series))
        rows = compared(stated, last, outcome.status, *((e.mean, e.variance) for e in outcome.equivalents))
        innovations = all_innovations(job, innovations_table(job, [rows]))
        sizes = dict(zip(job.plan.names, job.plan.sizes, strict=True))
        steps = Steps([*self.steps.times, self._moment.time], self._window.reach, sizes)
        errors = job.write_errors([outcome.errors], None, self.valid)
        kept = outcome.mixed() if not is_tiled or self._has_reports_between() else None
        return outcome, innovations, steps.added_to(errors, kept)

    def _schedule(self, record: ObservationRecord) -> None:
        """Without a window, the reports since the last step are taken, as ``cycle`` takes them."""
        now, window, times = self._moment.time, self._window, self.valid
        slack = SLACK_SECONDS if calendar_of(times) else 1e-11 * abs(now)
        earliest = min(self._seconds[0] - now, 0) - window.reach - max(slack, 1e-300)
        if self.steps.times:
            since = self.steps.times[-1] - now
            taken = since + self.steps.reach + slack
            earliest = taken if window.trailing else max(earliest, taken)
            if self._has_earlier:
                times = np.append(
                    add_seconds(times, since) if times.dtype.kind in "MOm" else times + since, times
                )
        record.follow(Schedule.up_to(record.series, times, earliest, window.reach + slack), times, window)

    def _start(self, *, in_tiles: bool) -> Errors:
        """The tendencies are as large as the members, so tiles leave them on disk if they are there."""
        job = self.job
        errors = job.with_radius(job.read_errors(self._state, None, learning=True, lazy=in_tiles))[0]
        errors = in_memory(errors, but=[TENDENCIES])
        if errors.last_time >= self._moment.time:
            raise InputError("the errors have learned from this time or later; pass earlier ones, or none")
        if self._state is not None:
            say_what_differs(self._state, job.plan.names, job.plan.space, None)
        return errors

    def _beside(self) -> list[Any]:
        """As ``TiledCycle.analyse`` takes it."""
        plan, beside = self.job.plan, self.job.observed.schedule.beside[-1].tolist()
        if not self._has_earlier or beside[0] < 0:
            return [None if each < 0 else each for each in beside]
        return [last_analysis(self._state, (*plan.space.shape, plan.working_members)), None]

    def _whole(self, stated: ObservationVector) -> Outcome:
        job, moment, errors = self.job, self._moment, self._start(in_tiles=False)
        step, forecasts = job.step, job.forecasts
        forecasts.check_fits_in_memory("with these options, step")
        job.plan.check_members(job.plan.space.shape[0], 1)
        members = forecasts.load(len(forecasts) - 1)
        with filtering():
            others = [
                step.forecast(forecasts.load(each), errors, [moment]) if isinstance(each, int) else each
                for each in self._beside()
            ]
            forecast = step.forecast(members, errors, [moment]).between(others)
            cycled = one_cycle(step, Restarting.of(job.plan, forecasts), members, forecast, stated)
        return Outcome(
            cycled.status,
            cycled.equivalents,
            cycled.errors,
            cycled.states,
            lambda: step.issued(forecast.combined.distribution),
            lambda: step.result(cycled.analysis, moment),
            lambda: cycled.mixed.members,
        )

    def _in_tiles(self, stated: ObservationVector, with_forecast: bool) -> Outcome:
        plan, moment = self.job.plan, self._moment
        tiles = TiledCycle(self.job, self._start(in_tiles=True), moment)
        # It is lazy, and keeps the errors that it is made with in memory.
        forecast = tiles.forecast_members() if with_forecast else None
        status, equivalents, errors = tiles.analyse(stated, self._beside())
        restarts = tiles.restarts(plan.combination.restart_inflation(errors, moment))
        return Outcome(
            status, equivalents, errors, restarts, lambda: forecast, tiles.analysis_members, tiles.mixed
        )

    def _has_reports_between(self) -> bool:
        """Whether any lies off this time, and nearer than the last step. The next may then have such too."""
        interval = self._moment.time - self.steps.times[-1] if self.steps.times else np.inf
        timed = [each.times for each in self.job.observed.series if each.times is not None]
        offsets = np.abs(np.concatenate([[0], *(offsets_from(self.valid[-1:], times) for times in timed)]))
        return len(self.valid) == 1 and bool(((offsets > 0) & (offsets < interval * (1 - 1e-9))).any())


def _valid_times(forecasts: Forecasts, record: ObservationRecord, steps: Steps) -> np.ndarray:
    """A forecast that has no time takes that of its observations, or else the next number."""
    if (valid := forecasts.valid) is not None:
        if not (np.diff(files.as_seconds(valid), prepend=-np.inf) > 0).all():
            raise InputError("step takes one run, with its times in order; select or sort them")
        return valid
    timed = [each.times for each in record.series if each.times is not None]
    times = (
        np.unique(np.concatenate(timed)) if timed else np.array([steps.times[-1] + 1 if steps.times else 0.0])
    )
    if len(times) != 1 or len(forecasts) > 1:
        raise InputError(
            "the forecast has no 'time' coordinate by which to choose among the observations; "
            "give it one (--time), or give the observations of one time"
        )
    return times
