"""The forecast-analysis loop with live models.

Reports between the analyses are compared with members interpolated to their own times, as in the 4D-LETKF
(Hunt et al., 2004). The models run only from one analysis time to the next, as their steps may miss others.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.cycling.divergence import filtering
from xmmda.cycling.observation_errors import set_factors
from xmmda.cycling.one_cycle import cycling_plan, one_cycle
from xmmda.cycling.restarting import Restarting
from xmmda.enkf import quality
from xmmda.enkf.step import Forecast
from xmmda.exceptions import CycleError, InputError, OptionError
from xmmda.execution.job import Job
from xmmda.files import Ensembles
from xmmda.files.time.calendars import show_range
from xmmda.files.time.matching import find_times
from xmmda.inputs.directions import warn_of_plain_directions
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observed_variable import Use
from xmmda.kernels.arrays import Floats
from xmmda.operations.innovations import Rows, compared
from xmmda.operations.live.checkpoint import Progress, Saved, Store, joined
from xmmda.operations.live.models import LiveModels, Model, with_progress
from xmmda.operations.live.run import (
    Run,
    all_innovations,
    history,
    innovations_table,
    mention_unmatched,
    recovered_innovations,
    summary,
)
from xmmda.operations.live.runaway import Runaway
from xmmda.options import Options
from xmmda.state.following import say_what_differs, with_reference

# A stored run is saved whenever it has gone this long, or holds this much, since the last time.
_SAVE_SECONDS = 10.0
_SAVE_BYTES = 64 * 2**20


@dataclass
class _Unsaved:
    """Results still in memory, from cycle ``start`` on."""

    start: int
    since: float = field(default_factory=time.monotonic)
    forecast: list[Floats] = field(default_factory=list)
    analysis: list[Floats] = field(default_factory=list)
    smoothed: list[Floats] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    innovations: list[Rows] = field(default_factory=list)

    @property
    def is_due(self) -> bool:
        rows = sum(column.nbytes for column in self.innovations[-1].values())
        held = len(self.forecast) * (3 * self.forecast[0].nbytes + rows)
        return held > _SAVE_BYTES or time.monotonic() - self.since > _SAVE_SECONDS


class Cycle:
    def __init__(
        self,
        options: Options,
        models: Mapping[str, Model],
        initial: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None,
        times: Any,
        lag: int,
        store: str | PathLike[str] | None,
        parallel: bool,
    ) -> None:
        options = with_reference(options, errors, initial)
        forecasts = Forecasts(initial, options)
        warn_of_plain_directions(forecasts.space, "in cycle")
        if len(forecasts) > 1:
            raise InputError("initial must be one ensemble, at the first observation time; select that time")
        if not isinstance(lag, int | np.integer) or lag < 0 or (lag and options.obs_covariance is not None):
            raise OptionError(
                f"lag cannot be {lag!r}; give a number of cycles, and no obs_covariance with it"
            )
        forecasts.check_fits_in_memory("cycle")
        self.observations = ObservationRecord(obs, forecasts.labels, options, Use.live)
        self.options, self.lag = options, lag
        self.store = None if store is None else Store(store)
        self._given = forecasts, models, initial, times, parallel
        self._errors = errors

    def run(self, *, progress: bool | None) -> Run:
        with self.store.locked() if self.store else nullcontext():
            saved = self.store.saved(self.observations.times) if self.store else None
            self._set_up(saved)
            self.progress = self.store.resume(saved) if self.store and saved else self._start()
            self.unsaved, self.runaway = _Unsaved(self.progress.done), Runaway(self.models, self.times)
            if self.store and self.progress.done and "innovations" not in self.store.segments:
                self.store.add(0, {"innovations": recovered_innovations(self.job, self.store.open())})
            return self._run(progress)

    def _set_up(self, saved: Saved | None) -> None:
        forecasts, models, initial, times, parallel = self._given
        self.times = self.observations.align_to_cycles(times, saved.times if saved else None)
        if times is not None and not saved:
            _check_start(forecasts, self.times)
        known = saved.checkpoint if saved else self._errors
        plan = cycling_plan(self.options, forecasts, self.observations, known)
        plan.check_members(plan.space.shape[0], len(self.times) if self.store is None else 1)
        self.job = Job(plan, forecasts, self.observations, self._errors)
        self.models = LiveModels(self.job, models, initial, parallel=parallel)
        self._restarting = Restarting.of(plan, forecasts)
        seconds, seasons = files.as_seconds(self.times), files.year_fraction(self.times)
        self.moments = [
            Moment(float(t), 0.0, float(season)) for t, season in zip(seconds, seasons, strict=True)
        ]
        if self.store:
            self.store.serve(self.job, self.times, self.lag)

    def _start(self) -> Progress:
        job = self.job
        learned = job.with_radius(job.read_errors(self._errors, None, learning=True))[0]
        if learned.last_time > self.moments[0].time:
            raise InputError(
                "the errors have learned from after the first time here; pass earlier ones, or none"
            )
        if self._errors is not None:
            say_what_differs(self._errors, job.plan.names, job.plan.space, None)
        return Progress(0, job.forecasts.load(0), learned, [])

    def _run(self, progress: bool | None) -> Run:
        first, total = self.progress.done, len(self.times)
        counts, empty = quality.count(np.zeros(0, int)), 0
        try:
            for k in with_progress("cycle", first, total, progress):
                if k == self._settled:
                    self._save()
                tally = self._cycle(k)
                counts, empty = counts + tally, empty + bool(tally[0] == 0 and tally.any())
                if self.store and self.unsaved.is_due:
                    self._save()
        except CycleError as error:
            done, cause = self.progress.done, self.runaway.cause(error, self.progress)
            stopped = CycleError(
                f"cycle {done} (time {self.times[done]}): {cause}. Finished cycles are in this error's .run"
            )
            stopped.run = self._finish() if done else None
            raise stopped from error.__cause__
        except KeyboardInterrupt:
            self._save()
            raise
        quality.report([counts], assimilating=False)
        quality.warn_of_empty_times(empty)
        mention_unmatched(self.job)
        return self._finish()

    @property
    def _settled(self) -> int:
        """The cycles that a longer run would share. A last one that takes later reports may lose them."""
        window = self.observations.window
        is_open = window is not None and (not window.trailing or self.observations.schedule.latest[-1] > 0)
        return len(self.times) - bool(is_open)

    def _cycle(self, k: int) -> np.ndarray:
        step, moment, before = self.job.step, self.moments[k], self.progress
        members = self.models.advance(before.states, self.times[k - 1], self.times[k]) if k else before.states
        job = self.job
        stated = self.observations.at(k, levels=job.plan.space.levels.of(members[job.plan.order[0]]))
        job.plan.limit_radius(stated)
        with filtering():
            forecast = step.forecast(members, before.errors, [moment])
        forecast = self._in_window(k, forecast, members)
        with filtering():
            cycled = one_cycle(step, self._restarting, members, forecast, stated)
            earlier = [step.smooth(past, forecast, cycled.observed, cycled.status) for past in before.window]
            window = [*earlier, cycled.analysis]
            inflation = job.plan.combination.restart_inflation(cycled.errors, moment)
            factors = set_factors(before.errors, job.plan.setting)
            results = (
                step.issued(forecast.combined.distribution),
                step.result(cycled.analysis, moment),
                summary(job, forecast, inflation) | {"obs_error_factor": factors},
                compared(
                    stated, k, cycled.status, *((each.mean, each.variance) for each in cycled.equivalents)
                ),
            )
            smoothed = (
                [step.result(window[0], self.moments[k - self.lag])] if 0 < self.lag < len(window) else []
            )
            window = [*(job.plan.combination.mixed(each, moment) for each in earlier), cycled.mixed]
            after = Progress(
                k + 1,
                cycled.states,
                cycled.errors,
                window[-self.lag :] if self.lag else [],
                cycled.mixed if self.observations.window else None,
                self.runaway.blame(before, members, cycled.states),
            )
        self.unsaved.forecast.append(results[0])
        self.unsaved.analysis.append(results[1])
        self.unsaved.history.append(results[2])
        self.unsaved.innovations.append(results[3])
        self.unsaved.smoothed += smoothed
        self.progress = after
        return quality.count(cycled.status)

    def _in_window(self, k: int, forecast: Forecast, members: list[Floats]) -> Forecast:
        """With the analysis that it came from, and where it would go without one, if reports lie that way."""
        step, last = self.job.step, self.progress.analysis
        earlier, later = self.observations.schedule.beside[k]
        start = end = None
        if earlier >= 0 and last is not None:
            start = self.job.plan.combination.distribution(last, self.moments[earlier])
        if later >= 0:
            with filtering():
                states = self._restarting(
                    step.issued(forecast.combined.distribution, redraw=False), forecast.prior, members
                )
            ahead = self.models.advance(states, self.times[k], self.times[later])
            with filtering():
                end = step.forecast(ahead, forecast.prior.errors, [self.moments[later]]).combined.distribution
        return replace(forecast, beside=(start, end))

    def _labelled(self, members: list[Floats], start: int) -> Any:
        job, coords = self.job, {"time": self.times[start : start + len(members)]}
        attrs = job.record([self.progress.errors])
        return job.forecasts.labels.ensemble(
            np.stack(members), ("time",), job.plan.sources, coords=coords, attrs=attrs
        )

    def _parts(self) -> dict[str, Any]:
        """What is in memory, labelled."""
        unsaved, start = self.unsaved, self.unsaved.start
        count = self.progress.done - start
        if not count:
            return {}
        parts = {
            name: self._labelled(getattr(unsaved, name)[:count], start) for name in ("forecast", "analysis")
        }
        parts["history"] = history(
            self.job, unsaved.history[:count], {"time": self.times[start : start + count]}, ("time",)
        )
        parts["innovations"] = innovations_table(self.job, unsaved.innovations[:count])
        first = max(start - self.lag, 0)
        if smoothed := unsaved.smoothed[: max(self.progress.done - self.lag - first, 0)]:
            parts["smoothed"] = self._labelled(smoothed, first)
        return parts

    def _save(self) -> None:
        if self.store and (parts := self._parts()):
            self.store.add(self.unsaved.start, parts)
            self.store.commit(self.progress, provisional=self.progress.done > self._settled)
            self.unsaved = _Unsaved(self.progress.done)

    def _finish(self) -> Run:
        self._save()
        parts, window = self.store.open() if self.store else self._parts(), self.progress.window
        if window:
            first = self.progress.done - len(window)
            tail = self._labelled(
                [self.job.step.result(*pair) for pair in zip(window, self.moments[first:], strict=False)],
                first,
            )
            parts["smoothed"] = joined([parts["smoothed"], tail]) if "smoothed" in parts else tail
        parts["innovations"] = all_innovations(self.job, parts["innovations"])
        return Run(errors=self.job.write_errors([self.progress.errors], None, self.times), **parts)


def _check_start(forecasts: Forecasts, times: np.ndarray) -> None:
    if (
        forecasts.valid is not None
        and find_times(forecasts.valid, times, ("initial", "the analyses"))[0] != 0
    ):
        raise InputError(
            f"initial is at {show_range(forecasts.valid)}, and times starts at {show_range(times[:1])}; "
            "start times with the time of initial"
        )
