"""Results at stations as a CSV table: a row for each station and time."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.disk import ERRORS_ATTRIBUTE
from xmmda.disk.atomic import atomic_path
from xmmda.exceptions import InputError
from xmmda.files.quantities.units import units_of
from xmmda.files.tables.text import guarded
from xmmda.files.time.matching import valid_times
from xmmda.grids.axes import FORECAST_DIMS, latitude_longitude

# Each label along these has a column of its own.
_ACROSS = ("model", "member", "quantile", "threshold", "threshold_below", "category")


def is_table(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def require_stations(data: xr.Dataset, path: Path) -> None:
    """Refuse what a table cannot hold."""
    if ERRORS_ATTRIBUTE in data.attrs and "count" in data:
        raise InputError(f"errors cannot be written as the table {path.name}; give a name that ends in .nc")
    sphere = latitude_longitude(data) or ()
    if len({dim for coordinate in sphere for dim in coordinate.dims}) > 1:
        raise InputError(
            f"a grid cannot be written as the table {path.name}; choose places with at(stations) or --at, "
            "or give a name that ends in .nc"
        )


def write_table(data: xr.Dataset, path: Path) -> None:
    require_stations(data, path)
    data = data.compute()
    dims = list(dict.fromkeys(dim for field in data.values() for dim in field.dims if dim not in _ACROSS))
    rows = {dim: data.sizes[dim] for dim in sorted(dims, key=lambda dim: dim in FORECAST_DIMS)}
    if (valid := valid_times(data)) is not None:
        data = data.assign_coords(time=valid.variable)
    labels = [
        name
        for name in dict.fromkeys([*rows, *data.coords])
        if set(data[name].dims) <= set(rows) and "grid_mapping_name" not in data[name].attrs
    ]
    columns = [_column(name, data[name].variable, rows) for name in labels]
    for name, field in data.items():
        across = [dim for dim in _ACROSS if dim in field.dims]
        for index in np.ndindex(*(field.sizes[dim] for dim in across)):
            part = field.isel(dict(zip(across, index, strict=True)))
            words = [_word(dim, field[dim].values[i]) for dim, i in zip(across, index, strict=True)]
            columns.append(_column("_".join([str(name), *words]), part.variable, rows))
    with atomic_path(path) as temporary:
        pd.concat(columns, axis=1).to_csv(temporary, index=False, lineterminator="\r\n")


def _word(dim: str, label: Any) -> str:
    text = np.format_float_positional(label, trim="-") if isinstance(label, np.floating) else str(label)
    return f"member_{text}" if dim == "member" else text


def _column(name: Hashable, variable: xr.Variable, rows: dict[Hashable, int]) -> pd.Series:
    values, units = variable.values, units_of(variable)
    if values.dtype.kind == "m":
        values, units = values / np.timedelta64(1, "h"), "hours"
    elif values.dtype.kind not in "biufM":
        values = np.vectorize(_as_text, otypes=[object])(values)
    heading = str(name) if units in (None, "1") or str(units).startswith("degrees_") else f"{name} ({units})"
    return pd.Series(xr.Variable(variable.dims, values).set_dims(rows).values.ravel(), name=_as_text(heading))


def _as_text(value: object) -> str:
    text = (
        value.decode(errors="replace") if isinstance(value, bytes) else "" if pd.isna(value) else str(value)
    )
    return guarded(text)
