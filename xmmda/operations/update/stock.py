"""All that has arrived: the runs, the lessons that observations make of them, and each as a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import FileError, InputError
from xmmda.execution.job import Job
from xmmda.files.quantities.variables import as_list, keep_variables
from xmmda.files.sources import Reader
from xmmda.files.time.calendars import from_seconds
from xmmda.files.time.windows import Window, reports_of
from xmmda.inputs.absent import without_models
from xmmda.inputs.moment import Moment
from xmmda.operations.fit import fit
from xmmda.operations.update.arrivals import Arrival, Index, arrived, model_name
from xmmda.operations.update.contents import total
from xmmda.operations.update.copies import without_copies
from xmmda.operations.update.feeds import Feeds
from xmmda.operations.update.opening import open_run
from xmmda.operations.update.predictors import ArrivedPredictors
from xmmda.operations.update.runs import ModelRun, runs_in
from xmmda.options import Options
from xmmda.state import dataset

# Runs that follow each other are verified by much the same files.
_OPEN_OBSERVATIONS = 32


class Listing(NamedTuple):
    """The files of each pattern."""

    forecasts: list[list[Path]]
    observations: list[list[Path]]
    predictors: list[list[Path]]

    @classmethod
    def of(cls, feeds: Feeds) -> Listing:
        kinds = [pattern for _, pattern in feeds.forecasts], feeds.observations, feeds.predictors
        return cls(*([arrived(pattern) for pattern in kind] for kind in kinds))

    @property
    def paths(self) -> list[Path]:
        return [path for kind in self for own in kind for path in own]


class Lesson(NamedTuple):
    """A valid time of a run, with a digest of each file's ``reports``. All are made when it is ``due``."""

    run: ModelRun
    time: float
    due: float
    reports: dict[Arrival, int]

    @property
    def moments(self) -> list[Moment]:
        return self.run.moments(self.time)


class Stock:
    """``runs`` end with the newest that has a file of ``today``, and ``now`` is when it starts."""

    def __init__(
        self, options: Options, feeds: Feeds, listing: Listing, index: Index, today: str | None
    ) -> None:
        self._options = options
        self._feeds = feeds
        self._open_observations = lru_cache(_OPEN_OBSERVATIONS)(feeds.open_observations)
        named = [
            (feeds.forecasts[i][0] or model_name(path), i, path)
            for i, own in enumerate(listing.forecasts)
            for path in own
        ]
        found = [index.look_at(name, i, path, partial(self._read, name, path)) for name, i, path in named]
        forecasts, copies = without_copies(list(filter(None, found)), are_forecasts=True)
        self._names = {name for name, _ in feeds.forecasts if name} | {name for name, _, _ in named}
        # The stamps must not depend on which models have arrived today.
        lags = [each.contents.lag for each in forecasts]
        self._lag = min((lag for lag in lags if lag is not None), default=None)
        forecasts = [each.stamped(self._lag) for each in forecasts]
        self._observed: list[Arrival] = []
        for i, own in enumerate(listing.observations):
            found = [index.look_at(f"observations {i}", i, p, partial(self._reports, i, p)) for p in own]
            self._observed += [each.stamped(self._lag) for each in without_copies([*filter(None, found)])[0]]
        self._predictors = ArrivedPredictors(feeds, listing.predictors, index)
        self.arrivals = [*forecasts, *self._observed, *self._predictors.arrivals]
        self.runs = self._up_to(today, runs_in(forecasts), copies)
        self.now = self.runs[-1].known_until(self.runs[:-1])
        self.calendar = self.runs[-1].calendar
        self._valid = from_seconds(np.unique([t for run in self.runs for t in run.valid]), self.calendar)
        self._window = Window.of(options.window, self._valid)
        self.reach = self._window.reach if self._window else 0.0

    def lessons(self, is_wanted: Callable[[Sequence[Moment]], bool]) -> list[Lesson]:
        """Those that are due by now, from the oldest run to the newest."""
        waiting = [(run, t) for run in self.runs[:-1] for t in sorted(run.valid) if is_wanted(run.moments(t))]
        seconds = sorted({time for _, time in waiting})
        reports: dict[float, dict[Arrival, int]] = {time: {} for time in seconds}
        valid = from_seconds(np.array(seconds), self.calendar)
        for file in self._observed if seconds else ():
            matches = reports_of(valid, file.contents.times, self._window, self._valid, str(file.path))
            rows = list(file.by_time.values())
            for time, match in zip(seconds, matches, strict=True):
                if len(match.times):
                    reports[time][file] = total(digest for i in match.times for _, digest in rows[i])
        # Reports may still come until a window has closed. A time waits for all its files, or one that it
        # shares with another time would give it away.
        due = {
            time: time + self.reach + max(file.contents.overhang for file in own)
            for time, own in reports.items()
            if own
        }
        return [Lesson(run, t, due[t], reports[t]) for run, t in waiting if due.get(t, np.inf) <= self.now]

    def digests(self, lesson: Lesson) -> Iterator[tuple[Arrival, int]]:
        """Of what each file holds for a lesson."""
        run = lesson.run
        for file in run.sources:
            if rows := file.by_time.get(lesson.time):
                own = [digest for start, digest in rows if start in run.starts or not run.has_leads]
                yield file, total(own)
        yield from lesson.reports.items()
        yield from self._predictors.digests(run, lesson.time)

    def learned(self, lessons: Sequence[Lesson], errors: xr.Dataset | None) -> xr.Dataset:
        """The errors after some lessons of one run."""
        run = lessons[0].run
        times = {lesson.time for lesson in lessons}
        needed = {file for lesson in lessons for file in lesson.reports}
        obs = [self._open_observations(file.feed, file.path) for file in self._observed if file in needed]
        job = self.job(run, errors, obs)
        if job.observed.window:
            # A report that is nearer to another run's time is that run's.
            job.observed.align(job.forecasts.valid, len(job.forecasts), rivals=self._valid)
        return fit(job, errors, lambda moment: moment.time in times and run.holds(moment))

    def job(self, run: ModelRun, errors: xr.Dataset | None, obs: list[xr.Dataset] | None = None) -> Job:
        """To learn from, if there are observations, or else to combine."""
        learning = obs is not None
        forecast = open_run(self._feeds, run, self._names, errors, self._lag)
        # Options may name a model that has not arrived. The job sees to those that the errors know.
        known = () if errors is None else dataset.model_names(errors)
        return Job.of(
            without_models(self._options, forecast, self._names.difference(known)),
            forecast,
            obs,
            errors,
            predictors=self._predictors.of(run, learning=learning),
            arriving=True,
            keeping=learning,
            by_lead=run.has_leads,
            quiet=learning,
        )

    def _up_to(self, today: str | None, runs: list[ModelRun], copies: Mapping[Path, Path]) -> list[ModelRun]:
        wanted = {path.resolve() for path in arrived(today)} if today else set()
        for copy, used in copies.items():
            wanted |= {used.resolve()} if copy.resolve() in wanted else set()
        for last in reversed(range(len(runs))):
            if today is None or any(file.path.resolve() in wanted for file in runs[last].sources):
                return runs[: last + 1]
        where = today or ", ".join(pattern for _, pattern in self._feeds.forecasts)
        raise FileError(f"{where}: no forecast has arrived; check the path, or try again later")

    def _read(self, name: str, path: Path) -> Iterator[xr.Dataset]:
        variable = self._feeds.variable
        chosen = as_list((variable.get(name) if isinstance(variable, Mapping) else variable) or ())
        wanted = [*chosen, *self._feeds.predictor_variables] if chosen else []
        for data in Reader("auto", None, lambda data: data).open([path], wanted).values():
            if chosen and set(chosen) <= set(data.data_vars):
                data = keep_variables(data, [each for each in wanted if each in data.data_vars])
            yield _timed(data)

    def _reports(self, i: int, path: Path) -> list[xr.Dataset]:
        return [_timed(self._open_observations(i, path))]


def _timed(data: xr.Dataset) -> xr.Dataset:
    if files.valid_times(data) is None:
        raise InputError("there is no valid time; give one as the coordinate 'time'")
    return data
