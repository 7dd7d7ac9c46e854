"""The report on each observation: its departure from the forecast, and whether it is used."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.algorithm import quality
from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.grids.axes import FORECAST_DIMS
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import Status
from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas

_DESCRIPTIONS = {
    "observed": "observed value",
    "error": "standard deviation of the observation's error",
    "forecast": "mean of the combined forecast",
    "spread": "standard deviation of the combined forecast",
    "departure": "observation minus forecast",
}


@single_threaded_blas()
def innovations(job: Job, stored: xr.Dataset | None) -> xr.Dataset:
    executor, observations = executor_for(job, stored, eager=True), job.observed
    tasks = {
        i: executor.comparison(executor.forecast(i, errors), executor.observed(i))
        for i, errors in executor
        if observations.has_any(i)
    }
    parts: list[dict[str, Any]] = []
    for i, (status, mean, variance, _) in zip(tasks, executor.compute(list(tasks.values())), strict=True):
        observed, spread = observations.at(i), np.sqrt(variance) + 0 * mean
        parts.append(_part(observed.rows, observed.values, np.sqrt(observed.noise), status, mean, spread, i))
    parts += _unmatched(observations)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows, forecast, status = (columns.pop(name) for name in ("row", "index", "status"))

    units = {series.template.attrs.get("units") for series in observations.series}
    shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    columns["departure"] = columns["observed"] - columns["forecast"]
    variables: dict[str, Any] = {
        name: ("observation", values, {"long_name": _DESCRIPTIONS[name], **shared})
        for name, values in columns.items()
    }
    variables["status"] = "observation", np.array([each.name for each in Status])[status]
    variables["used"] = "observation", status == Status.used
    counts = {
        f"count_{each.name}": int(total) for each, total in zip(Status, quality.count(status), strict=True)
    }
    return xr.Dataset(variables, _point_labels(observations, rows) | _time_labels(job, forecast), counts)


def _part(
    rows: Integers, values: Floats, error: Floats, status: Any, mean: Any, spread: Any, index: int
) -> dict[str, Any]:
    columns = {
        "row": rows,
        "observed": values,
        "error": error,
        "status": status,
        "forecast": mean,
        "spread": spread,
        "index": index,
    }
    return {name: np.broadcast_to(column, len(rows)) for name, column in columns.items()}


def _unmatched(observations: ObservationRecord) -> list[dict[str, Any]]:
    """Rows of tables that no forecast is valid for. Other times of gridded data are not asked about."""
    parts = []
    for start, series, match in zip(
        observations.starts, observations.series, observations.matches, strict=False
    ):
        if series.row_time is not None:
            left = np.flatnonzero(~np.isin(series.row_time, match[match >= 0]))
            values, errors = series.values[0, left], series.errors[0, left]
            parts.append(_part(start + left, values, errors, int(Status.no_forecast), np.nan, np.nan, -1))
    return parts


def _point_labels(observations: ObservationRecord, rows: Integers) -> dict[Any, Any]:
    attrs: dict[Any, Any] = {}

    def table(series: ObservedVariable) -> pd.DataFrame:
        template, columns = series.template, {}
        for name, coordinate in template.coords.variables.items():
            if name not in (*FORECAST_DIMS, *_DESCRIPTIONS, "observation", "status", "used"):
                columns[name] = (
                    coordinate.set_dims(dict(template.sizes)).transpose(*template.dims).values.ravel()
                )
                attrs[name] = coordinate.attrs
        if series.row_time is not None and series.times is not None:
            columns["time"] = pd.Series(series.times).reindex(series.row_time).to_numpy()
        return pd.DataFrame(columns | {"variable": str(series.name)}, index=range(template.size))

    points = pd.concat(map(table, observations.series)).iloc[rows]
    return {name: ("observation", _plain(column), attrs.get(name, {})) for name, column in points.items()}


def _plain(column: pd.Series) -> np.ndarray:
    return np.asarray(
        column.fillna("").to_numpy(str) if pd.api.types.infer_dtype(column) == "string" else column.to_numpy()
    )


def _time_labels(job: Job, forecast: Integers) -> dict[Any, Any]:
    """The forecasts' own times, except where every row of a table has one of its own."""
    forecasts, labels = job.forecasts, {}
    times = {
        dim: forecasts.labels.coords[dim].values[position]
        for dim, position in zip(
            forecasts.index, np.indices(forecasts.shape).reshape(-1, len(forecasts)), strict=True
        )
    }
    if forecasts.valid is not None and any(series.row_time is None for series in job.observed.series):
        times["time"] = forecasts.valid
    else:
        times.pop("time", None)
    for name, values in times.items():
        labels[name] = "observation", pd.Series(values).reindex(forecast).to_numpy()
    return labels
