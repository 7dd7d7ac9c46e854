"""What a run with live models gives back."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmmda.enkf.learning.model_error import MODEL_ERROR
from xmmda.enkf.step import Forecast
from xmmda.execution.job import Job
from xmmda.grids.axes import Labelled
from xmmda.grids.space import Dims
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble
from xmmda.operations import innovations
from xmmda.operations.live.checkpoint import joined

# A stored table up to this size is read, since rows in Dask cannot be picked by their values.
_LOADED_BYTES = 256 * 2**20
_HISTORY = {
    "inflation": "mean factor on the combined covariance",
    "radius": "localisation half-width",
    "model_error": "mean model error variance",
    "weight": "mean share of the combined forecast",
}


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The outcome of ``Filter.cycle`` or ``Filter.forecast``.

    Attributes
    ----------
    forecast
        The combined forecasts, none of which has seen the observations of its own time.
    analysis
        The analyses. None from ``Filter.forecast``.
    smoothed
        The analyses after later observations too, if ``cycle`` was given a ``lag``.
    errors
        What was learned, to pass on as ``errors=``. They hold only the models that were run. A cycle's
        ``bias`` is the models' common drift plus each one's lasting difference from the weighted mean.
    history
        The inflation, the radius, and each model's error variance and weight, as means over the state.
        From ``Filter.cycle``, also the ``obs_error_factor`` on each ``set``'s stated standard deviation.
    innovations
        Every observation, as in ``Filter.innovations``, and also its ``analysis``, ``analysis_spread`` and
        ``analysis_departure``. ``forecast_time`` is the cycle that it went to. None from ``Filter.forecast``.

    Examples
    --------
    >>> import xmmda
    >>> from xmmda.models import Lorenz96, twin_experiment
    >>> model = Lorenz96()
    >>> twin = twin_experiment(model, {"a": 10}, cycles=5, interval=0.1, obs_error=1)
    >>> run = xmmda.Filter().cycle({"a": model}, twin.initial, twin.obs)
    >>> run.history.inflation.dims
    ('time',)
    """

    forecast: Labelled
    errors: xr.Dataset
    history: xr.Dataset
    analysis: Labelled | None = None
    smoothed: Labelled | None = None
    innovations: xr.Dataset | None = None

    def __repr__(self) -> str:
        held = ", ".join(name for name, value in vars(self).items() if value is not None)
        return f"<xmmda.Run {dict(self.forecast.sizes)}: {held}>"


def summary(job: Job, forecast: Forecast, restart_inflation: Floats | float = 1.0) -> dict[str, Any]:
    """One entry of the history."""
    errors, shares = forecast.prior.errors, forecast.combined.shares
    present, radius = np.moveaxis(forecast.prior.counts[:, 0], 0, -1) > 0, job.plan.radius(errors)
    covered = present.any(axis=-1)
    variances = (
        0 * present if errors[MODEL_ERROR] is None else errors[MODEL_ERROR][:, : present.shape[1]] * present
    )
    return {
        "inflation": np.mean(forecast.inflation * restart_inflation),
        "radius": np.inf if radius is None else np.nan if isinstance(radius, Mapping) else radius,
        "model_error": variances.sum(axis=(0, 1)) / np.maximum(present.sum(axis=(0, 1)), 1),
        "weight": shares[covered].sum(axis=0) / covered.sum(),
    }


def history(
    job: Job, entries: Sequence[Mapping[str, Any]], coords: Mapping[str, Any], index: Dims
) -> xr.Dataset:
    shape = [len(coords[str(dim)]) for dim in index]
    variables = {}
    for name, description in _HISTORY.items():
        values: Floats = np.array([entry[name] for entry in entries], float)
        dims = (*index, "model")[: len(index) + values.ndim - 1]
        variables[name] = dims, values.reshape(*shape, *values.shape[1:]), {"long_name": description}
    if "obs_error_factor" in entries[0]:
        factors = np.array([entry["obs_error_factor"] for entry in entries])
        about = {"long_name": "factor on the stated standard deviation of the observations' error"}
        variables["obs_error_factor"] = (*index, "set"), factors, about
        coords = {**coords, "set": list(job.plan.setting.sets.names)}
    return xr.Dataset(variables, {**coords, "model": job.plan.names}).isel(model=job.forecasts.input_order)


def innovations_table(job: Job, parts: Sequence[innovations.Rows]) -> xr.Dataset:
    assert job.observed.valid is not None
    return innovations.table(job.observed, parts, {"forecast_time": job.observed.valid}, analysed=True)


def recovered_innovations(job: Job, saved: Mapping[str, Any]) -> xr.Dataset:
    """Those of a store that kept none, from its members."""
    labels, parts = job.forecasts.labels, []
    for k in range(saved["forecast"].sizes["time"]):
        observed = job.observed.at(k)
        before, after = (
            observed.apply(Ensemble.of(labels.members(saved[name].isel(time=k).compute())))
            for name in ("forecast", "analysis")
        )
        status, moments = (
            job.step.screen(observed, before, [observed]),
            [(e.mean, e.variance) for e in (before, after)],
        )
        parts.append(innovations.compared(observed, k, status, *moments))
    return innovations_table(job, parts)


def all_innovations(job: Job, table: xr.Dataset) -> xr.Dataset:
    """With the reports that went to no cycle, which are not stored, since a longer run may use them.

    Fields that stay in Dask are not read for that.
    """
    table = table.drop_attrs(deep=False)
    table = table.compute() if table.nbytes < _LOADED_BYTES else table
    rest = innovations.unmatched(job.observed, [not each.lazy_arrays for each in job.observed.series])
    if any(len(part["row"]) for part in rest):
        table = joined([table, innovations_table(job, rest)])
    return innovations.counted(table).assign_attrs(source=job.source)


def mention_unmatched(job: Job) -> None:
    pairs = zip(job.observed.series, job.observed.unmatched(), strict=True)
    if left := sum(series.count(times) for series, times in pairs):
        remedy = "extend times=" if job.options.window is None else "widen window=, or add times="
        logging.getLogger("xmmda").warning(
            "%d report(s) are too far from the times of the analyses, and are not used; %s", left, remedy
        )
