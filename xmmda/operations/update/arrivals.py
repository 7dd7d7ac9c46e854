"""The files that have arrived, and which of them have changed since the last run.

An index on disk spares opening a year of files every day. It may be deleted.
"""

from __future__ import annotations

import json
import re
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files.sources import expand
from xmmda.operations.update.contents import Contents
from xmmda.operations.update.unfinished import is_cut_table

_DATE = re.compile(r"(?<!\d)[12]\d{3}-?[01]\d-?[0-3]\d([T_-]?\d\d(:?\d\d){0,2}Z?)?(?!\d)", re.IGNORECASE)
# A table that has been left alone for so long is taken as it is.
_SETTLED_SECONDS = 3600


@dataclass(frozen=True, eq=False)
class Arrival:
    """A file of the pattern numbered ``feed``. ``name`` is its model's, or its set's.

    It ``is_fresh`` if the last run did not see it as it is, and ``is_new`` if all of it has come since.
    ``corrected`` are the rows of its contents that had other values then.
    """

    name: str
    feed: int
    path: Path
    contents: Contents
    modified: int
    is_fresh: bool = False
    is_new: bool = False
    corrected: tuple[int, ...] = ()

    @cached_property
    def by_time(self) -> dict[float, list[tuple[float, int]]]:
        """The starts and digests at each valid time, in order of time."""
        found: dict[float, list[tuple[float, int]]] = {}
        for valid, start, digest in zip(*self.contents[:3], strict=True):
            found.setdefault(valid, []).append((start, digest))
        return found

    def stamped(self, lag: float | None) -> Arrival:
        return replace(self, contents=self.contents.stamped(lag))


class _Seen(NamedTuple):
    stamp: list[int]
    contents: Contents


class Index:
    """``settings`` are whatever bears on how files are read. Large files are digested from ``since`` on."""

    def __init__(self, path: Path, settings: str, since: float) -> None:
        self._path = path
        self._settings = f"{settings} {Contents._fields} {path.absolute()}"
        self._since = since
        self._before: dict[str, _Seen] = {}
        self._now: dict[str, _Seen] = {}
        # An index with other settings, or without digests, still tells a file's size, date and times.
        self._outdated: dict[str, tuple[list[int], list[float]]] = {}
        self._saved = np.inf
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads(path.read_text("utf-8"))
            for key, (stamp, contents) in stored["files"].items():
                if stored["settings"] == self._settings:
                    self._before[key] = _Seen(stamp, Contents(*contents))
                else:
                    self._outdated[key] = stamp[:2], contents[0]
            self._saved = path.stat().st_mtime_ns if self._before else np.inf

    def look_at(
        self, name: str, feed: int, path: Path, read: Callable[[], Iterable[xr.Dataset]]
    ) -> Arrival | None:
        """None, and a warning, for a file that cannot be used: it may still be on its way."""
        key = f"{name} {path.absolute()}"
        if before := self._before.get(key):
            self._now[key] = before
        try:
            stamp = _stamp(path)
            if before and stamp == before.stamp:
                return Arrival(name, feed, path, before.contents, stamp[1])
            if time.time() - stamp[1] / 1e9 < _SETTLED_SECONDS and is_cut_table(path):
                raise FileError("its last line is cut short, so it may still be being written")
            # An archive that grows is not read again from its beginning, but an old day's file is.
            is_old = (
                before and stamp[:2] != before.stamp[:2] and max([0, *before.contents.valid]) < self._since
            )
            contents = Contents.of(read(), -np.inf if is_old else self._since)
        except (OSError, InputError) as error:
            cause = str(error).removeprefix(f"{path}: ")
            warnings.warn(f"{path} is left out for now: {cause}", XmmdaWarning, stacklevel=1)
            return None
        corrected: tuple[int, ...] = ()
        if before:
            contents, corrected = self._compared(contents, before.contents)
        elif former := self._outdated.get(key, self._outdated.get(f"forecast {path.absolute()}")):
            is_rewritten = former[0] != stamp[:2] and former[1] == contents.valid
            corrected = tuple(range(len(contents.valid))) if is_rewritten else ()
        is_new = contents.static != before.contents.static if before else stamp[1] > self._saved
        self._now[key] = _Seen(stamp, contents)
        return Arrival(name, feed, path, contents, stamp[1], True, is_new, corrected)

    def _compared(self, now: Contents, before: Contents) -> tuple[Contents, tuple[int, ...]]:
        """With the digests from before where values were not read, and the rows that have changed."""
        known = dict(zip(before.keys, before.digests, strict=True))
        old = [known.get(key, 0) for key in now.keys]
        rows = zip(now.valid, now.digests, old, strict=True)
        new = [digest if digest or valid >= self._since else former for valid, digest, former in rows]
        return now._replace(digests=new), tuple(
            i for i, former in enumerate(old) if former not in (0, new[i])
        )

    def save(self) -> None:
        with files.atomic_path(self._path) as temporary:
            temporary.write_text(json.dumps({"settings": self._settings, "files": self._now}), "utf-8")


def _stamp(path: Path) -> list[int]:
    """A Zarr store can change while its folder stays the same, and a copy can keep the time of another."""
    statuses = [each.stat() for each in (path, *(path.rglob("*") if path.is_dir() else ()))]
    return [
        sum(status.st_size for status in statuses),
        max(status.st_mtime_ns for status in statuses),
        max(status.st_ctime_ns for status in statuses),
    ]


def arrived(pattern: str) -> list[Path]:
    """What a path or a pattern names so far, which may be nothing."""
    try:
        return [path for path in expand(pattern) if path.exists()]
    except FileError:
        return []


def undated(name: str) -> str:
    return _DATE.sub("", name).strip("_-. ")


def model_name(path: Path) -> str:
    """The file's name without its date, or else that of the nearest folder that is more than a date."""
    return next(filter(None, map(undated, (path.stem, *reversed(path.absolute().parent.parts)))))
