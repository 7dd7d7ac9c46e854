"""One Dataset from its pieces, however it was cut along members, times, levels and variables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files.decisions import decide
from xmmda.files.labels import natural_order
from xmmda.files.quantities.levels import level_at
from xmmda.files.quantities.periods import keeping_periods
from xmmda.files.time.calendars import as_seconds
from xmmda.files.time.lagged import are_lagged
from xmmda.files.time.matching import START
from xmmda.grids.axes import FORECAST_DIMS, is_vertical


def labels(data: xr.Dataset, dim: Hashable) -> list[Any]:
    """Where a piece lies along an axis, whether or not that is one of its dimensions."""
    if dim not in data.coords or data.variables[dim].dims not in ((), (dim,)):
        return []
    values = np.ravel(data.variables[dim].values)
    return list((as_seconds(values) if dim in (*FORECAST_DIMS, START) else values).tolist())


def _by_start_and_lead(run: xr.Dataset) -> xr.Dataset:
    lead = (run["time"] - run[START]).variable.to_base_variable()
    run = run.drop_vars(["lead", "step", "forecast_period"], errors="ignore").assign_coords(lead=lead)
    run = run.swap_dims(time="lead") if "time" in run.dims else run
    return run.drop_vars("time").rename_vars({START: "init"})


def as_hindcasts(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Runs from several starts that reach the same time go by start and lead, unless they are lagged."""
    if not all(labels(part, "time") and START in part.coords and part[START].ndim == 0 for part in parts):
        return parts
    held = {
        field
        for p in parts
        for field in product(labels(p, START), labels(p, "time"), labels(p, "member") or [None])
    }
    if are_lagged(held):
        decide("members", "cycles from several starts are one time-lagged ensemble")
        return parts
    if len({time for _, time, _ in held}) == len({(start, time) for start, time, _ in held}):
        return parts
    return [keeping_periods(part, _by_start_and_lead) for part in parts]


def level_axes(parts: list[xr.Dataset]) -> list[Hashable]:
    """The vertical coordinates along which some variable is spread over the pieces."""
    positions: dict[tuple[Hashable, Hashable, object], set[frozenset[Any]]] = {}
    for part in parts:
        for axis in (name for name in part.coords if is_vertical(part[name]) and labels(part, name)):
            # Levels that differ only in their precision are the same.
            own = frozenset(np.float32(x) if isinstance(x, float) else x for x in labels(part, axis))
            for name in part.data_vars:
                positions.setdefault((axis, name, part[axis].attrs.get("units")), set()).add(own)
    return list(dict.fromkeys(axis for (axis, _, _), sets in positions.items() if len(sets) > 1))


def _with_own_levels(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Note on each field its level, where merging would give it that of another file's field."""
    scalars = [
        {n: float(p[n]) for n in p.coords if not p[n].ndim and p[n].dtype.kind in "iuf" and is_vertical(p[n])}
        for p in parts
    ]
    noted = []
    for part, own in zip(parts, scalars, strict=True):
        for axis in own:
            if any(other.get(axis, own[axis]) != own[axis] for other in scalars):
                part = part.assign(
                    {n: f.assign_attrs(level_at(part[axis]).attrs).variable for n, f in part.items()}
                )
        noted.append(part)
    return noted


def _numbered(parts: list[xr.Dataset], axes: Sequence[Hashable]) -> list[xr.Dataset]:
    """Pieces with members' labels that tell them apart. Pieces in the same place are so many members."""
    taken: list[dict[tuple[Any, ...], Any]] = []
    members: dict[int, list[tuple[int, Any]]] = {}
    axes = [axis for axis in axes if len({tuple(labels(part, axis)) for part in parts}) > 1]
    # A control run often has no number, and takes 0 if that is free.
    for i in sorted(
        range(len(parts)), key=lambda i: (not labels(parts[i], "member"), labels(parts[i], START))
    ):
        own = labels(parts[i], "member") or list(range(parts[i].sizes.get("member", 1)))
        extent = [labels(parts[i], axis) or [None] for axis in axes]
        cells = dict.fromkeys(product(parts[i].data_vars, own, *extent), extent)
        copy = next((k for k, others in enumerate(taken) if others.keys().isdisjoint(cells)), len(taken))
        rival = next((taken[0][cell] for cell in cells if cell in taken[0]), extent) if copy else extent
        for axis, ours, theirs in zip(axes, extent, rival, strict=True):
            if set(ours) != set(theirs):
                raise InputError(f"the files overlap in {axis!r}; name each time once")
        taken += [{}] * (copy == len(taken))
        taken[copy] |= cells
        members[i] = [(copy, label) for label in own]
    if len({frozenset(own) for own in members.values()}) == 1:
        return parts
    order = sorted(
        {member for own in members.values() for member in own}, key=lambda m: (m[0], natural_order(m[1]))
    )
    is_relabelled = len(taken) > 1 or len({type(label) is str for _, label in order}) > 1
    if len(taken) > 1:
        decide("members", "files that hold the same member's number, or none, are more members")
    with_members = {
        name for part in parts if "member" in part.coords or "member" in part.dims for name in part.data_vars
    }
    numbered = []
    for i, part in enumerate(parts):
        # A file of constants, such as a mask, belongs to no member.
        if with_members & set(part.data_vars) or len(taken) > 1:
            part = part if "member" in part.dims else part.expand_dims("member")
            new = [order.index(member) if is_relabelled else member[1] for member in members[i]]
            part = part.assign_coords(member=("member", new, part["member"].attrs))
        numbered.append(part)
    return numbered


def _concatenated(blocks: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    # A label that only some files have, such as ERA5's expver, cannot be joined.
    partial = {n for b in blocks for n, c in b.coords.items() if c.dims in ((), (dim,)) and n not in b.dims}
    partial -= set.intersection(*(set(block.coords) for block in blocks))
    blocks = [block.drop_vars(partial, errors="ignore") for block in blocks]
    scope: Any = "minimal" if is_vertical(blocks[0][dim]) else "all"
    joined = xr.concat(blocks, dim, data_vars=scope, coords="different", compat="equals", join="outer")
    own = labels(joined, dim)
    order = sorted(range(len(own)), key=lambda i: natural_order(own[i]))
    return joined if order == sorted(order) or dim == "model" else joined.isel({dim: order})


def _joined(parts: list[xr.Dataset], axes: Sequence[Hashable]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    if not axes:
        parts = sorted(
            _with_own_levels(parts), key=lambda part: -max((f.ndim for f in part.values()), default=0)
        )
        return xr.merge(parts, compat="override", join="outer", combine_attrs="override")
    dim, *rest = axes
    positions = [labels(part, dim) for part in parts]
    holders: dict[Any, list[int]] = {}
    for i, own in enumerate(positions):
        for label in dict.fromkeys(own):
            holders.setdefault(label, []).append(i)
    # A block is all the labels that the same pieces hold.
    blocks: dict[tuple[int, ...], set[Any]] = {}
    for label, owners in holders.items():
        blocks.setdefault(tuple(owners), set()).add(label)
    if len(blocks) < 2:
        return _joined(parts, rest)

    def cut(i: int, block: set[Any]) -> xr.Dataset:
        inside = [j for j, label in enumerate(positions[i]) if label in block]
        return parts[i] if len(inside) == len(positions[i]) else parts[i].isel({dim: inside})

    along = _concatenated(
        [_joined([cut(i, block) for i in owners], rest) for owners, block in blocks.items()], dim
    )
    apart = [part for part, own in zip(parts, positions, strict=True) if not own]
    if any(set(part.data_vars) & set(along.data_vars) for part in apart):
        raise InputError(f"some files have a {dim!r} and others have none; give it to all with preprocess=")
    return _joined([along, _joined(apart, rest)], ()) if apart else along


def join_pieces(parts: list[xr.Dataset]) -> xr.Dataset:
    """Recognised pieces on one grid. Their order matters only to members that have no labels."""
    axes = [*FORECAST_DIMS, *level_axes(parts)]
    for dim in reversed(["model", *axes]):
        is_spread = len({label for part in parts for label in labels(part, dim)}) > 1
        if is_spread or any(dim in part.dims for part in parts):
            parts = [p.expand_dims(dim) if labels(p, dim) and dim not in p.dims else p for p in parts]
    return _joined(_numbered(parts, ["model", *axes]), ["model", "member", *axes])
