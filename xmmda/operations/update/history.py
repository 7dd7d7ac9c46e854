"""Snapshots of the errors, and a record of what was learned after each, in a folder beside them.

Snapshots and records are named by the fingerprint of the errors that they hold or describe. They are written
before the errors are replaced, and the old ones removed after. So wherever a job is killed, the errors find
their own record; and errors that something else has written find none.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.disk.atomic import remove
from xmmda.exceptions import FileError, XmmdaWarning
from xmmda.inputs.moment import Moment
from xmmda.state import dataset
from xmmda.state.ledger import Ledger

_VERSION = 1
_OURS = re.compile(r"(record|before-.*)\.[0-9a-f]{12}\.\w+|\..*\.partial\.\w+")

# For each model, set of observations and set of predictors: the digest of each of its files.
Digests = dict[str, dict[str, int]]
# A valid time, and its start or infinity.
Key = tuple[float, float]


def key_of(moment: Moment) -> Key:
    return moment.time, np.inf if np.isnan(moment.issued) else moment.issued


def ledger_of(errors: xr.Dataset | None) -> Ledger:
    return Ledger() if errors is None else dataset.ledger_of(errors)


class Entry(NamedTuple):
    """The start for which a lesson was taken, and what the files held for it."""

    stage: float
    digests: Digests


@dataclass
class Record:
    """``snapshots`` names the errors as each day began, if there were any. ``until`` is the last stage."""

    snapshots: dict[float, str | None] = field(default_factory=dict)
    entries: dict[Key, Entry] = field(default_factory=dict)
    until: float = -np.inf


class History:
    """Of the errors at ``path``, which are ``stored``. No other writer may be at work."""

    def __init__(self, path: Path) -> None:
        self.path = path
        target = path.resolve()
        self._folder = target.with_name(f".{target.name[:200]}.history")
        self._suffix = ".zarr" if path.suffix == ".zarr" else ".nc"
        self.stored = dataset.checked(files.open_file(path)) if path.exists() else None
        self._fingerprint = fingerprint(self.stored)
        self.record = Record()
        with suppress(OSError, ValueError, KeyError, TypeError):
            self.record = _decoded(self._record_path(self._fingerprint).read_text("utf-8"))
        self.forgotten_path = self._folder / "forgotten.txt"
        self.forgotten: set[str] = set()
        if self.forgotten_path.exists():
            self.forgotten = set(self.forgotten_path.read_text("utf-8-sig", "replace").split())
        if self.stored is None:
            self._set_aside_newest()

    def snapshot(self, errors: xr.Dataset | None, day: str) -> str | None:
        """Keep the errors as a day begins. Days on which nothing is learned share one file."""
        if errors is None:
            return None
        ending = f".{self._fingerprint if errors is self.stored else fingerprint(errors)}{self._suffix}"
        path = next(self._made().glob(f"before-*{ending}"), self._folder / f"before-{day}{ending}")
        if not path.exists():
            if errors is self.stored:
                with files.atomic_path(path) as temporary:
                    (shutil.copytree if self.path.is_dir() else shutil.copyfile)(self.path, temporary)
            else:
                files.write(errors, path)
        return path.name

    def restored(self, name: str | None) -> xr.Dataset | None:
        if name is None:
            return None
        errors = dataset.checked(files.open_file(self._folder / name))
        if fingerprint(errors) not in name:
            raise FileError(f"{self._folder / name}: is damaged")
        return errors

    def commit(self, errors: xr.Dataset | None, record: Record, forgotten: Iterable[str]) -> None:
        if not self.forgotten.issuperset(forgotten):
            self.forgotten.update(forgotten)
            self._write(self.forgotten_path, "".join(f"{date}\n" for date in sorted(self.forgotten)))
        path = self._record_path(self._fingerprint if errors is self.stored else fingerprint(errors))
        if record.snapshots and (errors is not self.stored or record != self.record):
            self._write(path, _encoded(record))
        if errors is None:
            remove(self.path.resolve())
        elif errors is not self.stored:
            files.write(errors, self.path)
        needed = {path.name, *record.snapshots.values()} if record.snapshots else set()
        for each in list(self._folder.glob("*")):
            if each.name not in needed and _OURS.fullmatch(each.name):
                remove(each)

    def _set_aside_newest(self) -> None:
        """The errors may have been deleted by mistake."""
        is_first_run = self._record_path(self._fingerprint).exists() or not any(self._folder.glob("record.*"))
        snapshots = sorted(self._folder.glob("before-*"))
        if snapshots and not is_first_run:
            former = self._folder / f"former{self._suffix}"
            remove(former)
            snapshots[-1].rename(former)
            message = f"{self.path} is missing, so learning starts afresh; its last snapshot is {former}"
            warnings.warn(message, XmmdaWarning, stacklevel=1)

    def _record_path(self, fingerprint: str) -> Path:
        return self._folder / f"record.{fingerprint}.json"

    def _made(self) -> Path:
        self._folder.mkdir(exist_ok=True)
        return self._folder

    def _write(self, path: Path, text: str) -> None:
        self._made()
        with files.atomic_path(path) as temporary:
            temporary.write_text(text, "utf-8")


def as_stored(errors: xr.Dataset) -> xr.Dataset:
    """Rounded as their file rounds them, so that it does not matter when they were written."""
    narrow = {
        name: each.variable.copy(data=each.values.astype(np.float32, copy=False))
        for name, each in errors.items()
        if each.encoding.get("dtype") == "float32"
    }
    return errors.assign(narrow)


def fingerprint(errors: xr.Dataset | None) -> str:
    """The same in memory and from any file."""
    digest = hashlib.sha256()
    if errors is not None:
        digest.update(json.dumps(dataset.model_names(errors)).encode())
        for name in sorted(errors.data_vars, key=str):
            values = errors.variables[name].values
            if values.dtype.kind in "fiu":
                digest.update(np.where(np.isnan(values), np.inf, values).astype(float, "C", copy=False).data)
    return digest.hexdigest()[:12]


def _encoded(record: Record) -> str:
    parts = {"snapshots": list(record.snapshots.items()), "entries": list(record.entries.items())}
    return json.dumps({"version": _VERSION, "until": record.until} | parts)


def _decoded(text: str) -> Record:
    stored = json.loads(text)
    if stored["version"] != _VERSION:
        return Record()
    entries = {(time, start): Entry(*entry) for (time, start), entry in stored["entries"]}
    return Record(dict(stored["snapshots"]), entries, stored["until"])
