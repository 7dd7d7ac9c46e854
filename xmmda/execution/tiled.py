"""The executor for large states: which tasks each tile has, and which of its neighbours' they wait for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda.algorithm.plan import Plan
from xmmda.execution import tile_learning, tile_tasks
from xmmda.execution.executor import Executor, WholeExecutor
from xmmda.execution.job import Job
from xmmda.execution.tile_learning import Banded
from xmmda.execution.tile_tasks import Finish
from xmmda.execution.tiles import Rows, band_edges, make_tiles, rows_in_bands, tiles_within
from xmmda.inputs.maps import GridMap, Window
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.learning.errors import Errors
from xmmda.learning.learners.radius import RADIUS
from xmmda.learning.regression import constant_nodes, slope_nodes
from xmmda.learning.training import ROUNDS


def executor_for(
    job: Job, stored: xr.Dataset | None, *, learning: bool = False, eager: bool = False
) -> Executor:
    """In tiles if the state is large, and nothing needs all of it at once.

    An ``eager`` operation computes at once, so small input is read first.
    """
    plan = job.plan
    if eager:
        job.forecasts.load_if_small()
    # Learning needs about as much room again for each tile.
    members = sum(plan.combination.working_sizes) * (2 if learning else 1)
    edges = [band_edges(labels.space, members) for labels in job.forecasts.model_labels]
    own = edges[plan.order[0]]
    is_whole = plan.is_dense or (job.observations and job.observations.function) or len(own) == 2
    errors = job.read_errors(stored, job.forecasts.leads, learning=learning, lazy=not is_whole)
    if job.observations or _neighbours(plan, errors, learning):
        errors = job.with_radius(errors)
    if not eager:
        places = plan.space.shape[0]
        held = 0 if job.forecasts.is_lazy else len(job.forecasts)
        plan.check_members(places if is_whole else int(np.diff(own).max()), held)
    if is_whole:
        return WholeExecutor(job, errors, learning=learning)
    return TiledExecutor(job, errors, edges, learning=learning)


def _neighbours(plan: Plan, errors: Sequence[Errors], learning: bool) -> int:
    return plan.combination.halo(errors, learning=learning) if len(plan.names) > 1 else 0


class TiledExecutor(Executor):
    """A forecast is a list of ``Piece``, one for each tile."""

    def __init__(self, job: Job, errors: list[Errors], edges: Sequence[Integers], *, learning: bool) -> None:
        super().__init__(job, errors, edges, learning=learning)
        self._plan = plan = job.plan
        self._tiles = make_tiles(plan.space.geometry, self.edges, _neighbours(plan, errors, learning))
        self._windows = {
            m: [self._window(m, mapping, tile.core) for tile in self._tiles]
            for m, mapping in enumerate(plan.maps)
            if isinstance(mapping, GridMap)
        }
        self._stored = {id(each): self._banded(each) for each in errors}
        self._near: dict[tuple[float, ...], list[list[int]]] = {}
        self.share(*self._tiles, self.edges)
        if learning:
            # Now, or each worker would work them out.
            for nodes in constant_nodes, slope_nodes:
                nodes(plan.training.setting.pyramid, plan.space.shape[1])

    def _forecast(self, i: int, errors: Any) -> list[Any]:
        return self._combined(i, errors, self.moments[i], partial(tile_tasks.piece, learning=self._learning))

    def _with_beside(self, i: int, forecast: list[Any], beside: list[int], errors: Any) -> list[Any]:
        finish = partial(tile_tasks.piece, learning=False)
        others = [
            [None] * len(forecast) if j < 0 else self._combined(j, errors, self.moments[i], finish)
            for j in beside
        ]
        return [self.call(tile_tasks.between, *pieces) for pieces in zip(forecast, *others, strict=True)]

    def members(self, i: int, forecast: list[Any]) -> list[Any]:
        return [self.call(tile_tasks.members, self._plan, piece) for piece in forecast]

    def shares(self, i: int, errors: Errors) -> list[Any]:
        return self._combined(i, errors, self.moments[i], tile_tasks.shares)

    def analyses(self, i: int, forecast: list[Any], errors: Errors) -> list[Any]:
        plan, observed = self._plan, self.observed(i)
        localisation = plan.localisation(plan.radius(errors))
        reach = localisation.reach + self._footprint
        partials = self._on_pieces(tile_tasks.partial_equivalents, forecast, observed)
        nearby = self._within(reach + self._footprint, localisation.stretch)
        settings = reach, Errors({RADIUS: errors[RADIUS]}), self.moments[i]
        return [
            self.call(
                tile_tasks.analyse_tile,
                *(plan, tile, piece, observed, [partials[j] for j in near], self._cores(near), *settings),
            )
            for tile, piece, near in zip(self._tiles, forecast, nearby, strict=True)
        ]

    def comparison(self, forecast: list[Any], observed: Any) -> Any:
        compared = self._compared(self._on_pieces(tile_tasks.seen, forecast, observed), observed)
        return self.call(getitem, self.call(tile_tasks.joined_comparisons, compared), 1)

    def changed(self, function: Callable[..., Errors], *errors: Any) -> Banded:
        banded = [self._in_bands(each) for each in errors]
        bands = zip(*(each.bands for each in banded), strict=True)
        return Banded([self.call(function, *own) for own in bands], banded[0].pooled)

    def collected(self, errors: list[Any], tallies: list[Any]) -> tuple[list[Errors], list[Integers]]:
        parts, tallies = self.compute([[list(self._in_bands(each)) for each in errors], tallies])
        return [tile_learning.whole(*each) for each in parts], tallies

    def _on_pieces(self, task: Callable[..., Any], forecast: list[Any], observed: Any) -> list[Any]:
        """A task for each tile on the observations that may touch it."""
        return [
            self.call(task, observed, piece, self._cores(near), tile.core.start)
            for tile, piece, near in zip(self._tiles, forecast, self._touching, strict=True)
        ]

    def _compared(self, seen: list[Any], observed: Any) -> list[Any]:
        partials = [self.call(getitem, each, 0) for each in seen]
        return [
            self.call(tile_tasks.compare_tile, self._plan, tile, observed, [partials[j] for j in near])
            for tile, near in zip(self._tiles, self._touching, strict=True)
        ]

    def _learned(self, errors: Any, forecast: list[Any], observed: Any, neighbour: Any) -> tuple[Banded, Any]:
        call, plan = self.call, self._plan
        (bands, pooled), seen = self._in_bands(errors), self._on_pieces(tile_tasks.seen, forecast, observed)
        summaries, compared = [call(getitem, each, 1) for each in seen], self._compared(seen, observed)
        before = [None] * len(bands) if neighbour is None else self._in_bands(neighbour).bands
        begun = []
        for j, near in enumerate(self._touching):
            shared = near, [summaries[k] for k in near], [compared[k] for k in near]
            begun.append(
                call(tile_learning.begin, plan, self.edges, j, bands[j], before[j], observed, *shared)
            )
        tally = call(sum, [call(getitem, each, 1) for each in begun])
        tiles = [call(tile_learning.start, plan, each, tally) for each in begun]
        for step in [tile_learning.advance] * (ROUNDS - 1) + [tile_learning.finish]:
            both = call(tile_learning.answer, plan, pooled, [call(getitem, each, 1) for each in tiles])
            answers, pooled = call(getitem, both, 0), call(getitem, both, 1)
            tiles = [call(step, plan, each, answers) for each in tiles]
        # What waits for the tally is the next time's input, which is of no use until this time is learned.
        return Banded(tiles, pooled), call(tile_learning.after, tally, answers)

    def _in_bands(self, errors: Errors | Banded) -> Banded:
        return errors if isinstance(errors, Banded) else self._stored[id(errors)]

    def _banded(self, errors: Errors) -> Banded:
        """Fields on Dask are read by the tasks that need them. Others go to a cluster's workers at once."""
        assert self.graph is not None
        lazy = {q: each for q, each in {**errors.values, **errors.sums}.items() if isinstance(each, da.Array)}
        rows = tuple(np.diff(self.edges).tolist())
        blocks = [
            self.graph.blocks_of(each.rechunk((rows, *each.shape[1:]), method="tasks"))
            for each in lazy.values()
        ]
        held = replace(
            errors | dict.fromkeys(lazy), sums={q: v for q, v in errors.sums.items() if q not in lazy}
        )
        parts = [
            *(tile_learning.cut(held, tile.core) for tile in self._tiles),
            tile_learning.pooled_sums(held),
        ]
        size = sum(getattr(each, "nbytes", 0) for each in (*held.values.values(), *held.sums.values()))
        *bands, pooled = self.graph.placed(parts, size)
        if lazy:
            bands = [
                self.call(tile_learning.with_fields, band, tuple(lazy), *own)
                for band, *own in zip(bands, *blocks, strict=True)
            ]
        return Banded(bands, pooled)

    def _combined(self, i: int, errors: Any, moment: Moment, finish: Finish) -> list[Any]:
        bands = self._reference_bands(i)
        band_errors = self._in_bands(errors).bands
        return [
            self.call(
                tile_tasks.combine_tile,
                *(self._plan, tile, [bands[j] for j in tile.rows], [band_errors[j] for j in tile.rows]),
                *(moment, finish),
            )
            for tile in self._tiles
        ]

    def _reference_bands(self, i: int) -> list[list[Any]]:
        """For each tile, each model's members on its core."""
        models = [[self._band(i, m, j) for j in range(len(edges) - 1)] for m, edges in enumerate(self._edges)]
        reference = models[self._plan.order[0]]
        for m, windows in self._windows.items():
            models[m] = [
                self.call(
                    tile_tasks.lift_band,
                    *(window, [models[m][j] for j in own], own, [reference[j] for j in other], other),
                )
                if own
                else self.call(np.full, (*window.shape, self._plan.sizes[m]), np.nan)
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
