"""The executor for large states: which tasks each tile has, and which of its neighbours' they wait for."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xmmda.enkf.extremes import MODEL_EXTREMES, OBSERVED_EXTREMES, TYPICAL_MISS
from xmmda.enkf.hybrid import Hybrid
from xmmda.enkf.interpolation import HybridSolver
from xmmda.enkf.learning.radius import RADIUS
from xmmda.enkf.plan import Plan
from xmmda.enkf.step import Step
from xmmda.execution import tile_tasks
from xmmda.execution.executor import Executor
from xmmda.execution.job import Job
from xmmda.execution.tiles import (
    Rows,
    band_edges,
    bands_for_threads,
    make_tiles,
    rows_in_bands,
    tiles_within,
    times_at_once,
)
from xmmda.inputs.maps import GridMap, Window
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.state.errors import Errors, Quantity

# Times at once. Learning takes them block by block; other work is fastest while it fits in the cache.
_MOST_LEARNED, _MOST_COMBINED = 256, 64


def executor_for(
    job: Job,
    stored: xr.Dataset | None,
    *,
    learning: bool = False,
    eager: bool = False,
    in_blocks: bool = False,
) -> Executor:
    """In tiles if the state is large, and nothing needs all of it at once.

    An ``eager`` operation computes at once, so small input is read first. One that works ``in_blocks`` takes
    several times together, if the way of combining can.
    """
    plan, forecasts = job.plan, job.forecasts
    if eager:
        forecasts.load_if_small()
        if job.predictors:
            job.predictors.load_if_small()
    members, longest = sum(plan.combination.working_sizes), plan.combination.longest_block if in_blocks else 1
    fewest = bands_for_threads(plan.space, members) if min(longest, len(forecasts)) > 1 else 1
    edges = [band_edges(labels.space, members, fewest) for labels in forecasts.model_labels]
    is_whole = (
        plan.is_dense or (job.observations and job.observations.function) or len(edges[plan.order[0]]) == 2
    )
    if is_whole:
        forecasts.check_fits_in_memory("this operation")
        edges = [np.array([0, labels.space.shape[0]]) for labels in forecasts.model_labels]
    errors = job.read_errors(stored, forecasts.leads, learning=learning, lazy=not is_whole)
    if learning:
        errors = [in_memory(each) for each in errors]
    if job.observations or _neighbours(plan, errors, learning):
        errors = job.with_radius(errors)
    own, at_once = edges[plan.order[0]], 1
    if longest > 1:
        at_once = times_at_once(own, plan.space.shape[1] * max(members, len(plan.sources)))
        # A lazy result follows its input's chunks, so that a part of it reads only that part.
        at_once = min(at_once, max(forecasts.times_in_chunk, longest if learning else 1))
        at_once = min(at_once, _MOST_LEARNED if learning else _MOST_COMBINED)
    if not eager:
        plan.check_members(int(np.diff(own).max()), 0 if forecasts.is_lazy else len(forecasts))
    return (Executor if is_whole else TiledExecutor)(job, errors, edges, at_once, learning=learning)


def _neighbours(plan: Plan, errors: Sequence[Errors], learning: bool) -> int:
    return plan.combination.halo(errors, learning=learning) if len(plan.names) > 1 else 0


def _for_observations(errors: Errors) -> Errors:
    """The little that the screen and the solvers need."""
    return Errors() | {
        q: errors[q]
        for q in (RADIUS, MODEL_EXTREMES, OBSERVED_EXTREMES, TYPICAL_MISS)
        if errors[q] is not None
    }


def in_memory(errors: Errors, but: Sequence[Quantity] = ()) -> Errors:
    lazy = ({q: each for q, each in whole.items() if q not in but} for whole in (errors.values, errors.sums))
    values, sums = (dict(zip(each, dask.compute(*each.values()), strict=True)) for each in lazy)
    return replace(errors, values={**errors.values, **values}, sums=sums)


class TiledExecutor(Executor):
    def __init__(
        self, job: Job, errors: list[Errors], edges: Sequence[Integers], at_once: int, *, learning: bool
    ) -> None:
        super().__init__(job, errors, edges, at_once, learning=learning)
        self._plan = plan = job.plan
        observed = job.observations if learning else None
        keep = plan.combination.longest_block > 1
        self._tiles = make_tiles(
            plan.space, self.edges, _neighbours(plan, errors, learning), observed, keep=keep
        )
        self._steps = [Step(plan, tile.extent, tile.geometry) for tile in self._tiles]
        self._windows = {
            m: [self._window(m, mapping, tile.core) for tile in self._tiles]
            for m, mapping in enumerate(plan.maps)
            if isinstance(mapping, GridMap)
        }
        self._cuts: dict[Any, list[Any]] = {}
        self._hybrids: dict[Errors, Hybrid | None] = {}
        self._near: dict[tuple[float, ...], list[list[int]]] = {}
        self.share(*self._tiles, *self._steps)
        if learning:
            # Now, or each worker would work them out.
            for kind in "node", "region":
                plan.setting.nodes(kind)

    def forecast(
        self, cases: Integers, errors: Any, moments: Sequence[Moment] = (), *, quiet: bool = True
    ) -> list[Any]:
        bands = self._reference_bands(cases, errors)
        moments = moments or self.moments_of(cases)
        extra = [self._extra(cases, j) for j in range(len(bands))]
        return [
            self.call(
                tile_tasks.combine_tile,
                *(step, tile, [bands[j] for j in tile.rows], [extra[j] for j in tile.rows], own, moments),
                quiet,
            )
            for step, tile, own in zip(self._steps, self._tiles, self._cut(errors), strict=True)
        ]

    def analyses(self, case: Integers, errors: Errors) -> list[Any]:
        plan, observed = self._plan, self.observed(case[0])
        pieces, partials = self._pieces(case, errors, observed)
        localisation = plan.localisation(plan.radius(errors))
        if errors not in self._hybrids:
            self._hybrids[errors] = plan.combination.hybrid(errors)
            self.share(self._hybrids[errors])
        reach = localisation.reach
        if hybrid := self._hybrids[errors]:
            network = self.job.observed.like_those_at(case[0])
            reach = HybridSolver.of(plan, hybrid, network).boxes.reach(network)
        reach += self._footprint
        nearby = self._within(reach + self._footprint, localisation.stretch)
        settings = reach, _for_observations(errors), hybrid, self.moments[case[0]]
        return [
            self.call(
                tile_tasks.analyse_tile,
                *(plan, tile, piece, observed, [partials[j] for j in near], self._cores(near), *settings),
            )
            for tile, piece, near in zip(self._tiles, pieces, nearby, strict=True)
        ]

    def comparison(self, case: Integers, errors: Errors) -> Any:
        observed = self.observed(case[0])
        partials = self._pieces(case, errors, observed, quiet=False)[1]
        needed = _for_observations(errors)
        compared = [
            self.call(tile_tasks.compare_tile, step, observed, [partials[j] for j in near], needed)
            for step, near in zip(self._steps, self._touching, strict=True)
        ]
        return self.call(tile_tasks.joined_comparisons, compared)

    def _pieces(
        self, case: Integers, errors: Errors, observed: Any, *, quiet: bool = True
    ) -> tuple[list[Any], list[Any]]:
        """Each tile's members, and its part in H of the observations that may touch it."""
        pieces = self._on_tiles(tile_tasks.piece, self.in_window(case, errors, quiet=quiet))
        return pieces, [
            self.call(tile_tasks.partial_equivalents, observed, piece, self._cores(near), tile.core.start)
            for tile, piece, near in zip(self._tiles, pieces, self._touching, strict=True)
        ]

    def _cut(self, errors: Any) -> list[Any]:
        if errors not in self._cuts:
            indices = (tile.extent.index for tile in self._tiles)
            if isinstance(errors, Errors):
                self._cuts[errors] = [self._placed(errors.subset(index)) for index in indices]
            else:
                self._cuts[errors] = [self.call(Errors.subset, errors, index) for index in indices]
        return self._cuts[errors]

    def _placed(self, errors: Errors) -> Any:
        """Fields on Dask are read by the tasks that need them."""
        assert self.graph is not None
        lazy = {q: each for q, each in errors.values.items() if isinstance(each, da.Array)}
        blocks = [self.graph.blocks_of(each.rechunk(-1, method="tasks"))[0] for each in lazy.values()]
        held = self.graph.placed(errors | dict.fromkeys(lazy))
        return self.call(tile_tasks.with_fields, held, tuple(lazy), *blocks) if lazy else held

    def _reference_bands(self, cases: Integers, errors: Any) -> list[list[Any]]:
        """For each tile, each model's members on its core."""
        models = [
            [self._band(cases, m, j) for j in range(len(edges) - 1)] for m, edges in enumerate(self._edges)
        ]
        reference = models[self._plan.order[0]]
        call: Callable[..., Any] = operator.call if isinstance(errors, Errors) else self.call
        norms = call(Step.native_norms, self.job.step, errors) if self._windows else ()
        for m, windows in self._windows.items():
            models[m] = [
                self.call(
                    tile_tasks.lift_band,
                    *(window, [models[m][j] for j in own], own, [reference[j] for j in other], other),
                    *(norms, (m, self._plan.order[0])),
                )
                if own
                else self.call(np.full, (len(cases), *window.shape, self._plan.sizes[m]), np.nan)
                for window, own, other in windows
            ]
        return [list(band) for band in zip(*models, strict=True)]

    def _window(self, model: int, mapping: GridMap, core: slice) -> tuple[Window, Rows, Rows]:
        window = mapping.window(
            np.arange(core.start, core.stop), extend=self._plan.combination.extends_regions
        )
        rows = rows_in_bands(window.own, self._edges[model]), rows_in_bands(window.reference, self.edges)
        self.share(window, *rows)
        return window, *rows

    @property
    def _touching(self) -> list[list[int]]:
        """For each tile, those that one observation's H may span together with it."""
        return self._within(2 * self._footprint)

    @property
    def _footprint(self) -> float:
        return self.job.observed.footprint

    def _cores(self, tiles: Sequence[int]) -> tuple[slice, ...]:
        return tuple(self._tiles[j].core for j in tiles)

    def _within(self, reach: float, stretch: Floats | float = 1.0) -> list[list[int]]:
        key = reach, *np.ravel(stretch)
        if key not in self._near:
            self._near[key] = tiles_within(self._tiles, reach, self._plan.space.geometry, stretch)
        return self._near[key]
