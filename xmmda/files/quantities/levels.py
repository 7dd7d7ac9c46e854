"""The one level that a field lies at, if it says."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files.archives import long_named
from xmmda.files.quantities.units import parse_units, units_of
from xmmda.grids.axes import direction, is_pressure, is_vertical
from xmmda.grids.level_formulas import is_parametric

# A scalar coordinate belongs to all of a Dataset's fields, so fields at different levels note theirs here.
_KIND, _VALUE = "level_kind", "level_value"
_IN_NAME = re.compile(r"\b(\d+) metre")
# Screens, masts and the top of the sea differ from one source to the next within this many metres.
NEAR_SURFACE = 10.5
# The kinds of coordinates that have no units to tell by.
_MAY_BE_PRESSURE = ("level", "lev", "plev")


class Level(NamedTuple):
    """A pressure in Pa, a height in m that is negative below the surface, or a level of another kind."""

    kind: str
    value: float = np.nan  # NaN for a field on several levels

    def __str__(self) -> str:
        if np.isnan(self.value):
            return "several levels" if self.kind in _MAY_BE_PRESSURE else f"{self.kind} levels"
        if self.kind == "height":
            return f"{abs(self.value):g} m {'below' if self.value < 0 else 'above'} the surface"
        return f"{self.value / 100:g} hPa" if self.kind == "pressure" else f"{self.kind} {self.value:g}"

    @property
    def attrs(self) -> dict[str, object]:
        return {_KIND: self.kind, _VALUE: self.value}

    def differs_from(self, other: Level, *, observed: bool) -> bool:
        if self.kind != other.kind:
            kinds = {self.kind, other.kind}
            is_aloft = kinds == {"surface", "height"} and max(self.value, other.value) > 0 and not observed
            return is_aloft or ("pressure" in kinds and kinds.isdisjoint(_MAY_BE_PRESSURE))
        values = self.value, other.value
        if self.kind != "height":
            return bool(abs(self.value - other.value) > 1e-4 * max(map(abs, values)))
        if max(map(abs, values)) < NEAR_SURFACE and (observed or max(values) <= 0):
            return False
        return bool(abs(self.value - other.value) > max(1, 0.05 * max(map(abs, values))))


def _in(units: str, coordinate: xr.DataArray, value: float) -> float | None:
    own = parse_units(units_of(coordinate) or units)
    return float(own.convert(value, units)) if own is not None and own.is_convertible(units) else None


def level_at(coordinate: xr.DataArray) -> Level:
    """What a vertical coordinate says."""
    value = float(coordinate.values.item()) if coordinate.size == 1 else np.nan
    if is_parametric(coordinate) and coordinate.size > 1:
        return Level("lev")
    if is_pressure(coordinate) and units_of(coordinate):
        return Level("pressure", _in("Pa", coordinate, value) or value)
    way = direction(coordinate)
    # Layers of soil are too thin for the tolerances of air and sea.
    if way and "Land" not in str(coordinate.name) and (metres := _in("m", coordinate, value)) is not None:
        return Level("height", metres if way == "up" else -metres)
    return Level("plev" if is_pressure(coordinate) else str(coordinate.name), value)


def level_of(data: xr.Dataset, name: object, *, observed: bool = False) -> Level | None:
    """A field's level, from the best evidence that it has."""
    field = data[name]
    if _KIND in field.attrs:
        return Level(str(field.attrs[_KIND]), float(field.attrs.get(_VALUE, np.nan)))
    if stated := _IN_NAME.search(str(field.attrs.get("GRIB_name"))):
        return Level("height", float(stated[1]))
    if (named := long_named(name)) and named.height:
        return Level("height", named.height)
    kind = field.attrs.get("GRIB_typeOfLevel")
    if kind is not None and kind in field.coords:
        return level_at(field[kind])
    own = str(field.encoding.get("coordinates", "")).split()
    for label, coordinate in field.coords.items():
        if (
            coordinate.dims not in ((), (label,))
            or coordinate.dtype.kind not in "iuf"
            or not is_vertical(coordinate)
        ):
            continue
        level, meaning = level_at(coordinate), coordinate.attrs.get("standard_name")
        # A station's height may be that of its ground, and one field's screen height is not another's.
        is_ground = "altitude" in (label, meaning) or (observed and level.value > 0 and meaning != "height")
        is_shared = len(data.data_vars) > 1 and label not in own
        if level.kind != "height" or not (is_ground or (is_shared and level.value > 0)):
            return level
    return None


def require_one_level(data: xr.Dataset) -> None:
    """Refuse models that were stacked along ``model`` though each is at a level of its own."""
    stacked = [name for name, c in data.coords.variables.items() if c.dims == ("model",) and name != "model"]
    if not any(is_vertical(data[name]) for name in stacked):
        return
    for name in data.data_vars:
        levels = {
            str(model): level_of(data.isel(model=i), name) for i, model in enumerate(data["model"].values)
        }
        known = [level for level in levels.values() if level is not None]
        if any(known[0].differs_from(level, observed=False) for level in known):
            each = ", ".join(f"{model!r} at {level}" for model, level in levels.items())
            raise InputError(
                f"the models have {str(name)!r} at different levels ({each}); select the same of each"
            )
