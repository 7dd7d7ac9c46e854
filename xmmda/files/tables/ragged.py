"""CF's ragged station files, unpacked to one row for each observation."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError

ROWS = "observation"


def unpack_ragged(data: xr.Dataset) -> xr.Dataset:
    """Repeat what is stored once for each station or profile along the observations that it owns."""
    # Counts go last: a station's index is stored for each profile, whose count reaches the rows.
    for key in ("instance_dimension", "sample_dimension"):
        for name in [name for name, variable in data.variables.items() if key in variable.attrs]:
            link = data.variables[name]
            numbers = np.nan_to_num(link.values).astype(np.intp)
            if key == "instance_dimension":
                owners, rows, index = link.attrs[key], link.dims[0], numbers
            else:
                owners, rows = link.dims[0], link.attrs[key]
                index = np.repeat(np.arange(numbers.size), numbers)
            if index.size != data.sizes.get(rows) or index.max(initial=0) >= data.sizes.get(owners, 0):
                raise InputError(f"{str(name)!r} does not fit the dimension {rows!r}; write the file again")
            data = data.drop_vars([name])
            data = data.set_coords([n for n in data.data_vars if data.variables[n].dims == (owners,)])
            data = data.isel({owners: xr.Variable(rows, index)})
    return data


def as_rows(data: xr.Dataset) -> xr.Dataset:
    """Observations that each have a time of their own, along the one dimension ``observation``."""
    dims = data["time"].dims if "time" in data.coords else ()
    if dims in ((), ("time",), (ROWS,)) or any(set(v.dims) != set(dims) for v in data.data_vars.values()):
        return data
    data = data.rename_vars({ROWS: "observed"}) if ROWS in data.variables else data
    if len(dims) == 1:
        return data.drop_indexes(list(data.xindexes)).rename_dims({dims[0]: ROWS})
    rows = data.stack({ROWS: dims}, create_index=False)
    # Short series are padded with places that have no time.
    return rows.isel({ROWS: rows["time"].notnull().values})
