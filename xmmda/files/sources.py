"""From the paths that a user names to one Dataset, however it is spread over files."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import FileError, InputError, listed
from xmmda.files.chunking import Chunks, chunked
from xmmda.files.dialects import recognise
from xmmda.files.quantities.variables import harmonise_units
from xmmda.files.reading import PathLike, naming, open_lazily
from xmmda.files.same_grid import on_grid_of
from xmmda.files.time.calendars import as_seconds
from xmmda.files.time.matching import START
from xmmda.grids.axes import FORECAST_DIMS

Paths = PathLike | Sequence[PathLike]


def _natural(path: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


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


def expand(sources: Paths) -> list[Path]:
    """The files that paths and patterns name, with member 2 before member 10."""
    paths = []
    for source in as_sources(sources):
        path = Path(source).expanduser()
        if re.search(r"[*?[]", str(path)) and not path.exists():
            matches = sorted(glob.glob(str(path), recursive=True), key=_natural)  # noqa: PTH207
            if not matches:
                raise FileError(f"{source}: no file matches; check the pattern")
            paths += [Path(match) for match in matches]
        else:
            paths.append(path)
    return paths


def _position(data: xr.Dataset, dim: str) -> tuple[object, ...]:
    if dim not in data.coords:
        return ()
    values = np.ravel(data.variables[dim].values)
    return tuple(np.unique(as_seconds(values)) if dim in (*FORECAST_DIMS, START) else values)


def are_pieces(paths: list[Path]) -> bool:
    """Whether no two files hold the same member at the same time, as the files of one model do not."""
    seen: set[tuple[object, ...]] = set()
    for path in paths:
        with open_lazily(path) as raw, naming(path):
            data = recognise(raw)
            dims = (
                "member",
                *FORECAST_DIMS,
                *([START] if START in data.coords and not data[START].ndim else []),
            )
            held = set(product(*(_position(data, d) or (None,) for d in dims)))
        if seen & held:
            return False
        seen |= held
    return True


def _group(parts: list[xr.Dataset], dim: str) -> list[list[xr.Dataset]]:
    groups: dict[tuple[object, ...], list[xr.Dataset]] = {}
    for part in parts:
        groups.setdefault(_position(part, dim), []).append(part)
    return list(groups.values())


def _concatenate(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    parts = [part if dim in part.dims else part.expand_dims(dim) for part in parts]
    joined = xr.concat(parts, dim, data_vars="all", coords="different", compat="equals", join="outer")
    if dim in joined.indexes and not joined.indexes[dim].is_unique:
        if dim != "member":
            raise InputError(f"the files overlap in {dim!r}; name each time once")
        joined = joined.assign_coords(member=np.arange(joined.sizes[dim]))
    return joined.sortby(dim) if dim in FORECAST_DIMS else joined


def _combine(parts: list[xr.Dataset], dims: Sequence[str]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    if dims:
        return _concatenate([_combine(group, dims[1:]) for group in _group(parts, dims[0])], dims[0])
    # Files that nothing tells apart hold different variables, or else different members.
    by_variables: dict[frozenset[object], list[xr.Dataset]] = {}
    for part in parts:
        by_variables.setdefault(frozenset(part.data_vars), []).append(part)
    merged = [_concatenate(group, "member") for group in by_variables.values()]
    return xr.merge(merged, compat="override", join="outer", combine_attrs="override")


def _as_hindcasts(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Runs from several starts that reach the same valid time are indexed by start and lead."""
    if not all("time" in p.coords and START in p.coords and p[START].ndim == 0 for p in parts):
        return parts
    pairs = {(time, _position(p, START)) for p in parts for time in _position(p, "time")}
    if len({time for time, _ in pairs}) == len(pairs) or len(_group(parts, "member")) > 1:
        return parts
    hindcasts = []
    for part in parts:
        lead = (part["time"] - part[START]).variable.to_base_variable()
        part = part.drop_vars(["lead", "step", "forecast_period"], errors="ignore").assign_coords(lead=lead)
        part = part.swap_dims(time="lead") if "time" in part.dims else part
        hindcasts.append(part.drop_vars("time").rename_vars({START: "init"}))
    return hindcasts


def open_files(
    paths: list[Path], chunks: Chunks, select: Callable[[xr.Dataset], xr.Dataset] = lambda data: data
) -> xr.Dataset:
    """The files of one model or one set of observations, recognised and joined."""
    parts = []
    for path in paths:
        data = open_lazily(path)
        with naming(path):
            parts.append(select(recognise(data)))
    parts = _as_hindcasts(parts)
    alike = {(*(_position(p, dim) for dim in FORECAST_DIMS), frozenset(p.data_vars)) for p in parts}
    parts = [chunked(part, chunks, len(parts) // len(alike)) for part in parts]
    if len(parts) == 1:
        return parts[0]
    for i, path in enumerate(paths[1:], 1):
        moved = on_grid_of(parts[i], parts[0])
        if moved is None:
            raise InputError(
                f"{path}: its grid is not that of {paths[0]}; if they are different models, name each one"
            )
        parts[i] = moved
    parts = list(harmonise_units({f"{i}: {paths[i]}": part for i, part in enumerate(parts)}).values())
    with naming(listed(paths[:2]) + (" and others" if len(paths) > 2 else "")):
        joined = _combine(parts, ("model", "member", *FORECAST_DIMS))
    whole = {name: joined.variables[name] for name in joined.data_vars if "member" in joined[name].dims}
    return joined if chunks is None else joined.assign({n: v.chunk({"member": -1}) for n, v in whole.items()})
