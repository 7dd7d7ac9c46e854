"""A run on disk: its results in segments, and a checkpoint to go on from.

Segments are written first and the checkpoint, which lists them, last and atomically. A kill at any moment
leaves a checkpoint and all that it lists; a segment that it does not list is written again.

A last cycle whose share of the reports may yet change has a provisional checkpoint of its own. A call that
brings only later reports goes on from that one, and any other computes the cycle again.
"""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.disk.atomic import write_plainly
from xmmda.disk.writers import sole_writer
from xmmda.exceptions import FileError, InputError, listed
from xmmda.execution.job import Job
from xmmda.files import as_dataset
from xmmda.files.time.calendars import show_range
from xmmda.grids.stations import Stations
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble
from xmmda.options import duration_seconds
from xmmda.state.dataset import model_names
from xmmda.state.errors import Errors

# Format 1 had no innovations. Formats 1 and 2 had one digest for the observations of all cycles.
FORMAT_VERSION = 3
_CHECKPOINT = "checkpoint.nc"
_PROVISIONAL = "checkpoint-provisional.nc"
_ELSEWHERE = "choose another store to start a new run"
_SEGMENT_VERSION = 1


class Progress(NamedTuple):
    """All that the next cycle needs: the models' analyses, the errors and the smoother's window.

    The last ``analysis`` is kept if reports may lie between it and the next. For ``blame``, see ``Runaway``.
    """

    done: int
    states: list[Floats]
    errors: Errors
    window: list[Ensemble]
    analysis: Ensemble | None = None
    blame: int = 0


def joined(parts: Sequence[Any]) -> Any:
    """Along time, or a table along its rows."""
    kept: dict[str, Any] = {"data_vars": "minimal"} if isinstance(parts[0], xr.Dataset) else {}
    dim = "time" if "time" in parts[0].dims else "observation"
    return xr.concat(parts, dim, **kept, coords="minimal", compat="override", join="override")


class Saved(NamedTuple):
    """A checkpoint, its record of the ``run``, and the ``times`` of its cycles.

    If it ``is_continued``, all the reports in hand are later than those that it used.
    """

    checkpoint: xr.Dataset
    run: dict[str, Any]
    times: np.ndarray
    is_continued: bool


class Store:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        self.path = self.folder / _CHECKPOINT
        self.segments: dict[str, list[int]] = {}
        # For each cycle; 0 where it is not known.
        self._digests: list[int] = []
        self._last_report = -np.inf
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(
                f"cannot make the folder {self.folder}: {error.strerror}; choose another store"
            ) from error

    def saved(self, reports: np.ndarray) -> Saved | None:
        """What to go on from, given the times of the ``reports`` in hand."""
        first = files.as_seconds(reports[:1])[0]
        if (provisional := self._read(self.folder / _PROVISIONAL, first)) and provisional.is_continued:
            return provisional
        return self._read(self.path, first)

    def serve(self, job: Job, times: np.ndarray, lag: int) -> None:
        self.job = job
        self.times = times
        options = {entry.name: getattr(job.options, entry.name) for entry in fields(job.options)}
        if job.options.window is not None:
            options["window"] = duration_seconds(job.options.window)
        self.settings = {name: _summary(value) for name, value in options.items()} | {"lag": repr(int(lag))}
        self.settings["members"] = repr((job.plan.sizes, len(job.plan.sources)))

    def locked(self) -> AbstractContextManager[None]:
        """A second run is refused, since the first may take days."""
        return sole_writer(self.path, wait=False)

    def add(self, start: int, parts: Mapping[str, Any]) -> None:
        """Write segments, which only this run knows of until a checkpoint lists them."""
        # It may list one that is about to change.
        (self.folder / _PROVISIONAL).unlink(missing_ok=True)
        for name, part in parts.items():
            write_plainly(
                as_dataset(part).assign_attrs(xmmda_format_version=_SEGMENT_VERSION),
                self._segment(name, start),
            )
        self.segments |= {name: sorted({*self.segments.get(name, []), start}) for name in parts}

    def commit(self, progress: Progress, *, provisional: bool) -> None:
        self._note_cycles(progress.done)
        arrays: dict[str, Any] = {f"state_{m}": state for m, state in enumerate(progress.states)}
        arrays["digests"] = np.array(self._digests[: progress.done], np.int64)
        for i, ensemble in enumerate(progress.window):
            arrays |= {f"window_mean_{i}": ensemble.mean, f"window_anomalies_{i}": ensemble.anomalies}
        if progress.analysis is not None:
            arrays |= {"mean": progress.analysis.mean, "anomalies": progress.analysis.anomalies}
        checkpoint = self.job.write_errors([progress.errors], None, self.times).assign(
            {
                f"run_{name}": ([f"run_{name}_{axis}" for axis in range(array.ndim)], array)
                for name, array in arrays.items()
            }
        )
        run = {
            "done": progress.done,
            "segments": self.segments,
            "blame": progress.blame,
            "settings": self.settings,
            "last_report": self._last_report if np.isfinite(self._last_report) else None,
            "next": next(iter(files.as_seconds(self.times[progress.done :][:1]).tolist()), None),
        }
        write_plainly(
            checkpoint.assign_attrs(xmmda_checkpoint_version=FORMAT_VERSION, run=json.dumps(run)),
            self.folder / _PROVISIONAL if provisional else self.path,
        )

    def resume(self, saved: Saved) -> Progress:
        checkpoint, run = saved.checkpoint, saved.run
        # An option that the stored run did not know of cannot have been set for it.
        if changed := [name for name, value in run["settings"].items() if self.settings.get(name) != value]:
            raise InputError(
                f"the run in {self.folder} has another {listed(changed)}; use the same, or {_ELSEWHERE}"
            )
        errors = self.job.read_errors(checkpoint, None, learning=True)[0]
        # Errors may follow other models or stations, but the states beside them cannot.
        stations = Stations.of(self.job.plan.space)
        former = stations and stations.counterpart(checkpoint)
        if sorted(model_names(checkpoint)) != self.job.plan.names or (
            stations and former and not stations.are_as(former)
        ):
            raise InputError(
                f"the run in {self.folder} has other models or stations; use the same, or {_ELSEWHERE}"
            )
        self._check_observations(saved)
        if run["is_provisional"]:
            (self.folder / _PROVISIONAL).replace(self.path)
        self.segments = run["segments"]
        states = [checkpoint[f"run_state_{m}"].values for m in range(len(self.job.plan.names))]
        size = sum(str(name).startswith("run_window_mean_") for name in checkpoint)
        window = [
            Ensemble(*(checkpoint[f"run_window_{part}_{i}"].values for part in ("mean", "anomalies")))
            for i in range(size)
        ]
        analysis = None
        if "run_mean" in checkpoint:
            analysis = Ensemble(checkpoint["run_mean"].values, checkpoint["run_anomalies"].values)
        return Progress(run["done"], states, errors, window, analysis, run.get("blame", 0))

    def open(self) -> dict[str, Any]:
        """The saved results, lazily."""
        labels, parts = self.job.forecasts.labels, {}
        for name, starts in self.segments.items():
            pieces = [files.open_lazily(self._segment(name, start)).chunk() for start in starts]
            if name == "history":
                pieces = [self._with_all_sets(each) for each in pieces]
            elif name == "innovations":
                # Format 2 named no sets.
                pieces = [each.assign_coords(set=each.get("set", each["variable"]).variable) for each in pieces]
            whole = joined(pieces)
            is_array = labels.is_array and name not in ("history", "innovations")
            parts[name] = whole[next(iter(labels.variables))].rename(labels.name) if is_array else whole
        return parts

    def _segment(self, name: str, start: int) -> Path:
        return self.folder / f"{name}-{start:08d}.nc"

    def _read(self, path: Path, first_report: float) -> Saved | None:
        if not path.exists():
            return None
        checkpoint = files.open_file(path).load()
        version = checkpoint.attrs.get("xmmda_checkpoint_version")
        if version is None or version > FORMAT_VERSION:
            problem = (
                "is not a checkpoint; choose another store"
                if version is None
                else f"has format version {version}; upgrade xmmda"
            )
            raise FileError(f"{path} {problem}")
        run = json.loads(checkpoint.attrs["run"]) | {"is_provisional": path != self.path}
        pieces = [files.open_lazily(self._segment("history", start)) for start in run["segments"]["history"]]
        times = np.concatenate([piece["time"].values for piece in pieces])[: run["done"]]
        last = run.get("last_report", files.as_seconds(times[-1:])[0])
        run["last_report"] = -np.inf if last is None else float(last)
        return Saved(checkpoint, run, times, bool(first_report > run["last_report"]))

    def _with_all_sets(self, history: xr.Dataset) -> xr.Dataset:
        """The errors of sets that were not yet known, or not yet learned, were as stated."""
        sets = list(self.job.plan.setting.sets.names)
        if "obs_error_factor" not in history:
            return history.assign(
                obs_error_factor=xr.ones_like(history["radius"]).expand_dims(set=sets, axis=1)
            )
        return history.reindex(set=sets, fill_value=1.0)

    def _check_observations(self, saved: Saved) -> None:
        """Those in hand must be the stored run's, from the first cycle that has any."""
        run, done, observed = saved.run, saved.run["done"], self.job.observed
        seconds = files.as_seconds(self.times)
        first = next(k for k in range(len(seconds)) if observed.has_any(k))
        is_same = np.array_equal(seconds[:done], files.as_seconds(saved.times))
        self._digests = saved.checkpoint["run_digests"].values.tolist() if "inputs" not in run else [0] * done
        self._last_report = run["last_report"]
        if is_same and not saved.is_continued and "inputs" in run:
            self._digests = []
            is_same = run["inputs"] == self._inputs(done) and run.get("observations") in (
                None,
                self._observations(done),
            )
        elif is_same and not saved.is_continued:
            is_same = all(self._digests[k] in (0, self._digest(k)) for k in range(first, done))
        if not is_same:
            raise InputError(
                f"the run in {self.folder} was made with other observations; use the same, or {_ELSEWHERE}"
            )
        if saved.is_continued and run.get("next") is not None and (seconds[done:][:1] > run["next"]).all():
            raise InputError(
                f"the run in {self.folder} stopped early, after {show_range(saved.times[-1:])}; "
                "give the observations from then on, or times= to go on without them"
            )
        if saved.is_continued and first < done:
            logging.getLogger("xmmda").warning("some reports belong to finished cycles, and are not used")

    def _note_cycles(self, done: int) -> None:
        for k in range(len(self._digests), done):
            self._digests.append(self._digest(k))
            for series, matches in zip(
                self.job.observed.series, self.job.observed.schedule.matches, strict=True
            ):
                assert series.times is not None
                seconds = files.as_seconds(series.times[matches[k].times])
                self._last_report = float(seconds.max(initial=self._last_report))

    def _digest(self, k: int) -> int:
        return int.from_bytes(hashlib.sha256(self._contents(k)).digest()[:7])

    def _contents(self, k: int) -> bytes:
        """The value, the error, the place and the timing of every observation of a cycle."""
        observed = self.job.observed.at(k)
        known = np.isfinite(observed.values)
        between = [] if observed.time_weights is None else [observed.time_weights]
        parts = observed.values, observed.noise, observed.points, observed.element, *between
        # Adding zero turns -0.0 into 0.0.
        return b"".join((each[known] + 0.0).astype("<f4").tobytes() for each in parts) + b";"

    def _observations(self, done: int) -> str:
        """Format 2's digest of all cycles so far."""
        digest = hashlib.sha256()
        for k in range(done):
            digest.update(self._contents(k))
        return digest.hexdigest()

    def _inputs(self, done: int) -> str:
        """Format 1's, of the times so far, and of the observations at the first and the last of them."""
        ends = [self.job.observed.at(k).values for k in (0, done - 1)]
        return hashlib.sha256(
            np.nan_to_num(np.concatenate([files.as_seconds(self.times[:done]), *ends]))
            .astype("<f4")
            .tobytes()
        ).hexdigest()


def _summary(value: object) -> str:
    """Plain values as they are; arrays and functions only by their kind."""
    if isinstance(value, Mapping):
        return repr({str(key): _summary(each) for key, each in value.items()})
    if isinstance(value, list | tuple):
        return repr([_summary(each) for each in value])
    if isinstance(value, int | float | np.number):
        return repr(float(value))
    return (
        repr(value) if value is None or isinstance(value, str) else "function" if callable(value) else "array"
    )
