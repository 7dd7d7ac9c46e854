"""Learn from all that the newest run may know, and combine that run."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from xmmda import files
from xmmda.disk.atomic import remove_leftovers, require_writable
from xmmda.disk.writers import sole_writer
from xmmda.exceptions import FileError, InputError, OptionError
from xmmda.files.output.table import is_table
from xmmda.files.output.writing import check_output, is_numbered_like, numbered_like
from xmmda.files.time.calendars import DAY
from xmmda.inputs.moment import Moment
from xmmda.operations.combine import combine
from xmmda.operations.update import notices
from xmmda.operations.update.arrivals import Index
from xmmda.operations.update.feeds import Feeds
from xmmda.operations.update.history import History, ledger_of
from xmmda.operations.update.replay import up_to_date
from xmmda.operations.update.review import Review
from xmmda.operations.update.stock import Listing, Stock
from xmmda.options import Duration, Options, duration_seconds

_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])")

logger = logging.getLogger("xmmda")


def update(
    options: Options,
    feeds: Feeds,
    errors: Path,
    output: Path,
    *,
    today: str | None = None,
    keep: Duration = "14d",
    forget: Collection[str] = (),
    per_member: bool = False,
) -> None:
    """Bring the ``errors`` up to date, and write the combination of the newest run to ``output``.

    ``today`` is a pattern, whose files limit what counts as newest. Files that change or come late are
    taken up for as long as ``keep`` says, and so are the dates to ``forget``.
    """
    errors = errors.expanduser()
    output = output.expanduser()
    seconds = _seconds(keep)
    for date in forget:
        if not _DATE.fullmatch(date):
            raise OptionError(f"forget cannot be {date!r}; give a date such as 2024-03-05")
    _check_paths(errors, output, per_member=per_member)
    # What has arrived is looked at only once the lock is held, so a run that waited is up to date.
    with sole_writer(errors, wait=True):
        listing = Listing.of(feeds)
        read = [*listing.paths, *feeds.also_read]
        check_output(output, [*read, errors], per_member=per_member)
        check_output(errors, read)
        cache = errors.with_name(f".{errors.name}.index")
        for each in cache, output:
            remove_leftovers(each.resolve())

        history = History(errors)
        before = ledger_of(history.stored)
        index = Index(cache, feeds.settings, np.fmax(before.latest - seconds - DAY, -np.inf))
        stock = Stock(options, feeds, listing, index, today)
        newest = stock.runs[-1]
        if before.latest > newest.start or any(newest.moments(time)[0] in before for time in newest.valid):
            raise InputError(
                f"{errors}: has learned from after the start of the forecast for {newest.shown}, which "
                "would see its own observations; use xmmda backtest"
            )
        review = Review(stock, history, seconds, forget)
        notices.missing_reports(review)
        learned, record = up_to_date(review)
        notices.out_of_reach(review, ledger_of(learned), record)
        history.commit(learned, record, forget)
        # Only now, so that a run that is killed before this finds the same files changed.
        index.save()

        job = stock.job(newest, learned)
        files.write(combine(job, learned), output, per_member=per_member)
    count = sum(Moment(time, issued=start) not in before for time, start in ledger_of(learned).entries)
    names = ", ".join(job.plan.names)
    logger.info("learned from %d forecast(s); combined %s for %s", count, names, newest.shown)


def _seconds(keep: Duration) -> float:
    # pandas is dropping the small d for days.
    text = re.sub(r"(?<=[\d ])d\b", "D", keep) if isinstance(keep, str) else keep
    seconds = 0.0 if text == "0" else duration_seconds(text)
    if not 0 <= seconds < np.inf:
        raise OptionError(f"keep cannot be {keep!r}; give a duration such as 14d, or 0")
    return seconds


def _check_paths(errors: Path, output: Path, *, per_member: bool) -> None:
    if errors.resolve() == output.resolve():
        raise OptionError(f"{output}: is both --errors and the output; choose another path")
    if is_table(errors):
        raise OptionError(f"{errors}: what is learned is not a table; give a name that ends in .nc")
    if _would_replace(output, errors, per_member=per_member):
        raise FileError(f"{output}: writing it would destroy the errors {errors}; choose another path")
    require_writable(errors)


def _would_replace(output: Path, errors: Path, *, per_member: bool) -> bool:
    """By name, since the first run has yet to make the errors."""
    places = errors.resolve(), *errors.resolve().parents
    if not per_member:
        return output.resolve() in places
    folder = output.parent.resolve()
    is_member = any(place.parent == folder and is_numbered_like(place.name, output) for place in places)
    return is_member or any(member.resolve() in places for member in numbered_like(output))
