"""What the job tells its operator of files that are missing, late or changed."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.files.time.calendars import show_seconds
from xmmda.operations.update.history import Record
from xmmda.operations.update.review import Change, Review
from xmmda.state.ledger import Ledger

_NAMED = 4

logger = logging.getLogger("xmmda")


def some(items: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(items))
    return ", ".join(distinct[:_NAMED]) + f" and {len(distinct) - _NAMED} more" * (len(distinct) > _NAMED)


def going_back(review: Review, day: float, changes: Iterable[Change]) -> None:
    logger.info("%s; learning again from %s on", some(each.cause for each in changes), review.date(day))


def no_way_back(review: Review, day: float, changes: Iterable[Change], obstacle: Exception) -> None:
    if causes := some(each.cause for each in changes if each.is_pressing):
        problem = f"{causes}, but {review.date(day)} cannot be learned again: {obstacle}"
        _warn(f"{problem}. Put that right; or, {_afresh(review)}")


def missing_reports(review: Review) -> None:
    """If there are none for any time that has passed since the start before the newest."""
    stock = review.stock
    since = max((start for start in review.starts if start < stock.now), default=np.inf)
    if review.ledger.latest + stock.reach > since or any(lesson.due > since for lesson in review.lessons):
        return
    passed = {
        time for run in stock.runs[:-1] for time in run.valid if since < time + stock.reach <= stock.now
    }
    if times := [time for time in passed if review.date(time) not in review.forgotten]:
        logger.info("no observations yet for %s", show_seconds(times, stock.calendar))


def out_of_reach(review: Review, ledger: Ledger, record: Record) -> None:
    """What no replay takes up: changes from before the oldest snapshot, and to days that are forgotten."""
    settled = np.intersect1d(ledger.entries[:, 0], review.ledger.entries[:, 0])
    settled = np.setdiff1d(settled, [time for time, _ in record.entries])

    def is_settled(time: float) -> bool:
        return bool(time <= ledger.unlisted_until or (abs(settled - time) <= review.stock.reach).any())

    causes = []
    for file in review.stock.arrivals:
        corrected = [file.contents.valid[row] for row in file.corrected]
        if any(map(is_settled, corrected)):
            causes.append(f"{file.path} has changed")
        elif file.is_new and len(settled) and all(map(is_settled, file.by_time)):
            causes.append(f"{file.path} is new")
        times = file.by_time if file.is_new else corrected
        if review.history.forgotten and (dates := review.history.forgotten & set(map(review.date, times))):
            _warn(
                f"{file.path} is not learned from for {some(sorted(dates))}, which is forgotten; to undo "
                f"that, take the date out of {review.history.forgotten_path}"
            )
    if review.forget:
        left = set(map(review.date, settled))
        learned = set(map(review.date, np.unique(review.ledger.entries[:, 0])))
        unlisted = review.date(ledger.unlisted_until) if np.isfinite(ledger.unlisted_until) else ""
        for date in sorted(review.forget):
            if date in left or date <= unlisted:
                causes.append(f"{date} is to be forgotten")
            elif date not in learned | review.history.forgotten:
                logger.info("%s is forgotten; nothing had been learned from it", date)
    if causes:
        _warn(
            f"{some(causes)}, but no snapshot goes back so far, and what was learned stays; {_afresh(review)}"
        )


def _afresh(review: Review) -> str:
    return (
        f"to learn anew from the files that are there, move {review.history.path} away and run xmmda update "
        "again, or use xmmda fit"
    )


def _warn(message: str) -> None:
    warnings.warn(message, XmmdaWarning, stacklevel=2)
