"""Values that CF calls missing and xarray does not: outside the valid range, or never written."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals


def _packing(variable: xr.Variable) -> tuple[np.dtype[Any], float, float]:
    """The type on disk, the scale and the offset."""
    encoding = variable.encoding
    scale, offset = (
        float(np.ravel(encoding.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return np.dtype(encoding.get("dtype", variable.dtype)), scale, offset


def valid_range(variable: xr.Variable) -> tuple[float, float] | None:
    """The least and greatest valid value of a variable that xarray has unpacked."""
    attrs = variable.attrs
    stated = np.ravel(attrs.get("valid_range", ()))
    ends: list[Any] = list(stated) if stated.size == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    stored, scale, offset = _packing(variable)
    limits = [-np.inf, np.inf]
    for i, (end, outwards) in enumerate(zip(map(np.ravel, ends), (-1, 1), strict=True)):
        if end.size != 1 or end.dtype.kind not in "iuf" or np.isnan(end[0]):
            continue
        if end.dtype.kind == "i" and end[0] < 0 and str(variable.encoding.get("_Unsigned")) == "true":
            end = end.astype(f"u{stored.itemsize}")
        limit = float(end[0])
        if stored.kind == "f":
            limits[i] = (limit + outwards * 2e-7 * abs(limit)) * scale + offset
        elif end.dtype.kind == "f":
            # Against CF, but common: the range of packed integers is given in unpacked floats.
            limits[i] = limit + outwards * abs(scale) / 2
        else:
            limits[i] = (limit + outwards / 2) * scale + offset
    low, high = limits
    if scale < 0 and np.ravel(ends[0]).dtype.kind != "f":
        low, high = (-np.inf if np.isinf(high) else high), (np.inf if np.isinf(low) else low)
    return (low, high) if low < high and np.isfinite(limits).any() else None


def unwritten(variable: xr.Variable) -> tuple[float, float] | None:
    """The narrow interval about what the library leaves where nothing was written, once unpacked."""
    stored, scale, offset = _packing(variable)
    # Every value of a byte may be data.
    if {"_FillValue", "_Unsigned"} & variable.encoding.keys() or stored.itemsize == 1:
        return None
    fill = float(default_fillvals[stored.str[1:]]) if stored.str[1:] in default_fillvals else np.nan
    middle, margin = fill * scale + offset, abs(scale) * max(0.5, 1e-7 * abs(fill) * (stored.itemsize > 2))
    return (middle - margin, middle + margin) if np.isfinite(middle) else None
