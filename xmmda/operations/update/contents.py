"""The times that a file holds, and a digest of its values at each.

A digest is the sum, modulo 2⁶⁴, of a hash of each value with its labels. So it stays the same when rows are
sorted, a file is packed anew, or a table gains other times and stations; and digests of parts add up.
"""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xmmda import files
from xmmda.files.quantities.stamps import Intervals
from xmmda.files.time.calendars import calendar_of, from_seconds
from xmmda.files.time.matching import START
from xmmda.grids.axes import FORECAST_DIMS

Hashes = NDArray[np.uint64]

# Data up to this size are digested at all their times.
_SMALL_BYTES = 100e6


class Contents(NamedTuple):
    """A row for each valid time and its start or NaN, in seconds, with a digest; 0 if it was not read.

    ``static`` is the digest of what has no time, and ``layout`` that of the variables and labels alone.
    An observation is known ``overhang`` after its time. ``lag`` is the time from each stamp to the end of its
    period, for means and totals that have just one.
    """

    valid: list[float]
    starts: list[float]
    digests: list[int]
    static: int
    layout: int
    has_members: bool
    calendar: str | None
    overhang: float
    lag: float | None

    @classmethod
    def of(cls, parts: Iterable[xr.Dataset], since: float = -np.inf) -> Contents:
        """Of large data, only the values from ``since`` on are read."""
        rows: dict[tuple[float, float], int] = {}
        static = layout = 0
        has_members = False
        calendar = None
        overhang = 0.0
        lags = set()
        for data in parts:
            has_members |= "member" in data.coords or "member" in data.dims
            if (valid := files.valid_times(data)) is None:
                static = total([static, int(_digests(data, ()).values)])
                continue
            for time, start, digest in _rows(data, valid, since):
                rows[time, start] = total([rows.get((time, start), 0), digest])
            labels = _labels(data, valid.dims).values()
            layout = total([layout, *map(_salt, data.data_vars), *(int(x.values.sum()) for x in labels)])
            lags.add(None if (intervals := Intervals.of(data)) is None else intervals.lag)
            calendar = calendar_of(valid.values)
            if after := files.averaging_overhang(data):
                overhang = max(overhang, after.total_seconds())
        keys = sorted(rows)
        return cls(
            [time for time, _ in keys],
            [start if np.isfinite(start) else np.nan for _, start in keys],
            [rows[key] for key in keys],
            static,
            layout,
            has_members,
            calendar,
            overhang,
            lags.pop() if len(lags) == 1 else None,
        )

    def stamped(self, lag: float | None) -> Contents:
        """As they will be once their periods are stamped ``lag`` before their ends."""
        if lag is None or self.lag is None:
            return self
        return self._replace(valid=[time + self.lag - lag for time in self.valid], overhang=lag, lag=lag)

    @property
    def times(self) -> np.ndarray:
        """The valid times, as dates if they are."""
        return from_seconds(np.unique(self.valid), self.calendar)

    @property
    def keys(self) -> list[tuple[float, float]]:
        """Infinity stands in for NaN, which is not equal to itself."""
        return list(zip(self.valid, np.nan_to_num(self.starts, nan=np.inf).tolist(), strict=True))


def total(digests: Iterable[int]) -> int:
    return sum(digests) % 2**64


def _rows(data: xr.Dataset, valid: xr.DataArray, since: float) -> Iterable[tuple[float, float, int]]:
    seconds = xr.Variable(valid.dims, files.as_seconds(valid.values))
    first = xr.Variable((), np.nan)
    if (starts := files.start_times(data)) is not None:
        first = xr.Variable(starts.dims, files.as_seconds(starts.values))
        first = first.min([dim for dim in first.dims if dim not in valid.dims])
    digests = xr.zeros_like(seconds, np.uint64)
    if data.nbytes <= _SMALL_BYTES:
        digests = _digests(data.compute(scheduler="synchronous"), valid.dims)
    elif (is_wanted := seconds >= since).any():
        part = {dim: is_wanted.any([d for d in valid.dims if d != dim]).values for dim in valid.dims}
        digests[part] = _digests(data.isel(part), valid.dims)
    pairs = np.stack([seconds.values.ravel(), (0 * seconds + first).values.ravel()], axis=1)
    distinct, row = np.unique(np.nan_to_num(pairs, nan=np.inf), axis=0, return_inverse=True)
    sums = np.zeros(len(distinct), np.uint64)
    np.add.at(sums, row.ravel(), digests.values.ravel())
    is_timed = np.isfinite(distinct[:, 0])
    return zip(*distinct[is_timed].T.tolist(), sums[is_timed].tolist(), strict=True)


def _digests(data: xr.Dataset, along: tuple[Hashable, ...]) -> xr.Variable:
    labels = _labels(data, along).values()
    sums = xr.Variable(along, np.zeros([data.sizes[dim] for dim in along], np.uint64))
    for name in data.data_vars:
        field = data.variables[name].to_base_variable()
        salt = _salt(name, field.attrs.get("units"), field.attrs.get("standard_error"))
        own = [label for label in labels if set(label.dims) <= set(field.dims)]
        cells = xr.apply_ufunc(
            _cells, field, *own, kwargs={"salt": salt}, dask="parallelized", output_dtypes=[np.uint64]
        )
        sums.values += cells.sum(set(cells.dims) - set(along)).compute().set_dims(sums.sizes).values
    return sums


def _labels(data: xr.Dataset, along: tuple[Hashable, ...]) -> dict[Hashable, xr.Variable]:
    """Hashes of all that tells one value from another at the same time."""
    return {
        name: xr.Variable(data[name].dims, _cells(data[name].values, salt=_salt(name)))
        for name in dict.fromkeys([*data.coords, *data.dims])
        if name not in (*along, *FORECAST_DIMS, START)
        and data[name].dtype.kind != "m"
        and calendar_of(data[name].values) is None
    }


def _cells(values: NDArray[Any], *labels: Hashes, salt: int) -> Hashes:
    """A missing value gives 0, as one that is not there."""
    flat = np.ravel(values)
    if flat.dtype.kind in "biuf":
        bits = (flat.astype(float) + 0.0).view(np.uint64)
    else:
        bits = pd.util.hash_array(flat.astype(object))
    hashes = pd.util.hash_array(bits + np.uint64(salt)).reshape(np.shape(values))
    for label in labels:
        hashes += label
    return np.where(pd.isna(values), np.uint64(0), pd.util.hash_array(hashes.ravel()).reshape(hashes.shape))


def _salt(*words: object) -> int:
    return zlib.crc32(" ".join(map(str, words)).encode(errors="replace"))
