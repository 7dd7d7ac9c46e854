"""What a file declares, against the limits. A few kilobytes can declare any size."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TypeVar

import xarray as xr

from xmmda import limits
from xmmda.files.dialects import MEMBER_NAMES, describes_fields

Name = TypeVar("Name")

_TIME = re.compile(r"\w*time|init|lead|step|forecast_period|prediction_timedelta", re.IGNORECASE)
_REMEDY = "write the file again if that is a mistake, or else split it"


def check_dimensions(sizes: Mapping[Name, int], source: object) -> None:
    for dim, size in sizes.items():
        limit = limits.TIMES if _TIME.fullmatch(str(dim)) else limits.DIMENSION
        limit = limits.MEMBERS if str(dim).lower() in (*MEMBER_NAMES, "model") else limit
        limits.check_limit(f"{source}: the length of {str(dim)!r}", size, limit, _REMEDY)


def check_sizes(data: xr.Dataset, source: object) -> None:
    """Refuse a file whose coordinates could not be read, or whose fields could not be cut into chunks."""
    check_dimensions(data.sizes, source)
    for name, variable in data.variables.items():
        is_field = name in data.data_vars and not describes_fields(name, variable)
        limit = limits.FIELD_VALUES if is_field else limits.COORDINATE_VALUES
        if variable.dims == (name,) and " since " in str(variable.attrs.get("units")):
            limit = limits.TIMES
        limits.check_limit(f"{source}: the size of {str(name)!r}", math.prod(variable.shape), limit, _REMEDY)
