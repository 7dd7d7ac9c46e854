"""Which reports belong to each forecast, and where they lie between it and the forecasts beside it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xmmda.exceptions import OptionError
from xmmda.files.time.calendars import as_seconds, as_times, calendar_of, in_calendar_of, take_apart
from xmmda.files.time.matching import find_times, rounding
from xmmda.kernels.arrays import Floats, Integers
from xmmda.options import Duration, duration_seconds

SLACK_SECONDS = 1e-3


class Match(NamedTuple):
    """One forecast's reports: the indices of their times, and how long after the forecast's those are."""

    times: Integers
    offsets: Floats


class Window(NamedTuple):
    """A report goes to the nearest time at most ``reach`` away, and to the earlier of two as near.

    One that is ``trailing`` goes to the next time instead, and ``reach`` holds only beyond the ends.
    """

    reach: float
    trailing: bool = False

    @classmethod
    def of(cls, window: Duration | None, times: NDArray[Any]) -> Window | None:
        """The option, in seconds or in the units of numeric ``times``."""
        if window is None:
            return None
        is_number = isinstance(window, int | float | np.integer | np.floating) and not isinstance(
            window, np.timedelta64
        )
        if window and is_number != (times.dtype.kind in "fiu"):
            wanted = "a duration such as '30min'" if is_number else "a number, since the times are numbers"
            raise OptionError(f"window cannot be {window!r}; give {wanted}")
        return cls(duration_seconds(window))

    @classmethod
    def between(cls, times: NDArray[Any]) -> Window:
        """Each time takes the reports since the one before. The ends reach half an interval further."""
        steps = np.diff(as_seconds(times))
        return cls(float(steps[0]) / 2 if len(steps) else np.inf, trailing=True)

    def covering(self, times: NDArray[Any]) -> NDArray[Any]:
        """The first of some increasing times, and each that is out of reach of the one chosen before it."""
        seconds, chosen = as_seconds(times), [0]
        beyond = np.searchsorted(seconds, seconds + self.reach + _slack(times, times), side="right")
        while beyond[chosen[-1]] < len(times):
            chosen.append(beyond[chosen[-1]])
        return times[chosen]


def reports_of(
    valid: NDArray[Any],
    observed: NDArray[Any],
    window: Window | None,
    rivals: NDArray[Any] | None = None,
    name: str = "the observations",
) -> list[Match]:
    """For each valid time, its share of the unique ``observed`` times. Equal valid times get the same.

    ``rivals`` are the times of other forecasts, which keep the reports that are nearer to them.
    """
    exact = find_times(valid, observed, ("the forecasts", name))
    on_time = [Match(np.full(int(k >= 0), k), np.zeros(int(k >= 0))) for k in exact]
    seconds, slack = as_seconds(valid), _slack(valid, observed)
    ordered = np.unique(seconds if rivals is None else np.append(seconds, as_seconds(rivals)))
    ordered = ordered[np.isfinite(ordered)]
    if window is None or not len(ordered):
        return on_time
    # Sums such as init + lead give near-copies of one time.
    centres, reported = ordered[np.diff(ordered, prepend=-np.inf) > slack], _seconds_in(observed, valid)
    reported[exact[exact >= 0]] = np.nan
    edges = centres[:-1] if window.trailing else (centres[:-1] + centres[1:]) / 2
    owner = np.searchsorted(edges + slack, reported)
    belongs = np.abs(reported - centres[owner]) <= window.reach + slack
    if window.trailing:
        belongs |= (centres[0] < reported) & (reported < centres[-1])
    kept = np.flatnonzero(belongs)
    kept = kept[np.argsort(owner[kept], kind="stable")]
    shares = np.split(kept, np.searchsorted(owner[kept], np.arange(1, len(centres))))
    matches = []
    for time, own in zip(seconds, on_time, strict=True):
        others = shares[np.searchsorted(centres, time, side="right") - 1] if np.isfinite(time) else kept[:0]
        times, offsets = np.append(own.times, others), np.append(own.offsets, reported[others] - time)
        order = np.argsort(offsets)
        matches.append(Match(times[order], offsets[order]))
    return matches


def offsets_from(time: NDArray[Any], observed: NDArray[Any]) -> Floats:
    """How long after one ``time`` each of some unique times is; 0 for the one that counts as the same."""
    (exact,) = find_times(time, observed, ("the forecasts", "the observations"))
    offsets = _seconds_in(observed, time) - as_seconds(time)
    if exact >= 0:
        offsets[exact] = 0
    return offsets


def runs(seconds: Floats) -> Integers:
    """The flat indices (run, time) of forecasts, along the last dimension on which the valid time varies."""
    varying = [axis for axis in range(seconds.ndim) if (np.abs(np.diff(seconds, axis=axis)) > 0).any()]
    index = np.arange(seconds.size).reshape(seconds.shape)
    if not varying:
        return index.reshape(-1, 1)
    return np.moveaxis(index, varying[-1], -1).reshape(-1, seconds.shape[varying[-1]])


def neighbours(seconds: Floats) -> Integers:
    """For each forecast, the flat indices of those just before and after it in its run, or -1."""
    found = np.full((seconds.size, 2), -1)
    for line in runs(seconds):
        line = line[np.isfinite(seconds.flat[line])]
        _, first, rank = np.unique(seconds.flat[line], return_index=True, return_inverse=True)
        padded = np.concatenate([[-1], line[first], [-1]])
        found[line] = np.stack([padded[rank], padded[rank + 2]], axis=1)
    return found


def increasing_times(given: ArrayLike, like: NDArray[Any]) -> NDArray[Any]:
    """The ``times`` of a cycle. Text is read as dates in the calendar of ``like``."""
    try:
        times = np.atleast_1d(given)
        if times.size and isinstance(times.flat[0], str) and calendar_of(like):
            times = np.array([np.datetime64(str(text), "us") for text in times])
            times = in_calendar_of(times, like)
        times = as_times(times)
        is_valid = times.ndim == 1 and times.size > 0 and times.dtype.kind in "fiumMO"
        if is_valid and np.isfinite(seconds := as_seconds(times)).all() and (np.diff(seconds) > 0).all():
            return times
    except (TypeError, ValueError):
        pass
    raise OptionError("times must be dates or numbers along one axis, each later than the one before")


def _slack(valid: NDArray[Any], observed: NDArray[Any]) -> float:
    """What rounding may add to a difference of times."""
    return rounding(valid, observed) if valid.dtype.kind in "fiu" else SLACK_SECONDS


def _seconds_in(times: NDArray[Any], like: NDArray[Any]) -> Floats:
    """On the clock of another calendar; NaN on a day that it lacks."""
    if calendar_of(times) == calendar_of(like):
        return as_seconds(times).copy()
    moved = in_calendar_of(times, like)
    return np.where(take_apart(moved).day == take_apart(times).day, as_seconds(moved), np.nan)
