"""The report on each observation: its departure from the forecast, and whether it is used."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import FORECAST_DIMS
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas

# Some rows of the table, as plain columns.
Rows = dict[str, np.ndarray]

_DESCRIPTIONS = {
    "observed": "observed value",
    "error": "standard deviation of the observation's error",
    "forecast": "mean of the combined forecast",
    "spread": "standard deviation of the combined forecast",
    "departure": "observation minus forecast",
    "analysis": "mean of the analysis",
    "analysis_spread": "standard deviation of the analysis",
    "analysis_departure": "observation minus analysis",
}
_RESERVED = (
    *FORECAST_DIMS,
    *_DESCRIPTIONS,
    "observation",
    "status",
    "used",
    "forecast_time",
    "passive",
    "quantity",
)


@single_threaded_blas()
def innovations(job: Job, stored: xr.Dataset | None) -> xr.Dataset:
    executor, observations, forecasts = executor_for(job, stored, eager=True), job.observed, job.forecasts
    tasks = {
        int(case[0]): executor.comparison(case, errors)
        for case, errors in executor
        if observations.has_any(case[0])
    }
    parts = []
    for i, (status, mean, variance) in zip(tasks, executor.compute(list(tasks.values())), strict=True):
        observed = observations.as_reported(i)
        mean, misses = observations.directions.as_reported(observed, i, observations.schedule.beside[i], mean)
        misses = misses if observed.multiples is None else misses * observed.multiples
        parts.append(compared(observed, i, status, (mean, variance)) | {"departure": misses})
    # Other times of gridded data are not asked about.
    parts += unmatched(observations, [series.row_time is not None for series in observations.series])
    positions = np.indices(forecasts.shape).reshape(-1, len(forecasts))
    labels = {
        str(dim): forecasts.labels.coords[dim].values[position]
        for dim, position in zip(forecasts.index, positions, strict=True)
    }
    if forecasts.valid is not None and observations.window is not None:
        labels["forecast_time"] = forecasts.valid
    return counted(table(observations, parts, labels)).assign_attrs(source=job.source)


def compared(
    observed: ObservationVector,
    index: int,
    status: Integers,
    forecast: tuple[Floats, Floats],
    analysis: tuple[Floats, Floats] | None = None,
) -> Rows:
    """The rows of one forecast's observations, given the mean and the variance of their equivalents."""
    assert observed.times is not None
    multiples = 1.0 if observed.multiples is None else observed.multiples
    rows: Rows = {
        "row": observed.rows,
        "time": observed.times,
        "index": np.full(len(observed), index),
        "status": status,
        "observed": observed.values * np.nan_to_num(multiples, nan=1),
        "error": np.sqrt(observed.noise) * np.nan_to_num(multiples, nan=1),
    }
    for names, moments in (("forecast", "spread"), forecast), (("analysis", "analysis_spread"), analysis):
        if moments is not None:
            rows |= zip(
                names,
                (moments[0] * multiples, (np.sqrt(moments[1]) + 0 * moments[0]) * multiples),
                strict=True,
            )
    return rows


def unmatched(observations: ObservationRecord, wanted: Sequence[bool]) -> list[Rows]:
    """The reports of the ``wanted`` series that belong to no forecast."""
    parts = []
    for number in np.flatnonzero(wanted):
        series, times = observations.series[number], observations.unmatched()[number]
        if series.row_time is None:
            points, time = (
                np.tile(np.arange(series.template.size), len(times)),
                times.repeat(series.template.size),
            )
            values, errors = (np.ravel(array[times]) for array in (series.values, series.errors))
        else:
            points = np.flatnonzero(np.isin(series.row_time, np.append(times, -1)))
            time, values, errors = series.row_time[points], series.values[0, points], series.errors[0, points]
        rows: Rows = {
            "row": observations.starts[number] + points,
            "time": time,
            "observed": values,
            "error": errors,
        }
        parts.append(
            rows | {"index": np.full(len(time), -1), "status": np.full(len(time), Status.no_forecast)}
        )
    return parts


def table(
    observations: ObservationRecord,
    parts: Sequence[Rows],
    labels: dict[str, np.ndarray],
    *,
    analysed: bool = False,
) -> xr.Dataset:
    """``labels`` have a value for each forecast. A column that a part lacks is NaN there."""
    names = ["row", "time", "index", "status", "observed", "error", "forecast", "spread"]
    names += ["departure"] * any("departure" in part for part in parts)
    columns = {
        name: np.concatenate([part.get(name, np.full(len(part["row"]), np.nan)) for part in parts])
        for name in names + ["analysis", "analysis_spread"] * analysed
    }
    rows, times, index, status = (columns.pop(name) for name in ("row", "time", "index", "status"))
    for estimate, name in ("forecast", "departure"), ("analysis", "analysis_departure"):
        if estimate in columns and name not in columns:
            columns[name] = columns["observed"] - columns[estimate]
    units = {series.template.attrs.get("units") for series in observations.series}
    shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    variables: dict[str, Any] = {
        name: ("observation", columns[name], {"long_name": description, **shared})
        for name, description in _DESCRIPTIONS.items()
        if name in columns
    }
    variables["status"] = "observation", np.array([each.name for each in Status])[status]
    variables["used"] = "observation", status == Status.used
    coords = {name: ("observation", _taken(values, index)) for name, values in labels.items()}
    coords |= _own_labels(observations, rows, times, index)
    if "forecast_time" in labels and labels["forecast_time"].dtype == object:
        # cftime has no missing date that could be written to a file.
        coords["forecast_time"][1][index < 0] = coords["time"][1][index < 0]
    return xr.Dataset(variables, coords)


def counted(table: xr.Dataset) -> xr.Dataset:
    """With the number of each status as an attribute."""
    counts = pd.Series(table["status"].values).value_counts()
    return table.assign_attrs({f"count_{each.name}": int(counts.get(each.name, 0)) for each in Status})


def _own_labels(
    observations: ObservationRecord, rows: Integers, times: Integers, index: Integers
) -> dict[Any, Any]:
    """Each report's variable, coordinates and time."""
    attrs: dict[Any, Any] = {}
    texts: set[Any] = {"variable", "set"}

    def frame(series: ObservedVariable, start: int, set_name: str) -> pd.DataFrame:
        template, own = (
            series.template,
            np.flatnonzero((start <= rows) & (rows < start + series.template.size)),
        )
        columns = {}
        for name, coordinate in template.coords.variables.items():
            if name not in _RESERVED:
                values = coordinate.set_dims(dict(template.sizes)).transpose(*template.dims).values
                columns[name], attrs[name] = values.ravel()[rows[own] - start], coordinate.attrs
                if pd.api.types.infer_dtype(coordinate.values.flat[:1]) == "string":
                    texts.add(name)
        is_timed = series.row_time is not None or observations.window is not None or series.periods
        if series.times is not None and is_timed:
            columns["time"] = _taken(series.times, times[own])
        elif observations.valid is not None:
            columns["time"] = _taken(observations.valid, index[own])
        return pd.DataFrame(columns | {"variable": str(series.name), "set": set_name}, index=own)

    frames = list(map(frame, observations.series, observations.starts, observations.names))
    points = pd.concat(frames).sort_index() if frames else pd.DataFrame(columns=sorted(texts))
    return {
        name: (
            "observation",
            column.astype(object).where(column.notna(), "").to_numpy(str)
            if name in texts
            else column.to_numpy(),
            attrs.get(name, {}),
        )
        for name, column in points.items()
    }


def _taken(values: np.ndarray, index: Integers) -> np.ndarray:
    """Missing where the index is -1."""
    return np.array(pd.Series(values).reindex(index).to_numpy())
