"""The predictors that have arrived for each run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files.time.calendars import from_seconds
from xmmda.files.time.matching import find_times
from xmmda.operations.update.arrivals import Arrival, Index
from xmmda.operations.update.contents import total
from xmmda.operations.update.copies import without_copies
from xmmda.operations.update.feeds import Feeds
from xmmda.operations.update.runs import ModelRun


class ArrivedPredictors:
    """``paths`` are the files of each pattern."""

    def __init__(self, feeds: Feeds, paths: Sequence[Sequence[Path]], index: Index) -> None:
        self._feeds = feeds
        # An archive in one file, or a static field, serves run after run.
        self._open = lru_cache(2 * len(paths))(feeds.open_predictors)
        self.arrivals: list[Arrival] = []
        for i, own in enumerate(paths):
            found = [index.look_at(f"predictors {i}", i, path, partial(self._read, path)) for path in own]
            self.arrivals += without_copies(list(filter(None, found)))[0]
        self._serving = lru_cache(None)(self._find_serving)

    def of(self, run: ModelRun, *, learning: bool) -> list[str | xr.Dataset]:
        """As ``predictors=`` takes them. Files that cannot be used hold up learning, and never a forecast."""
        found: list[str | xr.Dataset] = [*self._feeds.predictor_variables]
        for i, pattern in enumerate(self._feeds.predictors):
            own = tuple(each.path for each in self._serving(run) if each.feed == i)
            try:
                if own:
                    found += self._open(own)
                elif not learning:
                    raise FileError(f"{pattern}: none has arrived for it")
            except (FileError, InputError) as error:
                if learning:
                    raise
                warnings.warn(
                    f"the forecast goes without some predictors: {error}", XmmdaWarning, stacklevel=1
                )
        return found

    def digests(self, run: ModelRun, time: float) -> Iterator[tuple[Arrival, int]]:
        """Of what each file holds for one of a run's times."""
        for each in self._serving(run):
            own = each.contents.digests
            if len(each.by_time) > 1:
                stated = [pair for start in run.starts for pair in each.by_time.get(start, ())]
                own = [digest for start, digest in stated if start in run.starts]
                if (found := _find(np.array([time]), run, each)[0]) >= 0:
                    rows = each.by_time[list(each.by_time)[found]]
                    own += [d for start, d in rows if start in run.starts or not _is_by_start(each, run)]
            if digest := total([each.contents.static, *own]):
                yield each, digest

    def _find_serving(self, run: ModelRun) -> list[Arrival]:
        return [each for each in self.arrivals if self._serves(each, run)]

    def _serves(self, file: Arrival, run: ModelRun) -> bool:
        """A file that is named by itself may be static, whatever date it bears."""
        if file.path == Path(self._feeds.predictors[file.feed]) or not file.contents.valid:
            return True
        if _is_by_start(file, run):
            return not run.starts.isdisjoint(file.contents.starts)
        return bool((_find(np.array(sorted(run.valid)), run, file) >= 0).any())

    def _read(self, path: Path) -> Iterator[xr.Dataset]:
        for data in self._feeds.open_predictors((path,)):
            if files.valid_times(data) is None and "init" in data.coords:
                # What is known at the start serves every lead.
                start = data["init"].values.flat[0]
                data = data.assign_coords(lead=start - start)
            yield data


def _is_by_start(file: Arrival, run: ModelRun) -> bool:
    return run.has_leads and any(map(np.isfinite, file.contents.starts))


def _find(seconds: np.ndarray, run: ModelRun, file: Arrival) -> np.ndarray:
    valid = from_seconds(seconds, run.calendar)
    return find_times(valid, file.contents.times, ("the forecasts", str(file.path)))
