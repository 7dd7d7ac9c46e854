"""Operations that treat each forecast on its own: combining, assimilating and weights."""

from __future__ import annotations

from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import OptionError
from xmmda.filtering import quality
from xmmda.filtering.dense import DenseSolver
from xmmda.filtering.job import Job
from xmmda.filtering.tiled import sweep_over
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import single_threaded_blas


@single_threaded_blas()
def combine(job: Job, stored: xr.Dataset | None) -> Labelled:
    sweep = sweep_over(job, stored)
    blocks = [block for i, errors in sweep for block in sweep.members(i, sweep.forecast(i, errors))]
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors)


@single_threaded_blas()
def weights(job: Job, stored: xr.Dataset | None) -> Labelled:
    sweep, forecasts = sweep_over(job, stored), job.forecasts
    blocks = [block for i, errors in sweep for block in sweep.shares(i, errors)]
    shares = sweep.gather(blocks, len(forecasts.names), np.dtype(float))
    result = forecasts.labels.label(shares, forecasts.index, axis="model", coords={"model": forecasts.names})
    for variable in [result] if isinstance(result, xr.DataArray) else result.data_vars.values():
        variable.attrs = {"long_name": "share of the combined forecast", "units": "1"}
    return (
        result.isel(model=forecasts.input_order)
        .transpose("model", ...)
        .assign_attrs(job.record(sweep.errors))
    )


@single_threaded_blas()
def matrix_weights(job: Job, stored: xr.Dataset | None) -> xr.DataArray:
    plan, forecasts = job.plan, job.forecasts
    if not plan.is_dense or plan.is_shrunk or plan.method == "pooled":
        raise OptionError(
            "whole weight matrices need weighting='matrix' and solver='dense', and a method that weights"
        )
    sweep, matrices = sweep_over(job, stored), []
    for i, errors in sweep:
        solver = job.step.solver(errors)
        assert isinstance(solver, DenseSolver)
        matrices.append(solver.weights(job.step.prepare(forecasts.load(i), errors, sweep.moments[i])))
    values = np.reshape(matrices, (*forecasts.shape, *matrices[0].shape))
    coords: dict[Any, Any] = {dim: forecasts.labels.coords[dim].variable for dim in forecasts.index}
    for name, labels in plan.space.element_labels().items():
        coords |= {f"{side}_{name}": (side, labels) for side in ("row", "column")}
    result = xr.DataArray(
        values, coords | {"model": forecasts.names}, (*forecasts.index, "model", "row", "column"), "weight"
    )
    return result.isel(model=forecasts.input_order)


@single_threaded_blas()
def assimilate(job: Job, stored: xr.Dataset | None) -> Labelled:
    sweep, blocks, counts = sweep_over(job, stored), [], []
    call = sweep.call
    for i, errors in sweep:
        analysed = sweep.analyses(i, sweep.forecast(i, errors), errors)
        tallies = [call(getitem, each, 1) for each in analysed]
        blocks += [call(getitem, each, 0) for each in analysed]
        if sweep.graph:
            blocks[-1] = call(_report, blocks[-1], tallies)
        counts += tallies
    tally = {} if sweep.graph else {"mmda_observations": quality.report(counts, assimilating=True)}
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors, **tally)


def _report(members: Floats, tallies: Sequence[Integers]) -> Floats:
    quality.report([np.sum(tallies, axis=0)], assimilating=True)
    return members
