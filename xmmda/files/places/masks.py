"""A mask that comes as a variable of its own: where it is 0 or NaN, the fields hold no values."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xmmda.files.decisions import decide

# A land-sea mask is not among them: an atmosphere has values over both.
MASK_NAMES = ("mask", "mask_rho", "mask_u", "mask_v", "tmask")


def valid_cells(field: xr.DataArray) -> xr.Variable | None:
    """Where the mask among a field's coordinates says that it has values."""
    for name in MASK_NAMES:
        mask = field.coords.variables.get(name)
        if mask is not None and mask.ndim and mask.dtype.kind in "biuf":
            decide("missing", f"{field.name} where {name} is 0")
            valid: xr.Variable = mask.notnull() & (mask != 0)
            return valid
    return None


def masked(data: xr.Dataset) -> xr.Dataset:
    """The fields with NaN in masked cells."""
    if data.coords.keys().isdisjoint(MASK_NAMES):
        return data
    changed: dict[Hashable, xr.Variable] = {}
    for name, field in data.data_vars.items():
        if (valid := valid_cells(field)) is not None:
            changed[name] = field.variable.copy(data=field.variable.where(valid).data)
    return data.assign(changed) if changed else data
