"""Mapping the filter over tiles and times: at once for small data in memory, else as a Dask graph."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from xmmda.enkf import quality
from xmmda.enkf.learning.learner import Sums
from xmmda.enkf.learning.network import Network
from xmmda.enkf.learning.training import FAULTS, REJECTED, TALLY, Training, total
from xmmda.enkf.plan import Plan
from xmmda.enkf.quality import Comparison
from xmmda.enkf.step import Forecast, Step
from xmmda.execution.graph import Graph, computed
from xmmda.execution.job import Job
from xmmda.execution.tile_tasks import Issued
from xmmda.execution.tiles import SHARED_TILES
from xmmda.grids.axes import Labelled
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.inputs.predictors import gathered
from xmmda.kernels.arrays import Floats, Integers
from xmmda.state.errors import Errors


class Part(NamedTuple):
    """The result of some forecasts, as a block (time · place, layer, ...) for each tile."""

    cases: Integers
    blocks: list[Any]


class Executor:
    """The state as one tile. What the methods take and give may be values or tasks.

    Forecasts are known by their numbers, ``cases``, of which up to ``at_once`` of one lead go together.
    ``errors`` are those to start each lead from, and ``edges`` cut each model's places into bands.
    """

    def __init__(
        self, job: Job, errors: list[Errors], edges: Sequence[Integers], at_once: int, *, learning: bool
    ) -> None:
        self.job = job
        self.errors = errors
        self.moments = job.moments(errors)
        self.at_once = at_once
        self.edges = edges[job.plan.order[0]]
        self._edges = edges
        self._steps = [job.step]
        # Such a case knows all the cases before it, so the forecast that is learned from can be issued.
        self.is_issued_at_once = np.zeros(len(self.moments), bool)
        # Those of the forecasts that are issued, or if none are, of those that are learned from.
        self.faults: list[Any] = []
        self.rejected: list[Any] = []
        self.is_issuing = True
        self._learned: dict[bytes, list[Any]] = {}
        self._arrays = [
            array.rechunk({-3: tuple(np.diff(own).tolist()), -2: -1, -1: -1}, method="tasks")
            if isinstance(array, da.Array)
            else array
            for array, own in zip(job.forecasts.arrays, edges, strict=True)
        ]
        groups = job.predictors.groups if job.predictors else []
        self._predictors = [[group.band(slice(*band)) for group in groups] for band in pairwise(self.edges)]
        further = [values for band in self._predictors for values, _ in band]
        lazy = [array for array in self._arrays + further if isinstance(array, da.Array)]
        series = job.observations.series if job.observations else []
        inputs = lazy + [array for each in series for array in each.lazy_arrays]
        self.graph = Graph(inputs, paced=learning) if lazy or len(self.edges) > 2 else None
        self.call: Callable[..., Any] = self.graph or operator.call
        self.share(job.plan, job.plan.training, job.observations, job.step)
        self.share(*(matrix for band in self._predictors for _, matrix in band))

    def __iter__(self) -> Iterator[tuple[Integers, Errors]]:
        """All cases, as they lie in the result's chunks, with the errors of their lead."""
        forecasts = self.job.forecasts
        for cases in self._chunks():
            for lead in np.unique(forecasts.lead_index[cases]).tolist():
                yield cases[forecasts.lead_index[cases] == lead], self.errors[lead]

    def forecast(
        self, cases: Integers, errors: Any, moments: Sequence[Moment] = (), *, quiet: bool = True
    ) -> list[Any]:
        """Each tile's ``Forecast``. Unless ``quiet``, each warns of its own faults."""
        members = [self._band(cases, m, 0) for m in range(len(self._arrays))]
        self.share(errors if isinstance(errors, Errors) else None)
        moments = moments or self.moments_of(cases)
        return [self.job.step.forecast(members, errors, moments, self.call, self._extra(cases, 0), quiet)]

    def in_window(
        self, cases: Integers, errors: Any, *, outlines: bool = False, quiet: bool = True
    ) -> list[Any]:
        """The same, with the forecasts beside them that their reports need.

        Those are combined with their errors and random numbers, so they differ by the models' change alone.
        """
        own = self.forecast(cases, errors, quiet=quiet)
        beside = self.job.observed.schedule.beside[cases].T
        if (beside < 0).all():
            return own
        others = [
            self.forecast(np.where(side < 0, cases, side), errors, self.moments_of(cases))
            if (side >= 0).any()
            else [None] * len(own)
            for side in beside
        ]
        return [
            self.call(Forecast.between, each, rest, outlines)
            for each, *rest in zip(own, *others, strict=True)
        ]

    def members(self, cases: Integers, errors: Any) -> Part:
        return Part(cases, list(map(self.noted, self._on_tiles(_members, self.forecast(cases, errors)))))

    def members_as_learned(self, cases: Integers, errors: Any) -> Part:
        """The same, where ``errors`` differ only in their recent misses from those that learned the cases."""
        if (forecasts := self._learned.pop(cases.tobytes(), None)) is None:
            return self.members(cases, errors)
        tiles = zip(self._steps, forecasts, self._cut(errors), strict=True)
        return Part(cases, [self.noted(self.call(_members, *tile)) for tile in tiles])

    def shares(self, cases: Integers, errors: Errors, by_scale: bool) -> Part:
        """Along the last axis are the models, and with ``by_scale`` the models again for the detail."""
        return Part(cases, self._on_tiles(_shares, self.forecast(cases, errors, quiet=False), by_scale))

    def analyses(self, case: Integers, errors: Errors) -> list[Any]:
        """Each tile's members, its faults, and a tally of observations."""
        return self._on_tiles(_analyse, self.in_window(case, errors), self.observed(case[0]))

    def comparison(self, case: Integers, errors: Errors) -> Any:
        return self._on_tiles(_compare, self.in_window(case, errors, quiet=False), self.observed(case[0]))[0]

    def learn(self, cases: Integers, errors: Any, others: Sequence[Any] = ()) -> tuple[Any, Any]:
        """The errors after some times of one block, and each time's tally. ``others`` are further sums."""
        network = self.call(Network, [self.observed(i) for i in cases], self.job.plan.space.shape[1])
        if self.graph:
            # Or the tiles' members could pile up while they wait for it.
            self.graph.after = network
        forecasts = self.in_window(cases, errors, outlines=True)
        if self.is_issued_at_once[cases].all() and len(forecasts) <= SHARED_TILES:
            self._learned[cases.tobytes()] = forecasts
        tiles = zip(self._steps, self._cut(errors), forecasts, strict=True)
        sums = self.call(total, [*(self.call(Step.sums, *tile, network) for tile in tiles), *others])
        faults = [] if self.is_issuing else [self.call(operator.getitem, sums, FAULTS)]
        rejected = [] if self.is_issuing else [self.call(operator.getitem, sums, REJECTED)]
        self.faults += faults
        self.rejected += rejected
        learned = self.call(Training.learn, self.job.plan.training, errors, sums, self.moments_of(cases))
        return learned, self.call(_tally, sums, learned, faults + rejected)

    def noted(self, issued: Any) -> Any:
        """The members, of a tile's members and faults. A lazy result warns of those as it is computed."""
        if self.job.forecasts.is_lazy and self.graph:
            return self.call(_warned, self.job.plan, issued)
        self.faults.append(self.call(operator.getitem, issued, 1))
        return self.call(_noted, issued, self.faults[-1])

    def report_faults(self) -> dict[str, str]:
        """Warn of them, once they are computed, and return the attribute that names them."""
        return self.job.plan.screen.report([fault for part in self.faults for fault in part])

    def ensemble(self, parts: list[Part], **attrs: str) -> Labelled:
        """The labelled members of all ``parts``. It empties them."""
        members = self.gather(parts, len(self.job.plan.sources), self.job.plan.dtype)
        return self.job.ensemble(members, self.errors, **attrs, **self.report_faults())

    def moments_of(self, cases: Integers) -> tuple[Moment, ...]:
        return tuple(self.moments[i] for i in cases)

    def observed(self, i: int) -> Any:
        observations = self.job.observed
        if self.graph is None:
            return observations.at(i)
        blocks = [
            [[self.graph.block(array, (int(k), 0)) for array in series.lazy_arrays] for k in matches[i].times]
            if series.lazy_arrays
            else []
            for series, matches in zip(observations.series, observations.schedule.matches, strict=True)
        ]
        return self.call(ObservationRecord.at, observations, i, blocks)

    def share(self, *objects: object) -> None:
        if self.graph:
            self.graph.share(*objects)

    def compute(self, results: list[Any]) -> list[Any]:
        return self.graph.compute(results) if self.graph else results

    def gather(self, parts: list[Part], last: int, dtype: np.dtype[Any]) -> Any:
        """The array (*index, place, layer, last) of all ``parts``, lazy if the input is. It empties them."""
        forecasts, space = self.job.forecasts, self.job.plan.space
        if self.graph is None:
            array = np.empty((len(forecasts), *space.shape, last), dtype)
            while parts:
                cases, (block,) = parts.pop()
                array[cases] = block.reshape(-1, *array.shape[1:])
            return array.reshape(*forecasts.shape, *array.shape[1:])
        source = {i: (number, row) for number, part in enumerate(parts) for row, i in enumerate(part.cases)}
        rows, blocks = np.diff(self.edges).tolist(), []
        for cases in self._chunks():
            numbers, positions = np.array([source[i] for i in cases]).T
            needed, which = np.unique(numbers, return_inverse=True)
            for tile, places in enumerate(rows):
                own = [parts[number].blocks[tile] for number in needed]
                is_whole = np.array_equal(parts[needed[0]].cases, cases)
                blocks.append(own[0] if is_whole else self.call(_joined, own, which, positions, places))
        index = da.core.normalize_chunks((self.at_once, 1)[: len(forecasts.shape)], forecasts.shape)
        lazy = self.graph.array(blocks, (*index, tuple(rows), (space.shape[1],), (last,)), dtype)
        if forecasts.is_lazy:
            return lazy
        array, *self.faults = computed(lazy, others=self.faults)
        return array

    def _chunks(self) -> Iterator[Integers]:
        cases = np.arange(len(self.job.forecasts)).reshape(*self.job.forecasts.shape[:1] or [1], -1)
        for first in range(0, len(cases), self.at_once):
            yield from cases[first : first + self.at_once].T

    def _cut(self, errors: Any) -> list[Any]:
        """Each tile's errors."""
        return [errors]

    def _on_tiles(self, function: Callable[..., Any], forecasts: list[Any], *arguments: Any) -> list[Any]:
        return [self.call(function, *tile, *arguments) for tile in zip(self._steps, forecasts, strict=True)]

    def _band(self, cases: Integers, model: int, band: int) -> Any:
        """A model's members (time, place, layer, member) on one band of its own places."""
        array, positions = self._arrays[model], [self.job.forecasts.position(i) for i in cases]
        if not isinstance(array, da.Array):
            places = slice(*self._edges[model][band : band + 2])
            return self.call(np.array, tuple(array[position][places] for position in positions))
        return self._read(array, positions, (band, 0, 0))

    def _extra(self, cases: Integers, band: int) -> Any:
        """The predictors (time, place, column) on one band of the reference model's places, or None."""
        if (predictors := self.job.predictors) is None:
            return None
        columns, times, matrices, blocks = [], [], [], []
        for group, (values, matrix) in zip(predictors.groups, self._predictors[band], strict=True):
            if len(present := np.flatnonzero(group.positions[cases, 0] >= 0)):
                # What is static is read once.
                wanted = group.positions[cases[present]][: None if group.positions.any() else 1]
                positions = list(map(tuple, wanted.tolist()))
                columns.append(predictors.numbers(group))
                times.append(present)
                matrices.append(matrix)
                if isinstance(values, da.Array):
                    blocks.append(self._read(values, positions, (0, 0)))
                else:
                    blocks.append(self.call(np.array, tuple(values[position] for position in positions)))
        shape = len(cases), int(self.edges[band + 1] - self.edges[band]), len(predictors.columns)
        return self.call(gathered, shape, columns, times, matrices, blocks)

    def _read(self, array: da.Array, positions: Sequence[tuple[int, ...]], rest: tuple[int, ...]) -> Any:
        """Some ``positions`` along the first dimensions, in the block at ``rest`` along the others."""
        assert self.graph is not None
        starts = [np.cumsum([0, *sizes]) for sizes in array.chunks[: -len(rest)]]
        chunks: dict[tuple[int, ...], int] = {}
        located = []
        for position in positions:
            chunk = tuple(int(s.searchsorted(i, "right")) - 1 for s, i in zip(starts, position, strict=True))
            within = tuple(int(i - s[k]) for s, i, k in zip(starts, position, chunk, strict=True))
            located.append((chunks.setdefault(chunk, len(chunks)), within))
        blocks = [self.graph.block(array, (*chunk, *rest)) for chunk in chunks]
        return self.call(_taken, blocks, tuple(located))


def _taken(blocks: Sequence[Floats], located: Sequence[tuple[int, tuple[int, ...]]]) -> Floats:
    return np.array([blocks[block][position] for block, position in located])


def _joined(blocks: Sequence[Floats], which: Integers, rows: Integers, places: int) -> Floats:
    return np.array([blocks[k][t * places : (t + 1) * places] for k, t in zip(which, rows, strict=True)])


def _tally(sums: Sums, *_awaited: object) -> Integers:
    """The next times' input waits for it, and so for all else that needs these large sums."""
    return np.asarray(sums[TALLY])


def _shares(step: Step, forecast: Forecast, by_scale: bool) -> Floats:
    combined = forecast.combined
    shares = np.concatenate(combined.shares_by_scale, axis=-1) if by_scale else combined.shares
    return shares[step.extent.core_in_places]


def _members(step: Step, forecast: Forecast, errors: Errors | None = None) -> Issued:
    distribution = forecast.combined.given(errors) if errors else forecast.combined.distribution
    own = distribution if step.extent.is_whole else distribution.at(step.extent.core_in_places)
    return Issued(step.issued(own), forecast.prior.faults)


def _noted(issued: Issued, _faults: object) -> Floats:
    """It waits for the faults, or their task could keep the members in memory to the end."""
    return issued.members


def _warned(plan: Plan, issued: Issued) -> Floats:
    plan.screen.report(issued.faults)
    return issued.members


def _analyse(step: Step, forecast: Forecast, observed: ObservationVector) -> Issued:
    analysis, status = step.analyse(forecast, observed)
    return Issued(step.result(analysis, forecast.prior.moment), forecast.prior.faults, quality.count(status))


def _compare(step: Step, forecast: Forecast, observed: ObservationVector) -> Comparison:
    equivalents = forecast.equivalents(observed)
    status = step.screen(observed, equivalents, [observed], forecast.prior.errors)
    return Comparison(status, equivalents.mean, equivalents.variance)
