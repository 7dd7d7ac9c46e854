"""Operations that treat each forecast on its own: combining, assimilating and weights.

A small state is one task a forecast. A large one is cut into tiles: each is combined with its halo, shows
itself to the observations that touch it, and is analysed once its neighbours have done the same.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda.exceptions import OptionError
from xmmda.filtering import quality
from xmmda.filtering.dense import DenseSolver
from xmmda.filtering.job import Job
from xmmda.filtering.local import PATCH_PLACES
from xmmda.filtering.observations import Observations
from xmmda.filtering.observed import Glimpse, Observed
from xmmda.filtering.plan import Plan
from xmmda.filtering.shrunk import area_size
from xmmda.filtering.step import Forecast, Step
from xmmda.filtering.tasks import Call, Graph, now
from xmmda.filtering.tiles import Tile, make_tiles, tile_edges
from xmmda.grids.axes import Labelled
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import single_threaded_blas
from xmmda.learning.errors import Errors, Moment


class Sweep:
    """One pass over every forecast and tile: at once for small data in memory, else as a Dask graph."""

    def __init__(
        self, job: Job, stored: xr.Dataset | None, *, whole: bool = False, learning: bool = False
    ) -> None:
        self.job, plan, forecasts = job, job.plan, job.forecasts
        self.errors = job.read_errors(stored, forecasts.leads, learning=learning)
        self.moments = job.moments(self.errors)
        neighbours = _neighbours(plan, self.errors)
        if neighbours or job.observations:
            self.errors = job.with_radius(self.errors)

        self.edges = np.array([0, plan.space.shape[0]])
        if whole or plan.is_dense or any(plan.links) or plan.options.obs_operator:
            forecasts.check_fits_in_memory("this operation")
        else:
            self.edges = tile_edges(plan.space, sum(plan.working_sizes))
        self.tiles = make_tiles(plan.space.geometry, self.edges, neighbours) if len(self.edges) > 2 else []
        self.graph = Graph() if forecasts.is_lazy or self.tiles else None
        self.call: Call = self.graph or now
        if self.graph:
            self.graph.share(
                plan, job.observations, *self.tiles, *([] if self.tiles else [job.step, *self.errors])
            )
        self._blocks = [self._access(array) for array in forecasts.arrays]
        self._tile_errors = [[errors.subset(tile.places) for tile in self.tiles] for errors in self.errors]
        if self.graph:
            self.graph.share(*(errors for lead in self._tile_errors for errors in lead))

    def __iter__(self) -> Iterator[tuple[int, Errors, Moment]]:
        for i, moment in enumerate(self.moments):
            yield i, self.errors[self.job.forecasts.lead_index[i]], moment

    def members(self, forecast: int, tile: int = 0) -> list[Any]:
        return [block(self.job.forecasts.position(forecast), tile) for block in self._blocks]

    def tile_forecasts(self, forecast: int, finish: Callable[[Step, Forecast, slice], Any]) -> list[Any]:
        """Combine each tile, and keep what ``finish`` makes of its core."""
        errors = self._tile_errors[self.job.forecasts.lead_index[forecast]]
        return [
            self.call(
                _combine_tile,
                self.job.plan,
                tile,
                [self.members(forecast, j) for j in tile.pieces],
                own,
                self.moments[forecast],
                finish,
            )
            for tile, own in zip(self.tiles, errors, strict=True)
        ]

    def gather(self, blocks: Sequence[Any], last: int, dtype: np.dtype[Any]) -> Any:
        """The array (*index, place, layer, last) of the blocks, lazy if the input is."""
        forecasts, n_layers = self.job.forecasts, self.job.plan.space.shape[1]
        if self.graph is None:
            return np.stack(blocks).reshape(*forecasts.shape, -1, n_layers, last)
        chunks = (
            *((1,) * size for size in forecasts.shape),
            tuple(np.diff(self.edges).tolist()),
            (n_layers,),
            (last,),
        )
        array = self.graph.array(blocks, chunks, dtype)
        return array if forecasts.is_lazy else array.compute()

    def _access(self, array: Any) -> Callable[[tuple[int, ...], int], Any]:
        if not isinstance(array, da.Array):
            return lambda position, tile: array[position][
                self.tiles[tile].core if self.tiles else slice(None)
            ]
        assert self.graph is not None
        rows = tuple(np.diff(self.edges).tolist()) if self.tiles else -1
        block = self.graph.blocks(array.rechunk((*[1] * (array.ndim - 3), rows, -1, -1)))
        return lambda position, tile: self.call(getitem, block((*position, tile, 0, 0)), (0,) * len(position))


def _neighbours(plan: Plan, errors: Sequence[Errors]) -> int:
    """How many places around each one its combination reads."""
    if len(plan.names) == 1 or plan.method == "pooled" or plan.options.weighting == "pointwise":
        return 0
    if not plan.is_shrunk:
        return PATCH_PLACES
    corrected = plan.options.correlated_errors and any(each.point_weights is not None for each in errors)
    return max(PATCH_PLACES, area_size(plan.space.geometry)) if corrected else 0


@single_threaded_blas()
def combine(job: Job, stored: xr.Dataset | None) -> Labelled:
    sweep, blocks = Sweep(job, stored), []
    for i, errors, moment in sweep:
        if sweep.tiles:
            blocks += sweep.tile_forecasts(i, combined_members)
        else:
            blocks.append(
                sweep.call(
                    combined_members,
                    job.step,
                    job.step.forecast(sweep.members(i), errors, moment, sweep.call),
                )
            )
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors)


@single_threaded_blas()
def weights(job: Job, stored: xr.Dataset | None) -> Labelled:
    sweep, blocks, forecasts = Sweep(job, stored), [], job.forecasts
    for i, errors, moment in sweep:
        if sweep.tiles:
            blocks += sweep.tile_forecasts(i, _shares)
        else:
            blocks.append(
                sweep.call(_shares, job.step, job.step.forecast(sweep.members(i), errors, moment, sweep.call))
            )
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
    sweep, matrices = Sweep(job, stored), []
    for i, errors, moment in sweep:
        solver = job.step.solver(errors)
        assert isinstance(solver, DenseSolver)
        matrices.append(solver.weights(job.step.prepare(forecasts.load(i), errors, moment)))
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
    sweep, blocks, counts = Sweep(job, stored), [], []
    call = sweep.call
    for i, errors, moment in sweep:
        observed = call(Observations.at, job.observations, i)
        if sweep.tiles:
            analysed = _analysed_tiles(sweep, i, observed, errors)
        else:
            analysed = [
                call(_analyse, job.step, job.step.forecast(sweep.members(i), errors, moment, call), observed)
            ]
        tallies = [call(getitem, each, 1) for each in analysed]
        blocks += [call(getitem, each, 0) for each in analysed]
        if sweep.graph:
            blocks[-1] = call(_report, blocks[-1], tallies)
        counts += tallies
    tally = {} if sweep.graph else {"mmda_observations": quality.report(counts, assimilating=True)}
    return job.ensemble(sweep.gather(blocks, len(job.plan.sources), job.plan.dtype), sweep.errors, **tally)


def combined_members(step: Step, forecast: Forecast, core: slice = slice(None)) -> Floats:
    return step.result(_core(step, forecast, core), forecast.prior.moment)


def _shares(step: Step, forecast: Forecast, core: slice = slice(None)) -> Floats:
    return step.shares(forecast)[core]


def _core(_: Step, forecast: Forecast, core: slice) -> Ensemble:
    return Ensemble(forecast.ensemble.mean[core], forecast.ensemble.anomalies[core])


def _analyse(step: Step, forecast: Forecast, observed: Observed) -> tuple[Floats, Integers]:
    analysis, status = step.analyse(forecast, observed)
    return step.result(analysis, forecast.prior.moment), quality.count(status)


def _report(members: Floats, tallies: Sequence[Integers]) -> Floats:
    quality.report([np.sum(tallies, axis=0)], assimilating=True)
    return members


def _combine_tile(
    plan: Plan,
    tile: Tile,
    blocks: Sequence[Sequence[Floats]],
    errors: Errors,
    moment: Moment,
    finish: Callable[[Step, Forecast, slice], Any],
) -> Any:
    members = [
        np.concatenate([block[rows] for block, rows in zip(model, tile.pieces.values(), strict=True)])
        for model in zip(*blocks, strict=True)
    ]
    step = Step(plan, tile.places)
    return finish(step, step.forecast(members, errors, moment), tile.core_in_places)


def _analysed_tiles(sweep: Sweep, forecast: int, observed: Any, errors: Errors) -> list[Any]:
    plan, tiles, call = sweep.job.plan, sweep.tiles, sweep.call
    assert sweep.job.observations is not None
    localisation, footprint = plan.localisation(plan.radius(errors)), sweep.job.observations.footprint
    reach = localisation.reach + footprint
    ensembles = sweep.tile_forecasts(forecast, _core)
    glimpses = [
        call(Observed.glimpse, observed, each, tile.core.start)
        for tile, each in zip(tiles, ensembles, strict=True)
    ]
    lows, highs = np.array([tile.low for tile in tiles]), np.array([tile.high for tile in tiles])
    analysed = []
    for tile, ensemble in zip(tiles, ensembles, strict=True):
        near = np.flatnonzero(
            tile.gap_to(lows, highs, plan.space.geometry, localisation.stretch) <= reach + footprint
        )
        arguments = (
            ensemble,
            observed,
            [glimpses[j] for j in near],
            reach,
            Errors(radius=errors.radius),
            sweep.moments[forecast],
        )
        analysed.append(call(_analyse_tile, plan, tile, *arguments))
    return analysed


def _analyse_tile(
    plan: Plan,
    tile: Tile,
    ensemble: Ensemble,
    network: Observed,
    glimpses: Sequence[Glimpse],
    reach: float,
    errors: Errors,
    moment: Moment,
) -> tuple[Floats, Integers]:
    """The tile's members, and the tally of the observations that lie in it."""
    step, stretch = Step(plan, tile.core), plan.localisation(plan.radius(errors)).stretch
    near = (tile.gap_to(network.points, network.points, plan.space.geometry, stretch) <= reach) & (
        network.element >= 0
    )
    observed, seen = network.where(near), network.see_tiles(glimpses, near)
    status = network.status.copy()
    status[near] = step.screen(observed, seen, network)
    analysis = step.assimilate(ensemble, errors, observed, seen, status[near])
    place = np.maximum(network.element, 0) // plan.space.shape[1]
    return step.result(analysis, moment), quality.count(
        status[(tile.core.start <= place) & (place < tile.core.stop)]
    )
