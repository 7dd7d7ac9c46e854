"""From the paths that a user names to Datasets, however they are spread over files."""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr
from dask.base import is_dask_collection

from xmmda.exceptions import FileError, InputError, OptionError, XmmdaError, listed
from xmmda.files.chunking import Chunks, as_stored, chunked
from xmmda.files.decisions import decide
from xmmda.files.dialects import recognise
from xmmda.files.formats import file_format, is_grib, is_zarr
from xmmda.files.grib import cubes
from xmmda.files.grib.messages import Message, scan
from xmmda.files.labels import natural_order
from xmmda.files.netcdf.packing import without_rounding
from xmmda.files.pieces import as_hindcasts, join_pieces, labels, level_axes
from xmmda.files.places.same_grid import on_grid_of
from xmmda.files.quantities.variables import harmonise_units
from xmmda.files.reading import PathLike, naming, open_groups
from xmmda.files.remote import Remote, StorageOptions, at_url, is_url, local_path
from xmmda.files.reports.bufr import read_bufr
from xmmda.files.reports.dart import read_obs_seq
from xmmda.files.tables.columns import TableOptions, read_table
from xmmda.files.tables.leads import as_forecasts
from xmmda.files.tables.ragged import ROWS, are_reports, join_rows, stations_as_rows
from xmmda.files.time.archives import is_rearranged
from xmmda.files.time.axes import index_by_valid_time
from xmmda.files.time.matching import START
from xmmda.files.unsaid import with_units_of_fields
from xmmda.grids.axes import FORECAST_DIMS

Paths = PathLike | Sequence[PathLike]
Located = Path | Remote
Preprocess = Callable[[xr.Dataset], xr.Dataset]

# The indexes that centres publish, and cfgrib leaves, beside GRIB files.
_INDEXES = (".idx", ".index")
_MEMBER_GROUP = re.compile(r"(member|mem|ens|ensemble|reali[sz]ation)[_-]?\d+", re.IGNORECASE)


def as_sources(sources: Paths) -> list[PathLike]:
    """One path or several, as a list."""
    several = isinstance(sources, Iterable) and not isinstance(sources, str | xr.DataArray | xr.Dataset)
    items: list[Any] = list(sources) if several else [sources]  # type: ignore[arg-type]
    for item in items:
        if not isinstance(item, str | os.PathLike):
            raise InputError(f"expected a path, not {type(item).__name__}; pass data to xmmda.ensembles")
    if not items:
        raise InputError("no files were given; name at least one")
    return items


def _in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: natural_order(str(path)))


def expand(sources: Paths) -> list[Path]:
    """The files that paths, patterns and folders of GRIB name, with member 2 before member 10."""
    paths = []
    for source in as_sources(sources):
        path = Path(source).expanduser()
        if re.search(r"[*?[]", str(path)) and not path.exists():
            matches = [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
            if not matches:
                raise FileError(f"{source}: no file matches; check the pattern")
            files = [m for m in matches if (m.is_file() and m.suffix not in _INDEXES) or is_zarr(m)]
            paths += _in_order(files) if files else expand(_in_order(matches))
        elif path.is_dir() and not is_zarr(path):
            paths += _in_order(filter(is_grib, filter(Path.is_file, path.rglob("*")))) or [path]
        else:
            paths.append(path)
    return paths


def locate(sources: Paths, storage_options: StorageOptions = None) -> list[Located]:
    """As ``expand``, for URLs too."""
    found: list[Located] = []
    for source in as_sources(sources):
        path = local_path(str(source)) if is_url(source) else source
        found += at_url(str(source), storage_options) if path is None else expand(path)
    return found


def _on_disk(paths: Iterable[Located]) -> list[Path]:
    return [path for path in paths if isinstance(path, Path)]


def _groups(path: Located) -> dict[str, xr.Dataset]:
    """As ``open_groups``. A table of forecasts has only a root."""
    if isinstance(path, Path) and file_format(path) is None:
        rows = None
        with suppress(XmmdaError), warnings.catch_warnings(action="ignore"):
            rows = read_table(path, TableOptions())
        with naming(path):
            if rows is not None and (forecasts := as_forecasts(rows)) is not None:
                return {"": forecasts}
    return open_groups(path)


def _observed_groups(path: Located) -> dict[str, xr.Dataset]:
    read = {"bufr": read_bufr, "obs_seq": read_obs_seq}.get(file_format(path) or "")
    return {"": read(path)} if read and isinstance(path, Path) else open_groups(path)


def some_of(paths: Sequence[object]) -> str:
    """The files' names, for a message."""
    return str(paths[0]) if len(paths) == 1 else listed(paths[:2]) + " and others" * (len(paths) > 2)


def preprocessed(data: xr.Dataset, preprocess: Preprocess | None) -> xr.Dataset:
    """What the user's function makes of a file's data."""
    if preprocess is None:
        return data
    if not callable(preprocess):
        raise OptionError(f"preprocess={preprocess!r} is not a function; give one that takes a Dataset")
    result: object = preprocess(data)
    if isinstance(result, xr.DataArray) and result.name is not None:
        return result.to_dataset()
    if not isinstance(result, xr.Dataset):
        raise OptionError(f"preprocess= returned {type(result).__name__}; return a Dataset")
    return result


@dataclass
class Reader:
    """Opens files of forecasts or of observations. ``select`` takes from each what is wanted of it."""

    chunks: Chunks
    preprocess: Preprocess | None
    select: Callable[[xr.Dataset], xr.Dataset]
    observed: bool = False
    _scanned: dict[Located, list[Message]] = field(default_factory=dict)

    def are_pieces(self, paths: Sequence[Located]) -> bool:
        """Whether no two files hold the same member at the same time, as the files of one model do not."""
        if all(file_format(path) == "grib" for path in paths):
            return cubes.are_pieces({path: self._messages(path) for path in _on_disk(paths)})
        seen: set[tuple[object, ...]] = set()
        for _, _, data in self._parts(paths, ()):
            held = set(product(*(labels(data, dim) or [None] for dim in ("member", *FORECAST_DIMS, START))))
            if seen & held:
                return False
            seen |= held
        return True

    def open(self, paths: Sequence[Located], wanted: Sequence[str] = ()) -> dict[str, xr.Dataset]:
        """The files recognised and joined: one Dataset under ``""``, or one for each centre or group.

        GRIB messages of other variables than those ``wanted`` may be passed over.
        """
        found: dict[str, list[tuple[str, xr.Dataset]]] = {}
        for key, source, data in self._parts(paths, wanted):
            found.setdefault(key, []).append((source, data))
        is_remote = not _on_disk(paths) and self.chunks == "auto"
        return {key: self._joined(parts, is_chunked=is_remote) for key, parts in found.items()}

    def _messages(self, path: Path) -> list[Message]:
        if path not in self._scanned:
            self._scanned[path] = scan(path)
        return self._scanned[path]

    def _hold_a_step_each(self, paths: Sequence[Located]) -> bool:
        """Whether these are GRIB files of one run, each of one valid time. They form a series."""
        files = [self._scanned.get(path, ()) for path in paths]
        is_one_run = len({message.start for messages in files for message in messages}) == 1
        return is_one_run and all(len({message.valid for message in messages}) == 1 for messages in files)

    def _raw(self, paths: Sequence[Located], wanted: Sequence[str]) -> Iterator[tuple[str, str, xr.Dataset]]:
        grib = _in_order({path for path in _on_disk(paths) if file_format(path) == "grib"})
        if grib:
            messages = [message for path in grib for message in self._messages(path)]
            with naming(some_of(grib)):
                models = cubes.as_models(messages, wanted, observed=self.observed)
            for centre, data in models.items():
                yield centre * (len(models) > 1), some_of(grib), data
        for path in (path for path in paths if path not in grib):
            groups = _observed_groups(path) if self.observed else _groups(path)
            if isinstance(path, Remote) and self.chunks == "auto":
                groups = {name: as_stored(group) for name, group in groups.items()}
            are_members = all(map(_MEMBER_GROUP.fullmatch, groups))
            for name in sorted(groups, key=natural_order) if are_members else groups:
                if name:
                    decide("groups", f"{name} is {'a member' if are_members else 'read as a file would be'}")
                yield name * (len(groups) > 1 and not are_members), str(path), groups[name]

    def _parts(
        self, paths: Sequence[Located], wanted: Sequence[str]
    ) -> Iterator[tuple[str, str, xr.Dataset]]:
        for key, source, data in self._raw(paths, wanted):
            data = (
                preprocessed(data, self.preprocess)
                if self.preprocess is not None
                else with_units_of_fields(data)
            )
            data = as_stored(data) if is_rearranged(data) and not is_dask_collection(data) else data
            with naming(source):
                data = self.select(recognise(data))
                if not self.observed and "lead" in data.dims and self._hold_a_step_each(paths):
                    data = index_by_valid_time(data).rename(lead="step", init=START).transpose("time", ...)
            yield key, source, data

    def _joined(self, named: list[tuple[str, xr.Dataset]], *, is_chunked: bool) -> xr.Dataset:
        # Centres write a file for each system and cycle, whether or not it had reports.
        reports = {source: part for source, part in named if part.data_vars}
        if self.observed and reports and all(map(are_reports, reports.values())):
            return join_rows(reports).compute()
        sources, parts = [source for source, _ in named], as_hindcasts([part for _, part in named])
        alike = {(*(tuple(labels(p, dim)) for dim in FORECAST_DIMS), frozenset(p.data_vars)) for p in parts}
        parts = [chunked(part, self.chunks, len(parts) // len(alike), as_it_is=is_chunked) for part in parts]
        parts = list(map(without_rounding, parts))
        if len(parts) == 1:
            return parts[0]
        rows = stations_as_rows(parts) if self.observed else []
        if rows and all(ROWS in part.dims for part in rows):
            return join_rows(dict(zip(sources, rows, strict=True)))
        levels = level_axes(parts)
        for i in range(1, len(parts)):
            moved = on_grid_of(parts[i], parts[0], apart_from=levels)
            if moved is None:
                raise InputError(
                    f"{sources[i]}: its grid is not that of {sources[0]}; if they are different models, "
                    "name each one"
                )
            parts[i] = moved
        parts = list(harmonise_units({f"{i}: {sources[i]}": part for i, part in enumerate(parts)}).values())
        with naming(some_of(sources)):
            joined = join_pieces(parts)
        whole = {name: joined.variables[name] for name in joined.data_vars if "member" in joined[name].dims}
        return (
            joined
            if self.chunks is None
            else joined.assign({n: v.chunk({"member": -1}) for n, v in whole.items()})
        )
