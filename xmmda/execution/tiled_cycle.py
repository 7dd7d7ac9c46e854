"""``one_cycle`` for a state that is too large to work on whole.

The tiles are compared with their observations, and then analysed with their neighbours' too. Their analyses
are held while the whole state is learned from, since that sets the inflation of what they hand on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np

from xmmda.cycling.divergence import filtering
from xmmda.cycling.one_cycle import as_learned, sums_of_analysis
from xmmda.cycling.restarting import Restarting
from xmmda.cycling.useful import USEFUL, Spreads
from xmmda.enkf.learning.network import Network
from xmmda.enkf.learning.radius import RADIUS
from xmmda.enkf.learning.training import FAULTS, MISSES, total
from xmmda.enkf.step import Forecast
from xmmda.execution import cycle_tasks
from xmmda.execution.graph import Graph, computed
from xmmda.execution.job import Job
from xmmda.execution.tiled import TiledExecutor
from xmmda.execution.tiles import band_edges, rows_in_bands
from xmmda.inputs.maps import GridMap
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, Status, equivalents_in
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.memory import trim
from xmmda.state.errors import Errors

# A smaller forecast is taken whole, as ``cycle`` takes it.
WHOLE_VALUES = 8_000_000


def needs_tiles(job: Job) -> bool:
    """Not if something needs the whole state at once."""
    plan = job.plan
    is_whole = plan.is_dense or job.observed.function is not None or plan.space.placeless
    return not is_whole and plan.space.size * sum(plan.combination.working_sizes) > WHOLE_VALUES


class TiledCycle(TiledExecutor):
    """Of the job's last forecast. ``forecast_members`` comes before ``analyse``, and the rest after."""

    def __init__(self, job: Job, errors: Errors, moment: Moment) -> None:
        members = sum(job.plan.combination.working_sizes)
        edges = [band_edges(labels.space, members) for labels in job.forecasts.model_labels]
        super().__init__(job, [errors], edges, 1, learning=True)
        self._renew()
        self._moment = moment
        self._case = np.array([len(job.forecasts) - 1])
        self._norms = job.step.native_norms(errors)
        self.errors = [errors | {USEFUL: self._useful(errors)}]

    def analyse(
        self, stated: ObservationVector, beside: Sequence[Any]
    ) -> tuple[Integers, tuple[Ensemble, Ensemble], Errors]:
        """Each observation's status, H before and after, and the new errors. The old ones are let go.

        What lies ``beside`` the forecast is None, another's number, or members (place, layer, member).
        """
        plan, (errors,) = self._plan, self.errors
        observed = as_learned(stated, errors, plan)
        seen, sums, moments, partials = self._assimilate(observed, errors, beside)
        self._renew()
        self.errors = []
        plan.screen.report(sums[FAULTS])

        rows, status, before = cycle_tasks.joined_seen(seen)
        after = equivalents_in(partials, rows)
        used = np.concatenate([each.rows[each.status == Status.used] for each in seen])
        misses = np.concatenate(sums[MISSES])[np.argsort(used)]
        moments = [np.concatenate(each) for each in zip(*moments, strict=True)]
        sums |= sums_of_analysis(plan, errors, moments, observed, status, (before, after), misses)
        with filtering():
            return status, (before, after), plan.training.learn(errors, sums, [self._moment])

    def _assimilate(self, observed: ObservationVector, errors: Errors, beside: Sequence[Any]) -> list[Any]:
        """It holds the members, and gives the small results of ``compare`` and ``analyse``."""
        plan, call = self._plan, self.call
        network = Network([observed], plan.space.shape[1])
        self.share(network, observed)
        tiles = zip(self._steps, self._cut(errors), self._in_window(errors, beside), strict=True)
        compared = [call(cycle_tasks.compare, *tile, network) for tile in tiles]
        pieces, seen, sums, lifted = ([call(getitem, each, k) for each in compared] for k in range(4))

        localisation = plan.localisation(plan.radius(errors))
        reach = localisation.reach + self._footprint
        nearby = self._within(reach + self._footprint, localisation.stretch)
        settings = observed, reach, Errors({RADIUS: errors[RADIUS]}), self._held_dtype
        analysed = []
        for tile, piece, near, touching in zip(self._tiles, pieces, nearby, self._touching, strict=True):
            around = [seen[j] for j in near], self._cores(touching)
            analysed.append(call(cycle_tasks.analyse, plan, tile, piece, *around, *settings))
        members, moments, partials = ([call(getitem, each, k) for each in analysed] for k in range(3))

        held = [self._array(members, plan.working_members, self._held_dtype)]
        for m in self._windows:
            blocks = [call(getitem, each, m) for each in lifted]
            held.append(self._array(blocks, plan.sizes[m], np.dtype(float)))
        small = self._graph.delayed([seen, call(total, sums), moments, partials])
        # Optimised apart, the two kinds of result would each have their own copy of the tasks.
        small, self.held, *others = dask.persist(small, *held, optimize_graph=False)
        self._lifted = dict(zip(self._windows, others, strict=True))
        return list(small.compute())

    def restarts(self, inflation: Floats | float) -> list[Floats]:
        """Each model's members. They lie one after the other in memory, as they are to be written."""
        plan, call, graph = self._plan, self.call, self._graph
        trim(plan.space.size)
        restarting = Restarting.of(plan, self.job.forecasts)
        self.share(restarting)
        handed = []
        for j, (step, block) in enumerate(zip(self._steps, graph.blocks_of(self.held), strict=True)):
            own = [None if mapping else self._band(self._case, m, j) for m, mapping in enumerate(plan.maps)]
            factor = inflation[step.extent.core] if isinstance(inflation, np.ndarray) else inflation
            handed.append(call(cycle_tasks.hand_on, step, restarting, block, factor, self._moment, own))
        arrays = []
        for m, (mapping, array) in enumerate(zip(plan.maps, self._arrays, strict=True)):
            blocks = [call(getitem, each, m) for each in handed]
            if isinstance(mapping, GridMap):
                blocks = self._lowered(m, mapping, restarting, blocks)
            chunks = (plan.sizes[m],), (array.shape[-2],), tuple(np.diff(self._edges[m]).tolist())
            arrays.append(graph.array(blocks, chunks, array.dtype))
        return [each.T for each in computed(*arrays)]

    def forecast_members(self) -> da.Array:
        forecasts = self.forecast(self._case, self.errors[0], (self._moment,))
        return self._array(
            self._on_tiles(cycle_tasks.combined, forecasts), len(self._plan.sources), self._plan.dtype
        )

    def analysis_members(self) -> da.Array:
        return self._from_held(cycle_tasks.issue, len(self._plan.sources), self._plan.dtype)

    def mixed(self) -> da.Array:
        """The members that the next forecast's descend from."""
        return self._from_held(cycle_tasks.mix, self.held.shape[-1], self.held.dtype)

    def _from_held(self, function: Callable[..., Floats], members: int, dtype: np.dtype[Any]) -> da.Array:
        tiles = zip(self._steps, self._graph.blocks_of(self.held), strict=True)
        return self._array([self.call(function, *tile, self._moment) for tile in tiles], members, dtype)

    def _renew(self) -> None:
        """Each stage has a graph of its own, so that what the last one held is let go."""
        self._graph = Graph([each for each in self._arrays if isinstance(each, da.Array)], paced=False)
        self.graph = self.call = self._graph
        self._cuts.clear()
        self.share(self._plan, *self._tiles, *self._steps)
        self.share(*(each for windows in self._windows.values() for window in windows for each in window))

    def _band(self, cases: Integers, model: int, band: int) -> Any:
        """As it lies in memory, which for restart files is the order in which it is written again."""
        array = self._arrays[model]
        if not isinstance(array, da.Array) or array.ndim > 3:
            return super()._band(cases, model, band)
        return self.call(getitem, self._graph.block(array, (band, 0, 0)), None)

    def _useful(self, errors: Errors) -> list[int] | None:
        """It takes a reading of its own, or all members would wait in memory for the answer."""
        if not self._plan.combination.chooses_members:
            return None
        forecasts = self.forecast(self._case, errors, (self._moment,))
        parts = self.compute(self._on_tiles(cycle_tasks.spreads, forecasts))
        self._renew()
        return Spreads(*(np.sum(each, axis=0) for each in zip(*parts, strict=True))).useful(
            self._plan.sizes, errors
        )

    def _in_window(self, errors: Errors, beside: Sequence[Any]) -> list[Any]:
        def forecast(case: Integers) -> list[Any]:
            return self.forecast(case, errors, (self._moment,))

        sides = [
            forecast(np.array([each]))
            if isinstance(each, int)
            else [self._on(each, tile.extent.index) for tile in self._tiles]
            for each in beside
        ]
        return [
            self.call(Forecast.between, own, rest)
            for own, *rest in zip(forecast(self._case), *sides, strict=True)
        ]

    def _on(self, members: Any, places: Integers | slice) -> Any:
        if members is None:
            return None
        if isinstance(members, da.Array):
            return self._graph.blocks_of(members[places].rechunk(-1, method="tasks"))[0]
        return members[places]

    def _lowered(self, m: int, mapping: GridMap, restarting: Restarting, shares: Sequence[Any]) -> list[Any]:
        """A model's bands, from the reference's bands that each reads."""
        lifted, edges, blocks = self._graph.blocks_of(self._lifted[m]), self._edges[m], []
        own = [self._band(self._case, m, j) for j in range(len(edges) - 1)]
        norm = self._norms[m]
        for band in pairwise(edges.tolist()):
            window = mapping.lowering(np.arange(*band))
            ours, theirs = rows_in_bands(window.own, edges), rows_in_bands(window.reference, self.edges)
            self.share(window, ours, theirs)
            bands = [shares[j] for j in theirs], [lifted[j] for j in theirs], [own[j] for j in ours]
            blocks.append(self.call(cycle_tasks.lower, restarting, m, window, theirs, ours, *bands, norm))
        return blocks

    @property
    def _held_dtype(self) -> np.dtype[Any]:
        """Increments on other grids are differences, which single precision would blur."""
        return np.result_type(*(each.dtype for each in self._arrays), *[float] * bool(self._windows))

    def _array(self, blocks: Sequence[Any], members: int, dtype: np.dtype[Any]) -> da.Array:
        chunks = tuple(np.diff(self.edges).tolist()), (self._plan.space.shape[1],), (members,)
        return self._graph.array(blocks, chunks, dtype)
