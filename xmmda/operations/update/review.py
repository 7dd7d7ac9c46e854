"""What was learned since the oldest snapshot, set against what the files hold now."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmmda.files.time.calendars import DAY, show_seconds
from xmmda.inputs.moment import Moment
from xmmda.operations.update.contents import total
from xmmda.operations.update.history import Digests, Entry, History, Key, Record, key_of, ledger_of
from xmmda.operations.update.stock import Lesson, Stock


class Change(NamedTuple):
    """A reason to take a stage again. It ``is_pressing`` if it is new, and nothing else would take it up."""

    stage: float
    cause: str
    is_pressing: bool


class Review:
    """Snapshots are kept for ``keep`` seconds before the newest start. ``forget`` are dates.

    ``lessons`` are those that are still to be learned, and those that could be learned again.
    """

    def __init__(self, stock: Stock, history: History, keep: float, forget: Collection[str]) -> None:
        self.stock = stock
        self.history = history
        self.forget = set(forget)
        self.forgotten = history.forgotten | self.forget
        self.ledger = ledger_of(history.stored)
        self.starts = sorted({min(run.start, stock.now) for run in stock.runs})
        self.first_day = self.day(stock.now - keep) if keep else np.inf
        if keep and stock.calendar is None:
            self.first_day = self.starts[-1 - min(int(keep / DAY), len(self.starts) - 1)]
        self.record = self.record_before(np.inf)
        lessons = stock.lessons(lambda moments: not self.is_learned(moments) or bool(self.entry(moments)))
        self.lessons = [lesson for lesson in lessons if self.date(lesson.time) not in self.forgotten]
        self._by_key = {key_of(moment): lesson for lesson in self.lessons for moment in lesson.moments}

    def changes(self) -> dict[float, list[Change]]:
        """By the day whose snapshot comes before them, in order."""
        days = sorted(self.record.snapshots)
        found: dict[float, list[Change]] = {}
        for change in sorted([*self._forgotten(), *self._changed()]):
            day = self.day(change.stage)
            if days and self.first_day <= day <= days[-1]:
                found.setdefault(days[bisect_left(days, day)], []).append(change)
        return found

    def gone(self, day: float) -> list[str]:
        """The files that were learned from since a day began, and that going back to it would unlearn."""
        return [
            path
            for key, entry in self.record.entries.items()
            if self.day(entry.stage) >= day
            and Moment(key[0], issued=key[1] if np.isfinite(key[1]) else np.nan) in self.ledger
            and self.date(key[0]) not in self.forgotten
            and not self._is_let_go(key)
            for path in self._lacking(key, entry)
        ]

    def record_before(self, day: float) -> Record:
        """As it was when a day began, less what is no longer kept."""
        whole = self.history.record
        snapshots = {each: name for each, name in whole.snapshots.items() if self.first_day <= each <= day}
        entries = {k: e for k, e in whole.entries.items() if self.first_day <= self.day(e.stage) < day}
        return Record(snapshots, entries, whole.until)

    def digests(self, lesson: Lesson) -> Digests:
        digests: Digests = {}
        for file, digest in self.stock.digests(lesson):
            digests.setdefault(file.name, {})[str(file.path)] = digest
        return digests

    def entry(self, moments: Sequence[Moment]) -> Entry | None:
        return next(filter(None, (self.record.entries.get(key_of(moment)) for moment in moments)), None)

    def is_learned(self, moments: Sequence[Moment]) -> bool:
        return any(moment in self.ledger for moment in moments)

    def day(self, seconds: float) -> float:
        """When it begins. Where times are plain numbers, each start counts as a day."""
        return seconds // DAY * DAY if self.stock.calendar else seconds

    def date(self, seconds: float) -> str:
        if self.stock.calendar is None:
            return f"{seconds:.10g}"
        return show_seconds(seconds, self.stock.calendar).split()[0]

    def _forgotten(self) -> Iterator[Change]:
        for key, entry in self.record.entries.items():
            if (date := self.date(key[0])) in self.forgotten:
                yield Change(entry.stage, f"{date} is forgotten", date in self.forget)
            elif self._is_let_go(key):
                yield from (Change(entry.stage, f"{p} is forgotten", True) for p in self._lacking(key, entry))

    def _changed(self) -> Iterator[Change]:
        fresh = {str(file.path) for file in self.stock.arrivals if file.is_fresh}
        for lesson in self.lessons:
            if entry := self.entry(lesson.moments):
                for name, now in self.digests(lesson).items():
                    then = entry.digests.get(name, {})
                    for path in _differing(now, then):
                        cause = "has changed" if path in then or len(now) <= len(then) else "came late"
                        yield Change(entry.stage, f"{path} {cause}", path in fresh)
            elif lesson.due <= self.record.until:
                paths = [path for own in self.digests(lesson).values() for path in own]
                causes = [f"{path} came late" for path in paths if path in fresh]
                # If there is no way back it is learned all the same, only out of turn.
                for cause in causes or [f"{self.date(lesson.time)} is still to be learned"]:
                    yield Change(self.starts[bisect_left(self.starts, lesson.due)], cause, False)

    def _lacking(self, key: Key, entry: Entry) -> list[str]:
        """A file that was moved, merged with others, or replaced under another name, is not gone."""
        if key not in self._by_key:
            paths = [path for own in entry.digests.values() for path in own]
            present = {str(file.path) for file in self.stock.arrivals if key[0] in file.by_time}
            return [path for path in paths if path not in present] or paths
        digests = self.digests(self._by_key[key])
        return [
            path
            for name, then in entry.digests.items()
            if len(now := digests.get(name, {})) < len(then)
            for path in _differing(then, now)
            if path not in now
        ]

    def _is_let_go(self, key: Key) -> bool:
        """Forgetting a date also unlearns the deleted files of the runs that started on it."""
        return bool(self.forget and np.isfinite(key[1]) and self.date(key[1]) in self.forget)


def _differing(ours: dict[str, int], theirs: dict[str, int]) -> list[str]:
    """Our files whose values they lack, however those are spread over files."""
    if total(ours.values()) == total(theirs.values()):
        return []
    return [path for path, digest in ours.items() if digest not in theirs.values()]
