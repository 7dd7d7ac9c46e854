"""Time means of score series, with standard errors that allow for autocorrelation."""

from __future__ import annotations

import numpy as np
import xarray as xr

_MOST_BATCHES = 20
# In cycles. A batch must outlast the scores' memory for the batches' means to be independent.
_SHORTEST_BATCH = 25


def mean_and_error(series: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over ``cycle``, and its standard error from the scatter of consecutive batches' means."""
    length = series.sizes["cycle"]
    count = int(np.clip(length // _SHORTEST_BATCH, 2, _MOST_BATCHES))
    batches = series.coarsen(cycle=length // count, boundary="trim").construct(cycle=("batch", "within"))
    means = batches.mean("within", skipna=False)
    error = means.std("batch", ddof=1, skipna=False) / means.sizes["batch"] ** 0.5
    return series.mean("cycle", skipna=False), error
