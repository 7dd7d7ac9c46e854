"""Learn in the order in which a job would have, had every file come on time and been right.

A lesson belongs to the stage of the first start at which it is due. Faded sums cannot be subtracted, so when
a lesson's files change or come late, all stages from its day on are taken again, from that day's snapshot.
"""

from __future__ import annotations

import warnings
from bisect import bisect_left
from itertools import groupby

import numpy as np
import xarray as xr

from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.operations.update import notices
from xmmda.operations.update.history import Entry, Record, as_stored, key_of, ledger_of
from xmmda.operations.update.review import Review
from xmmda.operations.update.stock import Lesson
from xmmda.state.ledger import Ledger


def up_to_date(review: Review) -> tuple[xr.Dataset | None, Record]:
    """Going on from the earliest day that has changed and can be taken again, or else from the errors."""
    changes = review.changes()
    for day, own in changes.items():
        try:
            if gone := review.gone(day):
                raise FileError(f"that needs {notices.some(gone)}, which cannot be found")
            errors = review.history.restored(review.record.snapshots[day])
            notices.going_back(review, day, [each for d in changes if d >= day for each in changes[d]])
            return _learned(review, errors, day)
        except (FileError, InputError) as error:
            notices.no_way_back(review, day, own, error)
    return _learned(review, review.history.stored, None)


def _learned(
    review: Review, errors: xr.Dataset | None, day: float | None
) -> tuple[xr.Dataset | None, Record]:
    """Take the lessons that some errors lack. A replay from a ``day`` fails if it would lose one."""
    record = review.record_before(np.inf if day is None else day)
    record.until = max(record.until, review.stock.now)
    for stage, lessons in _stages(review, ledger_of(errors), day).items():
        is_kept = review.day(stage) >= review.first_day
        if is_kept and review.day(stage) not in record.snapshots:
            record.snapshots[review.day(stage)] = review.history.snapshot(errors, review.date(stage))
        for _, own in groupby(lessons, lambda lesson: lesson.run):
            errors = _after(review, list(own), errors, is_replay=day is not None)
        ledger = ledger_of(errors)
        # One that taught nothing is recorded too, or it would seem to come late every day.
        for lesson in lessons if is_kept else ():
            if not review.entry(lesson.moments) or day is not None or lesson.moments[0] in ledger:
                record.entries[key_of(lesson.moments[0])] = Entry(stage, review.digests(lesson))
    return errors, record


def _stages(review: Review, ledger: Ledger, day: float | None) -> dict[float, list[Lesson]]:
    """All that is older than the snapshots is one stage, which opens each run only once."""
    record = review.record
    floor = np.fmax(ledger.latest, record.until if day is None else day)
    known = {*review.starts, *(entry.stage for entry in record.entries.values())}
    starts = sorted({start for start in known if start >= floor} | {max(review.stock.now, record.until)})
    old = sum(review.day(start) < review.first_day for start in starts)
    starts = starts[max(old - 1, 0) :]
    stages: dict[float, list[Lesson]] = {start: [] for start in starts}
    for lesson in review.lessons:
        if not any(moment in ledger for moment in lesson.moments):
            entry = review.entry(lesson.moments)
            stages[starts[bisect_left(starts, entry.stage if entry else lesson.due)]].append(lesson)
    return stages


def _after(
    review: Review, lessons: list[Lesson], errors: xr.Dataset | None, *, is_replay: bool
) -> xr.Dataset | None:
    try:
        after = review.stock.learned(lessons, errors)
    except (FileError, InputError) as error:
        if is_replay and any(review.is_learned(lesson.moments) for lesson in lessons):
            raise
        message = f"the forecast for {lessons[0].run.shown} is not learned from for now: {error}"
        warnings.warn(message, XmmdaWarning, stacklevel=1)
        return errors
    return as_stored(after) if len(ledger_of(after).entries) > len(ledger_of(errors).entries) else errors
