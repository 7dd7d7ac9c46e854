"""GRIB files, through cfgrib."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from xmmda.exceptions import FileError


def open_grib(path: Path, options: dict[str, Any]) -> xr.Dataset:
    # An empty index path keeps cfgrib from writing beside the user's data.
    settings = {"indexpath": "", "errors": "raise"}
    try:
        return xr.open_dataset(path, engine="cfgrib", backend_kwargs=settings, **options)
    except ValueError as error:
        raise FileError(
            f"{path}: its GRIB messages do not form one cube; split it by type of level with grib_copy, or "
            "open it with cfgrib's filter_by_keys and pass the result to xmmda.ensembles"
        ) from error
