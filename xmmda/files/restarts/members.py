"""One model's restart files as an ensemble, and those of them whose runs have crashed."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda.exceptions import FileError, InputError, OptionError, listed
from xmmda.files.chunking import bands
from xmmda.files.dialects import as_floats
from xmmda.files.places.masks import masked
from xmmda.files.restarts.opening import STORED_AS, open_restart
from xmmda.files.time.calendars import as_seconds, show_range
from xmmda.files.time.matching import valid_times
from xmmda.grids.axes import FORECAST_DIMS, is_vertical, latitude_longitude, state_dims
from xmmda.grids.level_formulas import formulas, term_names

_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


def is_analysable(variable: xr.Variable) -> bool:
    """Flags, masks and counts are not, though a mark for missing values has made floats of them."""
    is_packed = bool({"scale_factor", "add_offset"} & variable.encoding.keys())
    is_whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "biu" and not is_packed
    return variable.dtype.kind == "f" and not is_whole and _FLAGS.isdisjoint(variable.attrs)


@dataclass
class Members:
    """Each file's ``data``, or else why its run counts as ``crashed``. One file may hold all the members."""

    paths: list[Path]
    data: dict[int, xr.Dataset]
    crashed: dict[int, str]

    @classmethod
    def open(cls, paths: Sequence[Path], grid: xr.Dataset | None) -> Members:
        members = cls(list(paths), {}, {})
        for i, path in enumerate(paths):
            try:
                members.data[i] = open_restart(path, grid)
            except FileError as error:
                if len(paths) == 1:
                    raise
                members.crashed[i] = str(error).rpartition(";")[0]
        times = {i: _last_time(data) for i, data in members.data.items()}
        counts = Counter(times.values())
        usual = max(counts, key=lambda time: (counts[time], time), default=None)
        for i in (i for i, time in times.items() if time != usual):
            members._set_aside(i, f"ends at {_shown_time(members.data[i])}, and the others do not")
        if not members.data:
            raise FileError(f"none of the members can be read: {next(iter(members.crashed.values()))}")
        return members

    @property
    def first(self) -> xr.Dataset:
        return next(iter(self.data.values()))

    def close(self) -> None:
        for data in self.data.values():
            data.close()

    def state_variables(self) -> list[str]:
        """The fields in which the members differ. The others are the model's constants."""
        first, *others = self.data.values()
        names = [
            str(name) for name, field in first.items() if is_analysable(field.variable) and _has_places(field)
        ]
        if first.sizes.get("member", 1) > 1:
            first, others = first.isel(member=0), [first.isel(member=1)]
        if not others:
            return names
        return [
            n for n in names if n not in others[0] or not others[0].variables[n].equals(first.variables[n])
        ]

    def check(self, names: Sequence[str]) -> None:
        """Find the members that lack values of these variables."""
        for name in names:
            having = {i: data.variables[name] for i, data in self.data.items() if name in data.data_vars}
            if not having:
                choices = [n for n, field in self.first.items() if is_analysable(field.variable)]
                raise OptionError(f"{self.paths[0]}: has no variable {name!r}; choose from {listed(choices)}")
            if not all(map(is_analysable, having.values())):
                raise OptionError(f"{name!r} holds integers or flags, which cannot be analysed; leave it out")
            if len({tuple(_latest(self.data[i])[name].sizes.items()) for i in having}) > 1:
                raise InputError(
                    f"{self.paths[0]}: the members differ in the grid of {name!r}; name each model"
                )
            empty = [
                i for i in self.data if i not in having or _is_empty(_latest(self.data[i]).variables[name])
            ]
            for i in empty if len(empty) < len(self.data) else ():
                self._set_aside(i, f"has no values of {name!r}")

    def leave_out_crashed(self) -> None:
        self.paths = [self.paths[i] for i in self.data]
        self.data, self.crashed = dict(enumerate(self.data.values())), {}

    def source(self, i: int) -> int:
        """The file that member ``i`` is written over. Each crashed one has its own, as far as they go."""
        return i if i in self.data else list(self.data)[sorted(self.crashed).index(i) % len(self.data)]

    def ensemble(self, names: Sequence[str]) -> xr.Dataset:
        """Lazy, with NaN for a crashed member. Earlier records are kept if all members have the same."""
        datasets = {i: _in_order(data) for i, data in self.data.items()}
        if len({tuple(_seconds(data)) for data in datasets.values()}) > 1:
            datasets = {i: _latest(data) for i, data in datasets.items()}
        first = next(iter(datasets.values()))
        if "member" in first.dims and len(self.paths) > 1:
            raise InputError(f"{self.paths[0]}: holds several members, so it must be its model's only file")
        names = list(dict.fromkeys([*names, *(n for n in term_names(first, names) if n in first.data_vars)]))
        chunks = bands(first[names], len(self.paths))
        fields = {}
        for name in names:
            own = first.variables[name]
            sizes = tuple(chunks.get(dim, -1) for dim in own.dims)
            if "member" in first.dims:
                fields[name] = own.chunk(dict(zip(own.dims, sizes, strict=True)), name=uuid.uuid4().hex)
                continue
            stack = _Stack({i: data.variables[name] for i, data in datasets.items()}, len(self.paths))
            meta = np.empty((0,) * stack.ndim, stack.dtype)
            lazy = da.from_array(stack, (-1, *sizes), name=f"restarts-{uuid.uuid4().hex}", meta=meta)
            fields[name] = xr.Variable(("member", *own.dims), lazy, own.attrs, own.encoding)
        dims = {dim for field in fields.values() for dim in field.dims}
        labels = first.drop_dims(first.sizes.keys() - dims).coords
        # Scalars that the model keeps, such as its step, say nothing of the grid.
        coords = {
            n: c.variable for n, c in labels.items() if n != "member" and (c.ndim or _is_place(first, n))
        }
        return masked(as_floats(xr.Dataset(fields, coords, first.attrs)))

    def _set_aside(self, i: int, cause: str) -> None:
        self.data.pop(i).close()
        self.crashed[i] = f"{self.paths[i]}: {cause}"


class _Stack:
    """The same variable in each member's file, as one array for Dask."""

    def __init__(self, variables: Mapping[int, xr.Variable], members: int) -> None:
        first = next(iter(variables.values()))
        self._variables = variables
        self.shape = members, *first.shape
        self.ndim = len(self.shape)
        self.dtype = first.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        members = np.arange(self.shape[0])[key[0]]
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for row, i in zip(
            values.reshape(members.size, *values.shape[members.ndim :]), members.flat, strict=True
        ):
            row[...] = self._variables[i][key[1:]].values if i in self._variables else np.nan
        return values


def last_record(data: xr.Dataset) -> dict[Hashable, int]:
    """Along each dimension of times."""
    dims = [dim for dim in FORECAST_DIMS if dim in data.dims]
    position = np.unravel_index(_seconds(data).argmax(), [data.sizes[dim] for dim in dims])
    return dict(zip(dims, map(int, position), strict=True))


def _latest(data: xr.Dataset) -> xr.Dataset:
    return data.isel({dim: slice(k, k + 1) for dim, k in last_record(data).items()})


def _in_order(data: xr.Dataset) -> xr.Dataset:
    """Some models write their two latest records in turn."""
    return data.isel(time=_seconds(data).argsort()) if data.sizes.get("time", 0) > 1 else data


def _seconds(data: xr.Dataset) -> np.ndarray:
    times = valid_times(data)
    return np.zeros(1) if times is None else as_seconds(times.values).ravel()


def _last_time(data: xr.Dataset) -> float:
    return float(np.fmax.reduce(_seconds(data), initial=-np.inf))


def _shown_time(data: xr.Dataset) -> str:
    times = valid_times(data)
    return "no time" if times is None or not times.size else show_range(np.sort(times.values.ravel())[-1:])


def _is_empty(field: xr.Variable) -> bool:
    """One slice settles it, unless that is empty."""
    middle = {dim: size // 2 for dim, size in list(field.sizes.items())[:-2]}
    return not any(np.isfinite(part.values).any() for part in (field.isel(middle), field))


def _has_places(field: xr.DataArray) -> bool:
    if (sphere := latitude_longitude(field)) and sphere[0].ndim + sphere[1].ndim:
        return True
    levels = formulas(field)
    return STORED_AS in field.encoding and any(
        dim not in levels and not is_vertical(field[dim]) for dim in state_dims(field)
    )


def _is_place(data: xr.Dataset, name: Hashable) -> bool:
    """Whether a scalar says when or where the fields are."""
    named = {
        *FORECAST_DIMS,
        *term_names(data, data.data_vars),
        *(c.name for c in latitude_longitude(data) or ()),
    }
    return name in named or "grid_mapping_name" in data[name].attrs or is_vertical(data[name])
