"""What a run with live models gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmmda.algorithm.step import Forecast
from xmmda.execution.job import Job
from xmmda.grids.axes import Labelled
from xmmda.grids.space import Dims
from xmmda.kernels.arrays import Floats
from xmmda.learning.learners.model_error import MODEL_ERROR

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
        What was learned, to pass on as ``errors=``.
    history
        The inflation, the radius, and each model's error variance and weight, as means over the state.
    """

    forecast: Labelled
    errors: xr.Dataset
    history: xr.Dataset
    analysis: Labelled | None = None
    smoothed: Labelled | None = None

    def __repr__(self) -> str:
        held = ", ".join(name for name, value in vars(self).items() if value is not None)
        return f"<xmmda.Run {dict(self.forecast.sizes)}: {held}>"


def summary(job: Job, forecast: Forecast) -> dict[str, Any]:
    """One entry of the history."""
    errors, shares = forecast.prior.errors, forecast.combined.shares
    present, radius = forecast.prior.counts > 0, job.plan.radius(errors)
    covered = present.any(axis=-1)
    variances = (
        0 * present if errors[MODEL_ERROR] is None else errors[MODEL_ERROR][:, : present.shape[1]] * present
    )
    return {
        "inflation": np.mean(forecast.inflation),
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
    return xr.Dataset(variables, {**coords, "model": job.plan.names}).isel(model=job.forecasts.input_order)
