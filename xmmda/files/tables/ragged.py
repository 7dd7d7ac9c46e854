"""Station series and profiles in NetCDF, unpacked to one row for each observation."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, listed
from xmmda.files.decisions import decide
from xmmda.files.quantities.quality import PASSIVE
from xmmda.files.quantities.units import units_of
from xmmda.grids.axes import is_vertical, latitude_longitude

ROWS = "observation"
SET = "set"  # each row's observing system
QUANTITY = "quantity"  # the one variable that each row reports
# What these are in the rows of a file that lacks them.
_UNSAID = {PASSIVE: False, SET: "", QUANTITY: ""}


def unpack_ragged(data: xr.Dataset) -> xr.Dataset:
    """Repeat what is stored once for each station or profile along the observations that it owns."""
    # Counts go last: a station's index is stored for each profile, whose count reaches the rows.
    for key in ("instance_dimension", "sample_dimension"):
        for name in [name for name, variable in data.variables.items() if key in variable.attrs]:
            link, other = data.variables[name], data.variables[name].attrs[key]
            problem = InputError(f"{str(name)!r} does not fit the dimension {other!r}; write the file again")
            if link.ndim != 1 or link.dtype.kind not in "iuf" or other not in data.dims:
                raise problem
            numbers = np.nan_to_num(link.values, nan=-1)
            # Room that is kept for later reports has no index, or lies beyond the counts.
            if key == "instance_dimension":
                owners, rows, used = other, link.dims[0], np.flatnonzero(numbers >= 0)
                index = numbers[used].astype(np.intp)
            elif (counts := numbers.clip(0)).sum() <= data.sizes[other]:
                owners, rows, used = link.dims[0], other, np.arange(int(counts.sum()))
                index = np.repeat(np.arange(counts.size), counts.astype(np.intp))
            else:
                raise problem
            if index.max(initial=0) >= data.sizes[owners]:
                raise problem
            if used.size < data.sizes[rows]:
                decide("missing", f"{data.sizes[rows] - used.size} unused row(s) along {rows} are left out")
                data = data.isel({rows: used})
            data = data.drop_vars([name])
            data = data.set_coords([n for n in data.data_vars if data.variables[n].dims == (owners,)])
            data = data.isel({owners: xr.Variable(rows, index)})
    return data


def _profile_dims(data: xr.Dataset, dims: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """The dimensions of profiles that each have a time, a place and levels of their own."""
    horizontal = latitude_longitude(data)
    if len(dims) == 1 and horizontal and horizontal[0].dims == dims:
        for coordinate in data.coords.values():
            if is_vertical(coordinate) and coordinate.ndim == 2 and coordinate.dims[0] == dims[0]:
                return tuple(coordinate.dims)
    return ()


def as_rows(data: xr.Dataset) -> xr.Dataset:
    """Observations that each have a time of their own, along the one dimension ``observation``."""
    dims = data["time"].dims if "time" in data.coords else ()
    if profiles := _profile_dims(data, dims):
        dims = profiles
        data = data.drop_dims([dim for dim in data.dims if dim not in dims])
        data = data.set_coords([name for name, field in data.items() if field.ndim < 2])
    if dims in ((), ("time",), (ROWS,)) or any(
        set(data.variables[n].dims) != set(dims) for n in data.data_vars
    ):
        return data
    data = data.rename_vars({ROWS: "observed"}) if ROWS in data.variables else data
    if len(dims) == 1:
        return data.drop_indexes(list(data.xindexes)).rename_dims({dims[0]: ROWS})
    rows = data.stack({ROWS: dims}, create_index=False)
    # Short series are padded with places that have no time, and short profiles with some that have no level.
    levels = [c.notnull() for c in rows.coords.values() if profiles and is_vertical(c)][:1]
    return rows.isel({ROWS: np.all([rows["time"].notnull(), *levels], axis=0)})


def stations_as_rows(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Series that each come from one station, as rows, unless the station is the same."""
    places = [latitude_longitude(part) or () for part in parts]
    if not all(place and place[0].size == place[1].size == 1 for place in places):
        return parts
    series = [
        part.squeeze([dim for dim, size in part.sizes.items() if size == 1 and dim != "time"])
        for part in parts
    ]
    if len({tuple(c.item() for c in place) for place in places}) == 1 or any(
        field.dims != ("time",) for part in series for field in part.values()
    ):
        return parts
    return [part.drop_indexes("time").rename_dims(time=ROWS) for part in series]


def _placing(rows: xr.Dataset, *, with_levels: bool) -> set[Hashable]:
    """The coordinates that say when and where an observation is."""
    vertical = [name for name, coordinate in rows.coords.items() if with_levels and is_vertical(coordinate)]
    return {*vertical, *(c.name for c in latitude_longitude(rows) or ()), *{"time"} & set(rows.coords)}


def are_reports(data: xr.Dataset) -> bool:
    """Whether rows say what each is of or from, and so may be of any quantity and at any kind of level."""
    return set(data.dims) == {ROWS} and not data.coords.keys().isdisjoint((SET, QUANTITY))


def _blank(name: Hashable, like: xr.Variable, size: int) -> xr.Variable:
    """A coordinate for the rows of a file that lacks it."""
    if not like.dims:
        return like
    blank = _UNSAID.get(str(name), {"U": "", "M": np.datetime64("NaT", "ns")}.get(like.dtype.kind, np.nan))
    return xr.Variable(ROWS, np.full(size, blank), like.attrs)


def join_rows(tables: dict[str, xr.Dataset]) -> xr.Dataset:
    """The rows of several files, with NaN for the variables that one lacks, and the labels that all have.

    Reports keep all their labels and levels.
    """
    (first_source, first), *others = tables.items()
    if not others:
        return first
    all_reports = all(map(are_reports, tables.values()))
    stated: dict[Hashable, tuple[str, xr.Variable]] = {}
    linked: dict[Hashable, list[str]] = {}
    for source, table in tables.items():
        for name, variable in table.variables.items():
            other, earlier = stated.setdefault(name, (source, variable))
            if units_of(earlier) != units_of(variable):
                raise InputError(
                    f"{source}: the units of {name!r} are not those in {other}; open each on its own"
                )
            linked.setdefault(name, []).extend(variable.attrs.get("ancillary_variables", "").split())
        ours, theirs = (_placing(each, with_levels=not all_reports) for each in (table, first))
        if ours != theirs or (not all_reports and set(table.data_vars).isdisjoint(first.data_vars)):
            raise InputError(
                f"{source}: its columns, {listed(table.variables)}, are not those of {first_source}; "
                "open each on its own"
            )
    labels = [name for name in stated if any(name in table.coords for table in tables.values())]
    partial = [name for name in labels if not all(name in table.variables for table in tables.values())]
    filled = [name for name in partial if all_reports or name in _UNSAID]
    parts = [
        table.drop_vars(set(partial) - set(filled), errors="ignore").assign_coords(
            {name: _blank(name, stated[name][1], table.sizes[ROWS]) for name in filled if name not in table}
        )
        for table in tables.values()
    ]
    joined = xr.concat(parts, ROWS, data_vars="all", coords="different", compat="equals", join="outer")
    for name in filter(linked.get, joined.data_vars):
        joined.variables[name].attrs["ancillary_variables"] = " ".join(dict.fromkeys(linked[name]))
    return joined
