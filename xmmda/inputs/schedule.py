"""The times of the observations, shared out among the forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.exceptions import InputError
from xmmda.files.time.calendars import as_seconds
from xmmda.files.time.matching import no_time_in_common
from xmmda.files.time.windows import Match, Window, neighbours, offsets_from, reports_of, runs
from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Schedule:
    """``matches`` are by series, then by forecast. ``seconds`` are the forecasts' times.

    ``beside`` (forecast, k) are the other forecasts that the reports of each need, or -1: the one before,
    the one after, and then the rest of the periods that reports are over.
    """

    matches: list[list[Match]]
    beside: Integers
    seconds: Floats

    @classmethod
    def of(
        cls,
        series: Sequence[ObservedVariable],
        valid: np.ndarray | None,
        shape: tuple[int, ...],
        window: Window | None,
        rivals: np.ndarray | None = None,
    ) -> Schedule:
        """``valid`` is flat over ``shape``. For ``rivals``, see ``reports_of``."""
        count = int(np.prod(shape))
        matches = [_matches(each, valid, count, window, rivals) for each in series]
        if valid is None:
            return cls(matches, np.full((count, 2), -1), np.zeros(count))
        seconds = as_seconds(valid)
        beside = np.full((count, 2), -1)
        if window is not None:
            beside = np.where(_extremes(matches, count) != 0, neighbours(seconds.reshape(shape)), -1)
        needed: list[set[int]] = [set() for _ in range(count)]
        for number, each in enumerate(series):
            if each.periods is not None and each.times is not None:
                reported = offsets_from(valid[:1], each.times) + seconds[0]
                matches[number] = _over_periods(each, reported, seconds, runs(seconds.reshape(shape)), needed)
        if not any(len(match.times) for own in matches for match in own):
            assert series[-1].times is not None
            raise no_time_in_common(valid, series[-1].times, has_window=window is not None)
        return cls(matches, _widened(beside, needed), seconds)

    @classmethod
    def up_to(
        cls, series: Sequence[ObservedVariable], valid: np.ndarray, earliest: float, latest: float
    ) -> Schedule:
        """The last forecast takes all reports after ``earliest`` and up to ``latest``, from its own time.

        A report over a period counts when that ends.
        """
        nothing, matches, needs_others = Match(np.zeros(0, int), np.zeros(0)), [], False
        for each in series:
            if each.times is None:
                (own,) = _matches(each, valid[-1:], 1, None, None)
            else:
                offsets = offsets_from(valid[-1:], each.times)
                ends = offsets if each.periods is None else offsets + each.periods.hulls[:, 1]
                times = np.flatnonzero((earliest < ends) & (ends <= latest))
                own = Match(times, offsets[times])
            needs_others |= bool((own.offsets < 0).any()) or each.periods is not None
            matches.append([nothing] * (len(valid) - 1) + [own])
        last = len(valid) - 1
        beside = np.full((len(valid), 2), -1)
        beside[last, 0] = last - 1 if needs_others else -1
        needed = [*[set()] * last, set(range(last * needs_others))]
        return cls(matches, _widened(beside, needed), as_seconds(valid))

    @property
    def latest(self) -> Floats:
        """How long after each forecast's time its last report is made, or zero."""
        return _extremes(self.matches, len(self.seconds))[:, 1]

    def weights(self, forecast: int, offsets: Floats) -> Floats | None:
        """Those of the forecasts beside one, in linear interpolation to some times: (report, k)."""
        beside = self.beside[forecast]
        if (beside < 0).all():
            return None
        gaps = np.where(beside < 0, 0, self.seconds[beside] - self.seconds[forecast])
        nodes = np.unique(np.append(gaps, 0))
        return np.column_stack([np.interp(offsets, nodes, (nodes == gap) & (gap != 0)) for gap in gaps])

    def unmatched(self, number: int, series: ObservedVariable) -> Integers:
        """The times of a series that belong to no forecast."""
        taken = np.concatenate([match.times for match in self.matches[number]])
        return np.setdiff1d(np.arange(0 if series.times is None else len(series.times)), taken)


def _matches(
    series: ObservedVariable,
    valid: np.ndarray | None,
    count: int,
    window: Window | None,
    rivals: np.ndarray | None,
) -> list[Match]:
    if valid is not None and series.times is not None:
        return reports_of(valid, series.times, window, rivals)
    own = len(series.values) if series.times is None else len(series.times)
    if own != count:
        lacking = "forecasts" if valid is None else "observations"
        raise InputError(
            f"there are {count} forecast(s) and {own} time(s) of observations, and the {lacking} "
            "have no 'time' coordinate to match them by; add one, or select one time"
        )
    return [Match(np.array([k]), np.zeros(1)) for k in range(count)]


def _over_periods(
    series: ObservedVariable, reported: Floats, seconds: Floats, lines: Integers, needed: list[set[int]]
) -> list[Match]:
    """In each run, a report goes to the forecast in its period that is nearest to its stamp.

    The others in that period are added to those that this forecast has ``needed``.
    """
    assert series.periods is not None
    taken: list[list[int]] = [[] for _ in seconds]
    hulls = reported[:, None] + series.periods.hulls
    for line in (own[np.isfinite(seconds[own])] for own in lines):
        meets = (hulls[:, 1] >= seconds[line].min(initial=np.inf)) & (
            hulls[:, 0] <= seconds[line].max(initial=-np.inf)
        )
        for time in np.flatnonzero(meets).tolist():
            if len(within := line[series.periods.shares(line, seconds, *hulls[time]) > 0]):
                owner = within[np.abs(seconds[within] - reported[time]).argmin()]
                taken[owner].append(time)
                needed[owner].update(within.tolist())
    return [Match(np.array(own, int), reported[own] - now) for own, now in zip(taken, seconds, strict=True)]


def _widened(beside: Integers, needed: Sequence[set[int]]) -> Integers:
    if not any(needed):
        return beside
    further = [sorted(own - {i, *beside[i].tolist()}) for i, own in enumerate(needed)]
    width = max(map(len, further))
    return np.hstack([beside, np.array([own + [-1] * (width - len(own)) for own in further], int)])


def _extremes(matches: Sequence[Sequence[Match]], count: int) -> Floats:
    """The least and the greatest offset of each forecast, zero among them."""
    offsets = (np.concatenate([[0], *(own[i].offsets for own in matches)]) for i in range(count))
    return np.array([(each.min(), each.max()) for each in offsets])
