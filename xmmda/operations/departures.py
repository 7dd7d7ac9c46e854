"""A table of innovations summed up: departures, spread and counts by set, level and time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.files.labels import as_text, restore_labels
from xmmda.grids.axes import is_pressure
from xmmda.grids.levels import to_si, vertical_coordinates
from xmmda.inputs.observation_vector import Status

# Reports at more levels than this go to the nearest of some round ones.
_MOST_LEVELS = 20
_HECTOPASCALS = np.array(
    [1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000.0]
)
_ROUND = np.append(0, np.outer(10.0 ** np.arange(6), [1, 2, 5]))


def is_innovations(data: object) -> TypeGuard[xr.Dataset]:
    return isinstance(data, xr.Dataset) and {"departure", "spread", "status"} <= data.variables.keys()


def departures(innovations: xr.Dataset, by: Sequence[str] = ("set", "level", "time")) -> pd.DataFrame:
    """The statistics are of the reports that were used; in the rows that are ``passive``, of those."""
    table = restore_labels(innovations).compute()
    status = as_text(table["status"].variable).values
    times = next((table[name].values for name in ("forecast_time", "time") if name in table.variables), None)
    keys = {
        "set": as_text(table["set" if "set" in table.variables else "variable"].variable).values,
        "level": _levels(table),
        "time": times,
        "passive": (status == "passive") if "passive" in status else None,
    }
    groups = {name: key for name, key in keys.items() if key is not None and name in (*by, "passive")}
    counts = np.isin(status, ["used", "passive"])
    means = {"bias": table["departure"]}
    squares = {
        "rmse": "departure",
        "spread": "spread",
        "error": "error",
        "analysis_rmse": "analysis_departure",
    }
    squares = {column: name for column, name in squares.items() if name in table}
    means |= {column: table[name] ** 2 for column, name in squares.items()}
    rows = pd.DataFrame(
        groups
        | {
            each.name: status == each.name
            for each in Status
            if each.name in status and each.name != "passive"
        }
        | {column: np.where(counts, values, np.nan) for column, values in means.items()}
    ).groupby(list(groups), dropna=False)
    averages = rows[list(means)].mean()
    averages[list(squares)] **= 0.5
    tally = rows.sum().drop(columns=list(means))
    return pd.concat([rows.size().rename("reports"), tally, averages], axis=1)


def _levels(table: xr.Dataset) -> np.ndarray | None:
    """Each report's, in the units of the first vertical coordinate that it has."""
    levels = np.full(table.sizes["observation"], np.nan)
    for coordinate in (table[name] for name in vertical_coordinates(table["departure"])):
        values = np.broadcast_to(coordinate.values, levels.shape).astype(float)
        if len(np.unique(values[np.isfinite(values)])) > _MOST_LEVELS:
            is_air = is_pressure(coordinate) and to_si(coordinate) < 1e4
            rounded = _HECTOPASCALS * 100 / to_si(coordinate) if is_air else _ROUND
            nearest = np.searchsorted((rounded[1:] + rounded[:-1]) / 2, np.abs(values))
            values = np.sign(values) * rounded[nearest]
        levels = np.where(np.isnan(levels), values, levels)
    return levels if np.isfinite(levels).any() else None
