"""Multi-model forecasts by lead time, with live models."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmmda import files
from xmmda.calibration.combination import Calibrated
from xmmda.calibration.dependence import handed_on, in_sequence
from xmmda.cycling.divergence import check_finite
from xmmda.cycling.restarting import Restarting
from xmmda.enkf import quality
from xmmda.enkf.learning.learner import Sums
from xmmda.enkf.plan import Plan
from xmmda.enkf.step import Forecast
from xmmda.exceptions import CycleError, InputError, OptionError
from xmmda.execution.job import Job
from xmmda.files import Ensembles
from xmmda.inputs.directions import warn_of_plain_directions
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observed_variable import Use
from xmmda.kernels.arrays import Floats
from xmmda.kernels.threads import single_threaded_blas
from xmmda.operations.backtest import check_unseen
from xmmda.operations.live.models import LiveModels, Model, with_progress
from xmmda.operations.live.run import Run, history, summary
from xmmda.options import Options
from xmmda.state.dataset import modelled_as
from xmmda.state.following import say_what_differs, with_reference


class LeadForecasts:
    """Forecasts from each start in turn. Each is learned from once a start has passed its valid time."""

    def __init__(
        self,
        options: Options,
        models: Mapping[str, Model],
        initial: Ensembles,
        leads: ArrayLike,
        obs: Obs | None,
        *,
        errors: xr.Dataset | None,
        parallel: bool,
    ) -> None:
        options = with_reference(options, errors, initial)
        forecasts = Forecasts(initial, options)
        warn_of_plain_directions(forecasts.space, "in forecast")
        forecasts.check_fits_in_memory("forecast")
        self.starts = _starts(forecasts)
        self.leads = _leads(leads, self.starts)
        steps = self.leads.to_index().to_pytimedelta() if self.starts.dtype.kind == "O" else self.leads.values
        self.valid = self.starts[:, None] + steps
        self.observations = None
        if obs is not None:
            self.observations = ObservationRecord(obs, forecasts.labels, options, Use.live)
            self.observations.align(self.valid, self.valid.size)
        self.job = Job(
            Plan(options, forecasts, self.observations, default=Calibrated, stored=modelled_as(errors)),
            forecasts,
            self.observations,
            errors,
        )
        self.job.plan.check_members(forecasts.space.shape[0], self.valid.size)
        self.models = LiveModels(self.job, models, initial, parallel=parallel)
        self._restarting = Restarting.of(self.job.plan, forecasts)

        learned = self.job.with_radius(self.job.read_errors(errors, self.leads, learning=obs is not None))
        if errors is not None:
            say_what_differs(errors, forecasts.names, forecasts.space, self.leads)
        lengths = files.as_seconds(self.leads.values)
        if errors is None or "lead" not in errors.dims:
            learned = [each.grown(k) for each, k in zip(learned, lengths / lengths[0], strict=True)]
        self.errors, self.seconds = learned, files.as_seconds(self.starts)
        times, seasons = files.as_seconds(self.valid), files.year_fraction(self.valid)
        self.moments = [
            [Moment(*map(float, (*row, start, start))) for row in zip(t, lengths, s, strict=True)]
            for t, s, start in zip(times, seasons, self.seconds, strict=True)
        ]
        for j, each in enumerate(learned):
            late = self.observations.lateness(each.last_time) if self.observations else 0.0
            check_unseen(each, self.seconds - late + 1e-9 * lengths[0], times[:, j])
        self._waiting: list[tuple[float, int, int, Forecast]] = []
        self._handed_on: dict[tuple[int, int], list[Sums]] = {}
        self._counts = quality.count(np.zeros(0, int))

    def run(self, *, recursive: bool, progress: bool | None) -> Run:
        job, shape = self.job, self.valid.shape
        members = np.empty((*shape, *job.plan.space.shape, len(job.plan.sources)), job.plan.dtype)
        entries: list[dict[str, Any]] = []
        for i in with_progress("start", 0, shape[0], progress):
            self._learn_until(self.seconds[i] + 1e-9 * self.moments[i][0].lead)
            try:
                entries += self._from_start(i, members[i], recursive)
            except CycleError as error:
                stopped = CycleError(
                    f"start {i} (time {self.starts[i]}): {error}. Finished starts are in this error's .run"
                )
                stopped.run = self._finish(members[:i], entries) if i else None
                raise stopped from error.__cause__
        self._learn_until(np.inf)
        quality.report([self._counts], assimilating=False)
        return self._finish(members, entries)

    def _from_start(self, i: int, out: Floats, recursive: bool) -> list[dict[str, Any]]:
        step, states, time, entries = self.job.step, self.job.forecasts.load(i), self.starts[i], []
        placed, forecasts = in_sequence(self.errors, range(len(self.errors))), []
        for j, moment in enumerate(self.moments[i]):
            states, time = self.models.advance(states, time, self.valid[i, j], i), self.valid[i, j]
            with single_threaded_blas():
                forecast = step.forecast(states, placed[j], [moment])
                check_finite(forecast.ensemble, forecast.prior.means[..., 0])
                out[j] = step.issued(forecast.combined.distribution)
                entries.append(summary(self.job, forecast))
                if recursive:
                    states = self._restarting(
                        step.issued(forecast.combined.distribution, redraw=False), forecast.prior, states
                    )
            if self.observations is not None:
                forecasts.append(forecast)
        self._await_observations(i, forecasts)
        return entries

    def _await_observations(self, i: int, forecasts: list[Forecast]) -> None:
        """Reports between two leads of this start are compared with both."""
        first = i * self.leads.size
        leads = {first + j: forecast.combined.outline for j, forecast in enumerate(forecasts)}
        for j, forecast in enumerate(forecasts):
            observations = self.job.observed
            known = self.moments[i][j].time + observations.overhang[first + j]
            beside = [leads.get(k) for k in observations.schedule.beside[first + j]]
            heapq.heappush(self._waiting, (known, i, j, replace(forecast, beside=beside)))

    @single_threaded_blas()
    def _learn_until(self, time: float) -> None:
        while self.observations is not None and self._waiting and self._waiting[0][0] <= time:
            _, i, j, forecast = heapq.heappop(self._waiting)
            observed = self.observations.at(i * self.leads.size + j)
            self.errors[j], tally = self.job.step.learn(
                self.errors[j], forecast, observed, self._handed_on.pop((i, j - 1), [])
            )
            if j + 1 < len(self.errors):
                self._handed_on[i, j] = [handed_on(self.errors[j])]
            self._counts = self._counts + tally

    def _finish(self, members: Floats, entries: list[dict[str, Any]]) -> Run:
        job, index = self.job, ("init", "lead")
        coords = {"init": self.starts[: len(members)], "lead": self.leads.values}
        forecast = job.forecasts.labels.ensemble(
            members, index, job.plan.sources, coords=coords, attrs=job.record(self.errors)
        )
        return Run(
            forecast,
            job.write_errors(list(self.errors), self.leads, self.starts),
            history(job, entries, coords, index),
        )


def _starts(forecasts: Forecasts) -> np.ndarray:
    coords = forecasts.labels.coords
    name = next((name for name in ("init", "time") if name in coords.coords), None)
    if len(forecasts.index) > 1 or (name is None and forecasts.index):
        raise InputError("initial must have its start times as one coordinate, 'init' or 'time'")
    starts = np.zeros(1) if name is None else np.atleast_1d(coords[name].values)
    if not (starts[1:] > starts[:-1]).all():
        raise InputError(f"the start times are not increasing; sort them with initial.sortby({name!r})")
    return starts


def _leads(leads: Any, starts: np.ndarray) -> xr.DataArray:
    is_dated, given = starts.dtype.kind in "MO", np.atleast_1d(leads)
    example = "durations such as ['6h', '12h']" if is_dated else "numbers, in the units of time"
    try:
        if is_dated == (given.dtype.kind in "fiu"):
            raise ValueError
        values = pd.to_timedelta(given).to_numpy() if is_dated else given
        if not (values.size and (np.diff(files.as_seconds(values), prepend=0) > 0).all()):
            raise ValueError
    except ValueError:
        raise OptionError(f"leads cannot be {leads!r}; give positive, increasing {example}") from None
    return xr.DataArray(values, {"lead": values}, ["lead"], "lead")
