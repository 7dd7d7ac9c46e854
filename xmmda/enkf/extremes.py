"""The extremes of a model's values in each layer, or of the observations', and how those of more times join.

A record has the ``TERMS`` along its last axis. ``low`` and ``high`` are the extremes without the time that
gave the ``lowest``, or the ``highest``. ``flat`` counts the times at which all members were equal somewhere,
off the bounds; for a single run, those at which it was exactly zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.files.quantities.units import spelled_for_cf, units_of
from xmmda.grids.space import Space
from xmmda.kernels.arrays import Booleans, Floats
from xmmda.kernels.outliers import Norm, margin
from xmmda.kernels.ranges import Range
from xmmda.state.errors import Errors, Quantity
from xmmda.state.scales import bounds_by_layer
from xmmda.state.setting import Setting

# The times that make a record.
SETTLED = 3
TERMS = ["lowest", "low", "high", "highest", "times", "flat"]
LOWEST, LOW, HIGH, HIGHEST, TIMES, FLAT = range(len(TERMS))
MODEL_EXTREMES = Quantity(
    "extremes", "extremes of the past forecasts", ("layer", "model", "extreme"), has_gaps=True, is_own=True
)
OBSERVED_EXTREMES = Quantity(
    "observed_extremes", "extremes of the past observations", ("layer", "extreme"), has_gaps=True
)
TYPICAL_MISS = Quantity(
    "typical_miss",
    "root mean square of recent innovations, on the cube root if bounded",
    ("own_layer",),
    has_gaps=True,
)


def of_members(members: Floats) -> Floats:
    """The lowest and the highest (2, time, layer) of members (time, place, layer, member)."""
    if members.shape[2] == 1:
        members = members.reshape(len(members), 1, 1, -1)
        return np.array([end.reduce(members[:, 0], axis=-1) for end in (np.fmin, np.fmax)], float)
    return np.array([end.reduce(end.reduce(members, axis=1), axis=-1) for end in (np.fmin, np.fmax)], float)


def of_times(tiles: Sequence[Floats], layers: int) -> Floats:
    """A record for each time, from each tile's lowest, highest and flatness (3, time, layer, ...)."""
    low, high, flat = np.swapaxes(tiles, 0, 1)
    records = np.full((low.shape[1], layers, *low.shape[3:], len(TERMS)), np.nan)
    own = records[:, : low.shape[2]]
    own[..., LOWEST] = np.fmin.reduce(low)
    own[..., HIGHEST] = np.fmax.reduce(high)
    own[..., TIMES] = np.isfinite(own[..., LOWEST])
    own[..., FLAT] = flat.any(axis=0)
    return records


def merged(earlier: Floats | None, records: Floats) -> Floats:
    """One record from an ``earlier`` one, and several more."""
    both = records if earlier is None else np.concatenate([earlier[None], records])
    record = np.empty(both.shape[1:])
    record[..., LOWEST], record[..., LOW] = np.sort(np.concatenate([both[..., LOWEST], both[..., LOW]]), 0)[
        :2
    ]
    negated = -np.concatenate([both[..., HIGHEST], both[..., HIGH]])
    record[..., HIGHEST], record[..., HIGH] = -np.sort(negated, 0)[:2]
    record[..., TIMES:] = np.nansum(both[..., TIMES:], axis=0)
    return record


def joined(errors: Errors, setting: Setting) -> Floats:
    """The records (layer, source, term) of the models, then the observations. A direction has none."""
    layers = setting.scales.own
    records = np.full((layers, len(setting.names) + 1, len(TERMS)), np.nan)
    if errors[MODEL_EXTREMES] is not None:
        records[:, :-1] = errors[MODEL_EXTREMES][:layers]
    if errors[OBSERVED_EXTREMES] is not None:
        records[:, -1] = errors[OBSERVED_EXTREMES][:layers]
    for own in setting.centred:
        records[own] = np.nan
    return records


def norm_of(records: Floats, setting: Setting, bounds: Range, is_temperature: Booleans) -> Norm:
    """(source, layer), from such ``records``, or from the models' alone. A field of p values is worth √p."""
    low, high, times = records.T[[LOWEST, HIGHEST, TIMES]]
    own = high - low
    width = np.maximum(own, np.fmax.reduce(own[: len(setting.names)], initial=0))
    allowed = margin(times * np.sqrt(setting.space.shape[0]), setting.options.gross_error or np.inf)
    floor, ceiling = (end[None].repeat(len(low), 0) for end in bounds)
    return Norm(
        Range(low, high), width, allowed, Range(floor, ceiling), is_temperature[None].repeat(len(low), 0)
    )


def may_be_temperature(space: Space) -> Booleans:
    """Whether each layer is in kelvin or degrees Celsius, or states no units."""
    found = np.zeros(space.shape[1], bool)
    for field in space.fields:
        found[field.layers] = spelled_for_cf(units_of(field.template) or "K") in ("K", "degC")
    return found


def bounds_of(setting: Setting) -> Range:
    """Each layer's, from the options or else from what the errors were learned with."""
    if setting.options.bounds is not None:
        return Range(*bounds_by_layer(setting.space, setting.options.bounds))
    return Range(setting.scales.low[: setting.scales.own], setting.scales.high[: setting.scales.own])
