"""The user's observations, matched to the forecasts' times and turned into arrays with their H."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count, pairwise, repeat
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda import files
from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.observations import standardise_sets
from xmmda.files.quantities.offsets import CHECKED_BYTES, warn_of_distant
from xmmda.files.quantities.plain_names import full_turn
from xmmda.files.quantities.stamps import stamped_like
from xmmda.files.time.calendars import calendar_of
from xmmda.files.time.windows import Window, increasing_times
from xmmda.grids.axes import Labelled
from xmmda.grids.levels import Positions
from xmmda.inputs.covariances import checked_covariance
from xmmda.inputs.directions import Directions
from xmmda.inputs.duplicates import Duplicates
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.labels import Labels
from xmmda.inputs.locating import heaviest_columns, located
from xmmda.inputs.obs_operator import on_arrays
from xmmda.inputs.observation_vector import ObservationVector, Sets, Status
from xmmda.inputs.observed_variable import ObservedVariable, Use, observed_variables
from xmmda.inputs.periods import as_means
from xmmda.inputs.schedule import Schedule
from xmmda.inputs.superobs import averaged, boxes, numbered
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import cached_property
from xmmda.options import ObsError, Options

Obs = Labelled | Sequence[Labelled] | dict[str, Labelled]
Blocks = Sequence[Sequence[Sequence[Floats]]]

_SAMPLE = 500


class ObservationRecord:
    """All the observed variables, with their points numbered in turn. Call ``align`` before ``at``."""

    def __init__(self, obs: Obs | None, labels: Labels, options: Options, use: Use = Use.scoring) -> None:
        datasets = [] if obs is None else standardise_sets(obs)
        _check_error_names(options.obs_error if datasets else None, datasets, labels)
        self._index = labels.index
        self.datasets = datasets
        self.directions = Directions()
        self.space, self._averaging, self._window = labels.space, 0.0, options.window
        self._shape = tuple(labels.coords.sizes.get(dim, 1) for dim in labels.index)
        self.series: list[ObservedVariable] = []
        self.stamped = [
            stamped_like(d, labels.blank, ("the observations", "the forecasts")) for d in datasets
        ]
        self.names: list[str] = []
        keys = list(obs) if isinstance(obs, dict) else [None] * len(datasets)
        for key, dataset in zip(keys, self.stamped, strict=True):
            if (overhang := files.averaging_overhang(dataset)) is not None:
                self._averaging = max(self._averaging, overhang.total_seconds())
            found = observed_variables(dataset, labels, options, use)
            self.series += found
            for series in found:
                is_alone = len({each.name for each in found}) == 1 and (key is not None or series.system)
                words = (key, series.system, None if is_alone else series.name)
                name = " ".join(str(word) for word in words if word not in (None, ""))
                candidates = (f"{name} {n}" if n > 1 else name for n in count(1))
                self.names.append(next(each for each in candidates if each not in self.names))
        self.starts = np.cumsum([0, *(series.template.size for series in self.series)])
        operators = [series.operator for series in self.series] or [sparse.csr_array((0, self.space.size))]
        self.operator = sparse.csr_array(sparse.vstack(operators, format="csr"))
        self.element, self.points, self.footprint = located(self.operator, self.space)
        self._boxes = None if options.superob is None else self._superob_boxes(options.superob)

        self.function: Callable[[Floats], Floats] | None = None
        if options.obs_operator is not None and self.series:
            self.function = on_arrays(options.obs_operator, labels, self.series)
        self.covariance = None
        if options.obs_covariance is not None and self.series:
            self.covariance = checked_covariance(options.obs_covariance, self.starts[-1], "obs_covariance")

    @property
    def times(self) -> np.ndarray:
        """Every time that has observations, in order."""
        if any(series.times is None for series in self.series):
            raise InputError("the observations have no 'time' coordinate; give them one")
        return np.unique(np.concatenate([series.times for series in self.series]))

    def align_to_cycles(self, given: Any, earlier: np.ndarray | None = None) -> np.ndarray:
        """Share out the reports among the times of analyses, and return those.

        The ``earlier`` times of a stored run come first, as far as they precede the others.
        """
        times = self.times
        if given is not None:
            times = increasing_times(given, like=times)
        elif window := Window.of(self._window, times):
            times = window.covering(times)
        if earlier is not None and calendar_of(earlier) == calendar_of(times):
            is_before = files.as_seconds(earlier) < files.as_seconds(times[:1])
            times = np.concatenate([earlier[is_before], times]) if is_before.any() else times
        self.align(times, len(times), window=None if given is None else Window.between(times))
        return times

    def sets(self, known: Sequence[str]) -> Sets:
        """One for each series, after those that are ``known`` from before."""
        names = list(dict.fromkeys([*known, *self.names]))
        numbers = np.array([names.index(name) for name in self.names], int)
        return Sets(names, numbers.repeat(np.diff(self.starts)))

    def require_errors(self) -> None:
        for series in self.series:
            if self.covariance is None and not series.has_errors:
                raise InputError(
                    f"the observations of {series.name!r} have no error; give its standard deviation as "
                    "obs_error= (--obs-error), or as their 'standard_error' attribute"
                )

    def align(
        self,
        valid: np.ndarray | None,
        count: int,
        *,
        window: Window | None = None,
        rivals: np.ndarray | None = None,
    ) -> ObservationRecord:
        """Share out the reports among ``count`` forecasts. ``window`` stands in for an unset option.

        Flat ``valid`` times are in the order of the labels' forecasts. For ``rivals``, see ``reports_of``.
        """
        shape = self._shape if prod(self._shape) == count else (count,)
        if valid is not None:
            shape, valid = valid.shape if valid.ndim > 1 else shape, valid.ravel()
            window = Window.of(self._window, valid) or window
        return self.follow(Schedule.of(self.series, valid, shape, window, rivals), valid, window)

    def follow(
        self, schedule: Schedule, valid: np.ndarray | None, window: Window | None
    ) -> ObservationRecord:
        self.schedule, self.valid, self.window = schedule, valid, window
        self._counts = np.zeros(len(schedule.seconds), int)
        for series, matches in zip(self.series, schedule.matches, strict=True):
            self._counts += [series.count(match.times) for match in matches]
        self.most = int(self._counts.max())
        # How long after its valid time all of each forecast's observations are known.
        self.overhang = self._averaging + self.schedule.latest
        return self

    def lateness(self, time: float) -> float:
        """How long after some time, in seconds, the last report within its window is made."""
        if self.window is None:
            return 0.0
        known = [files.as_seconds(series.times) for series in self.series if series.times is not None]
        after = np.concatenate([[time], *known]) - time
        return float(after[after <= self.window.reach].max(initial=0.0))

    def has_any(self, forecast: int) -> bool:
        return bool(self._counts[forecast])

    def has_values(self, forecast: int) -> bool:
        """Whether a report of its time may have a value."""
        pairs = zip(self.series, self.schedule.matches, strict=True)
        return any(series.has_values[matches[forecast].times].any() for series, matches in pairs)

    def at(self, forecast: int, blocks: Blocks = (), levels: Positions | None = None) -> ObservationVector:
        """The observations that verify one forecast, as the filter takes them.

        ``blocks`` are what has been read already of each series, at each of its times. ``levels`` are
        where the model's levels now are, if it has moved on from the forecasts that were given.
        """
        observed = self.as_reported(forecast, blocks, levels)
        if not self.directions.variables:
            return observed
        return self.directions.departures(observed, forecast, self.schedule.beside[forecast])

    def as_reported(
        self, forecast: int, blocks: Blocks = (), levels: Positions | None = None
    ) -> ObservationVector:
        """The same, with directions as they were given. Those without an error are exact."""
        nothing = np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0, int)
        parts: list[tuple[np.ndarray, ...]] = [nothing]
        for start, series, matches, read in zip(
            self.starts, self.series, self.schedule.matches, blocks or repeat(()), strict=False
        ):
            for time, offset, own in zip(*matches[forecast], read or repeat(()), strict=False):
                points, values, errors = series.at(time, own)
                when = (np.full(len(points), each) for each in (time, offset))
                parts.append((start + points, values, errors, *when, series.marks_at(time, points)))
        rows, values, errors, times, offsets, marks = map(np.concatenate, zip(*parts, strict=True))
        covariance = None if self.covariance is None else self.covariance[np.ix_(rows, rows)]
        if covariance is not None and len(np.unique(rows)) < len(rows):
            # The matrix is over points, and says nothing of one time's errors with another's.
            covariance = covariance * (offsets[:, None] == offsets)
        noise = np.fmax(errors, 0) ** 2 if covariance is None else covariance.diagonal()
        is_whole = len(rows) == len(self.element) and len(self.series) == 1 and len(parts) == 2
        operator, element = self.operator if is_whole else self.operator[rows], self.element[rows]
        if any(series.profiles for series in self.series):
            operator, element = self._on_levels(rows, forecast, levels)
        status = np.where((element < 0) & (self.function is None), Status.outside, marks)
        status = np.where(np.isnan(values) & (marks != Status.flagged), Status.missing.value, status)
        if self._duplicates is not None:
            usable = np.flatnonzero(status == Status.used)
            is_repeated = self._duplicates.among(rows[usable], offsets[usable], values[usable])
            status[usable[is_repeated]] = Status.duplicate
        observed = ObservationVector(
            values,
            noise,
            status,
            operator,
            element,
            self.points[rows],
            rows,
            covariance,
            self.function,
            times,
            offsets,
            self.schedule.weights(forecast, offsets),
        )
        if any(series.periods for series in self.series):
            observed = self._over_periods(observed, forecast)
        return observed if self._boxes is None else averaged(observed, self._boxes[rows], self.space.shape[1])

    def _by_series(self, rows: Integers) -> Iterator[tuple[ObservedVariable, Integers, Integers]]:
        """Each series, its positions among some ``rows``, and its own numbers of those points."""
        for series, (start, stop) in zip(self.series, pairwise(self.starts), strict=True):
            own = np.flatnonzero((start <= rows) & (rows < stop))
            yield series, own, rows[own] - start

    def _on_levels(
        self, rows: Integers, forecast: int, levels: Positions | None
    ) -> tuple[sparse.csr_array, Integers]:
        """H, and each report's element. That stays in its column, so that it stays in its tile."""
        parts = [
            self._operator_of(each, points, forecast, levels) for each, _, points in self._by_series(rows)
        ]
        operator = sparse.csr_array(sparse.vstack(parts, format="csr"))
        heaviest, layers = heaviest_columns(operator), self.space.shape[1]
        return operator, np.where(heaviest < 0, -1, self.element[rows] // layers * layers + heaviest % layers)

    def _over_periods(self, observed: ObservationVector, forecast: int) -> ObservationVector:
        assert observed.times is not None
        assert observed.offsets is not None
        beside, seconds = self.schedule.beside[forecast], self.schedule.seconds
        weights = (
            np.zeros((len(observed), len(beside))) if observed.time_weights is None else observed.time_weights
        )
        multiples = np.ones(len(observed))
        for series, own, points in self._by_series(observed.rows):
            if series.periods is not None and len(own):
                spans = series.periods.spans[observed.times[own] if series.row_time is None else points]
                periods = seconds[forecast] + observed.offsets[own, None] + spans
                found, multiples[own] = series.periods.weights(np.append(beside, forecast), seconds, periods)
                weights[own] = found[:, :-1]
        return as_means(observed, weights, multiples)

    def point_name(self, row: int) -> str:
        number = int(self.starts.searchsorted(row, side="right")) - 1
        return self.series[number].point_name(row - self.starts[number])

    def unmatched(self) -> list[Integers]:
        """For each series, its times that belong to no forecast."""
        return [self.schedule.unmatched(number, series) for number, series in enumerate(self.series)]

    def mention_window(self) -> None:
        """Log the reports among the forecasts' times that are left out for want of a window.

        A series that has a value at every forecast's time is merely more frequent than they are.
        """
        if self.valid is None or self.window is not None:
            return
        valid, left = files.as_seconds(self.valid), 0
        for series, matches, times in zip(self.series, self.schedule.matches, self.unmatched(), strict=True):
            if series.times is not None and (
                series.row_time is not None or not all(len(match.times) for match in matches)
            ):
                seconds = files.as_seconds(series.times[times]) if len(times) else np.zeros(0)
                left += series.count(times[(np.nanmin(valid) < seconds) & (seconds < np.nanmax(valid))])
        if left:
            logging.getLogger("xmmda").warning(
                "%d report(s) between the forecasts' times are not used; window= takes in those near one",
                left,
            )

    def warn_if_far_from(self, forecasts: Forecasts) -> None:
        """Warn of observations so far from every model that their units are probably wrong.

        The first forecast that has any is looked at, unless that would take reading much from Dask.
        """
        arrays = forecasts.arrays
        alike = [m for m, labels in enumerate(forecasts.model_labels) if labels.space is self.space]
        if self.function is not None or (forecasts.is_lazy and max(a.nbytes for a in arrays) > CHECKED_BYTES):
            return
        for series, matches in zip(self.series, self.schedule.matches, strict=True):
            first = next((i for i, match in enumerate(matches) if len(match.times)), None)
            if series.lazy_arrays or first is None or full_turn(series.name, series.template.variable):
                continue
            if series.periods is not None and series.periods.is_total:
                continue
            points, values, _ = series.at(matches[first].times[0])
            sample = np.flatnonzero(np.isfinite(values) & (np.diff(series.operator.indptr)[points] > 0))
            sample = sample[:: sample.size // _SAMPLE + 1]
            if sample.size:
                operator = self._operator_of(series, points[sample], first, None)
                elements = np.divmod(used := np.unique(operator.indices), self.space.shape[1])
                members = [np.asarray(arrays[m][forecasts.position(first)])[elements] for m in alike]
                warn_of_distant(series.name, values[sample], [operator[:, used] @ each for each in members])

    def distance_holding(self, count: int) -> float:
        """As of the one time that has every series."""
        return np.inf if self.most <= count else self._fullest.distance_holding(count, self.space.geometry)

    def like_those_at(self, forecast: int) -> ObservationVector:
        """Its own observations; or if those lie on Dask, those of one time that has every series."""
        return self._fullest if any(each.lazy_arrays for each in self.series) else self.at(forecast)

    @cached_property
    def _fullest(self) -> ObservationVector:
        present = [[len(match.times) > 0 for match in matches] for matches in self.schedule.matches]
        return self.at(int(np.argmax(np.sum(present, axis=0))))

    def read_with(self, core: slice) -> Integers:
        """The places that H reads for the observations in a band of places."""
        layers = self.space.shape[1]
        is_own = (self.element >= core.start * layers) & (self.element < core.stop * layers)
        if self._boxes is not None:
            is_own |= np.isin(self._boxes, self._boxes[is_own]) & (self._boxes >= 0)
        return np.asarray(self.operator[is_own].indices // layers)

    def _superob_boxes(self, size: float) -> Integers:
        """A number for each point's set and box. Directions have no plain mean, and get -1."""
        lengths = np.diff(self.starts)
        series = np.arange(len(lengths)).repeat(lengths)
        is_angle = np.array([bool(full_turn(s.name, s.template.variable)) for s in self.series], bool)
        self.footprint += size * np.sqrt(self.points.shape[1])
        return np.where(is_angle[series], -1, numbered(series, boxes(self.points, self.space.geometry, size)))

    def _operator_of(
        self, series: ObservedVariable, points: Integers, forecast: int, levels: Positions | None
    ) -> sparse.csr_array:
        if series.profiles is None:
            return series.operator[points]
        if levels is None:
            # A run with live models has more times than its initial ensemble.
            position = np.unravel_index(forecast, self._shape) if forecast < prod(self._shape) else ()
            levels = self.space.levels.at(dict(zip(self._index, map(int, position), strict=False)))
        return series.profiles.matrix(levels, points)

    @cached_property
    def _duplicates(self) -> Duplicates | None:
        if self.function is not None or self.covariance is not None:
            return None
        return Duplicates.possible_in(self.series, self.starts, self.operator, self.element >= 0)


def _check_error_names(error: ObsError, datasets: Sequence[xr.Dataset], labels: Labels) -> None:
    known = {*labels.variables, *(name for dataset in datasets for name in files.observed_variables(dataset))}
    if isinstance(error, Mapping) and (unknown := set(error) - known):
        raise OptionError(
            f"obs_error names {listed(unknown)}, but the variables are {listed(sorted(map(str, known)))}"
        )
