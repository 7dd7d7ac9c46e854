"""The variables and coordinates that every reader of reports gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmmda.files.quantities.quality import ERROR
from xmmda.files.tables.ragged import ROWS

PLACES = {
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
    "pressure": {"units": "Pa", "standard_name": "air_pressure", "positive": "down"},
    "height": {"units": "m", "standard_name": "altitude", "positive": "up"},
    "depth": {"units": "m", "standard_name": "depth", "positive": "down"},
    "model_level": {"units": "1", "standard_name": "model_level_number"},
    "elevation": {"units": "m", "long_name": "height of the station"},
}
LEVELS = ("pressure", "height", "depth", "model_level")


class Scale(NamedTuple):
    """A format's quality flags. Their words decide what ``without_flagged`` leaves out."""

    name: str
    meanings: Mapping[int, str]

    def flag(self, codes: ArrayLike) -> xr.Variable:
        """The codes as a CF flag, which is NaN where there is none. Any above the scale is its last."""
        attrs = {
            "flag_values": np.array(list(self.meanings), np.float32),
            "flag_meanings": " ".join(self.meanings.values()),
        }
        return xr.Variable(ROWS, np.minimum(np.floor(codes), max(self.meanings)).astype(np.float32), attrs)


# NCEP's quality marks, which DART's converters and JEDI's follow. DART accepts up to 3 by default.
MARKS = Scale("input", {mark: f"{'accepted' if mark <= 3 else 'rejected'}_{mark}" for mark in range(16)})
_PLACING = Scale("position", {0: "placed", 1: "invalid_level"})


def observed(
    name: str,
    values: ArrayLike,
    about: Mapping[str, object],
    error: ArrayLike | None = None,
    flags: tuple[Scale, ArrayLike] | None = None,
) -> dict[str, xr.Variable]:
    """A variable, with its standard deviations and its flags as ancillaries if it has any."""
    attrs = {key: value for key, value in about.items() if value}
    stem = "_".join(name.split())
    ancillaries = {}
    if error is not None and np.isfinite(error).any():
        of_error = {"units": attrs["units"]} if "units" in attrs else {}
        if "standard_name" in attrs:
            of_error["standard_name"] = f"{attrs['standard_name']} {ERROR}"
        ancillaries[f"{stem}_{ERROR}"] = xr.Variable(ROWS, error, of_error)
    if flags is not None:
        scale, codes = flags
        flag = scale.flag(np.where(np.isnan(values), np.nan, codes))
        if flag.notnull().any():
            ancillaries[f"{stem}_{scale.name}_flag"] = flag
    if ancillaries:
        attrs["ancillary_variables"] = " ".join(ancillaries)
    return {name: xr.Variable(ROWS, values, attrs), **ancillaries}


def as_dataset(
    variables: Mapping[str, xr.Variable], coords: Mapping[str, ArrayLike], unplaced: ArrayLike = False
) -> xr.Dataset:
    """The rows, without the levels that none has. A row is ``unplaced`` if it is aloft, who knows where."""
    kept = {
        name: xr.Variable(ROWS, values, PLACES.get(name))
        for name, values in coords.items()
        if name not in (*LEVELS, "elevation") or np.isfinite(values).any()
    }
    doubts = {"position_qc": _PLACING.flag(np.asarray(unplaced, float))} if np.any(unplaced) else {}
    return xr.Dataset({**variables, **doubts}, kept)
