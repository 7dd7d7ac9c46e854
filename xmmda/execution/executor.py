"""One pass over every forecast: at once for small data in memory, else as a Dask graph.

Operations are written once against ``Executor``, whether a forecast is one task or is cut into tiles.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np

from xmmda.algorithm import quality
from xmmda.algorithm.quality import Comparison
from xmmda.algorithm.step import Forecast, Step
from xmmda.execution.graph import Graph
from xmmda.execution.job import Job
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, Integers
from xmmda.learning.errors import Errors


class Executor(ABC):
    """Forecasts are known by their number ``i``. What the methods take and give may be values or tasks.

    ``errors`` are those to start each lead from, and ``edges`` cut each model's places into bands. A
    result is a list of blocks, one for each band of the reference model.
    """

    def __init__(self, job: Job, errors: list[Errors], edges: Sequence[Integers], *, learning: bool) -> None:
        self.job, self.errors, self.moments = job, errors, job.moments(errors)
        self.edges, self._edges, self._learning = edges[job.plan.order[0]], edges, learning
        self._arrays = [
            array.rechunk((*[1] * (array.ndim - 3), tuple(np.diff(own).tolist()), -1, -1), method="tasks")
            if isinstance(array, da.Array)
            else array
            for array, own in zip(job.forecasts.arrays, edges, strict=True)
        ]
        lazy = [array for array in self._arrays if isinstance(array, da.Array)]
        series = job.observations.series if job.observations else []
        inputs = lazy + [array for each in series for array in each.lazy_arrays]
        self.graph = Graph(inputs, paced=learning) if lazy or len(self.edges) > 2 else None
        self.call: Callable[..., Any] = self.graph or operator.call
        self._latest_tallies: dict[int, Any] = {}
        self.share(job.plan, job.observations)

    def __iter__(self) -> Iterator[tuple[int, Errors]]:
        """Each forecast, with the errors of its lead."""
        return enumerate(self.errors[lead] for lead in self.job.forecasts.lead_index)

    def forecast(self, i: int, errors: Any) -> Any:
        """The combination, in the form that the other methods take."""
        self._await_learning(i)
        return self._forecast(i, errors)

    def in_window(self, i: int, forecast: Any, errors: Any) -> Any:
        """With the forecasts beside it that its reports need.

        Those are combined with its errors and its random numbers, so they differ by the models' change alone.
        """
        beside = self.job.observed.schedule.beside[i]
        return self._with_beside(i, forecast, beside.tolist(), errors) if (beside >= 0).any() else forecast

    @abstractmethod
    def _forecast(self, i: int, errors: Any) -> Any: ...

    @abstractmethod
    def _with_beside(self, i: int, forecast: Any, beside: list[int], errors: Any) -> Any: ...

    @abstractmethod
    def members(self, i: int, forecast: Any) -> list[Any]: ...

    @abstractmethod
    def shares(self, i: int, errors: Errors) -> list[Any]: ...

    @abstractmethod
    def analyses(self, i: int, forecast: Any, errors: Errors) -> list[Any]:
        """Each block of members, paired with a tally of observations."""

    @abstractmethod
    def comparison(self, forecast: Any, observed: Any) -> Any: ...

    @abstractmethod
    def _learned(self, errors: Any, forecast: Any, observed: Any, neighbour: Any) -> tuple[Any, Any]: ...

    def learn(self, i: int, errors: Any, neighbour: Any, forecast: Any = None) -> tuple[Any, Any]:
        """The errors after this forecast's observations, and the tally of those. See ``Step.learn``.

        The ``forecast`` with these errors is made, unless it is given.
        """
        self._await_learning(i)
        observed = self.observed(i)
        if self.graph:
            # Or the tiles' members could pile up while they wait for it.
            self.graph.after = observed
        forecast = self.in_window(i, forecast or self._forecast(i, errors), errors)
        learned, tally = self._learned(errors, forecast, observed, neighbour)
        self._latest_tallies[self.job.forecasts.lead_index[i]] = tally
        return learned, tally

    def changed(self, function: Callable[..., Errors], *errors: Any) -> Any:
        """What a function that works place by place makes of some errors."""
        return self.call(function, *errors)

    def collected(self, errors: list[Any], tallies: list[Any]) -> tuple[list[Errors], list[Integers]]:
        """Computed, and in this process."""
        errors, tallies = self.compute([errors, tallies])
        return errors, tallies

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

    def gather(self, blocks: Sequence[Any], last: int, dtype: np.dtype[Any]) -> Any:
        """The array (*index, place, layer, last) of the blocks, lazy if the input is."""
        forecasts, n_layers = self.job.forecasts, self.job.plan.space.shape[1]
        if self.graph is None:
            return np.stack(blocks).reshape(*forecasts.shape, -1, n_layers, last)
        rows = tuple(np.diff(self.edges).tolist())
        chunks = *((1,) * size for size in forecasts.shape), rows, (n_layers,), (last,)
        array = self.graph.array(blocks, chunks, dtype)
        return array if forecasts.is_lazy else array.compute()

    def _await_learning(self, i: int) -> None:
        if self.graph:
            self.graph.after = self._latest_tallies.get(self.job.forecasts.lead_index[i])

    def _band(self, i: int, model: int, band: int) -> Any:
        """A model's members on one band of its own places."""
        array, position = self._arrays[model], self.job.forecasts.position(i)
        if not isinstance(array, da.Array):
            return array[position][slice(*self._edges[model][band : band + 2])]
        assert self.graph is not None
        return self.call(getitem, self.graph.block(array, (*position, band, 0, 0)), (0,) * len(position))


class WholeExecutor(Executor):
    """Each forecast in one piece."""

    def __init__(self, job: Job, errors: list[Errors], *, learning: bool) -> None:
        job.forecasts.check_fits_in_memory("this operation")
        edges = [np.array([0, labels.space.shape[0]]) for labels in job.forecasts.model_labels]
        super().__init__(job, errors, edges, learning=learning)
        self.share(job.step, *errors)

    def _forecast(self, i: int, errors: Any) -> Any:
        return self._combined(i, errors, self.moments[i])

    def _with_beside(self, i: int, forecast: Any, beside: list[int], errors: Any) -> Any:
        others = [None if j < 0 else self._combined(j, errors, self.moments[i]) for j in beside]
        return self.call(_between, forecast, others)

    def _combined(self, i: int, errors: Any, moment: Moment) -> Any:
        members = [self._band(i, m, 0) for m in range(len(self._arrays))]
        return self.job.step.forecast(members, errors, moment, self.call)

    def members(self, i: int, forecast: Any) -> list[Any]:
        return [self.call(_members, self.job.step, forecast)]

    def shares(self, i: int, errors: Errors) -> list[Any]:
        return [self.call(_shares, self.forecast(i, errors))]

    def analyses(self, i: int, forecast: Any, errors: Errors) -> list[Any]:
        return [self.call(_analyse, self.job.step, forecast, self.observed(i))]

    def comparison(self, forecast: Any, observed: Any) -> Any:
        return self.call(_compare, self.job.step, forecast, observed)

    def _learned(self, errors: Any, forecast: Any, observed: Any, neighbour: Any) -> tuple[Any, Any]:
        learned = self.call(Step.learn, self.job.step, errors, forecast, observed, neighbour)
        return self.call(getitem, learned, 0), self.call(_tally, learned)


def _tally(learned: tuple[Errors, Integers]) -> Integers:
    return quality.count(learned[1])


def _between(forecast: Forecast, others: Sequence[Forecast | None]) -> Forecast:
    return replace(forecast, beside=[each.combined.distribution if each else None for each in others])


def _shares(forecast: Forecast) -> Floats:
    return forecast.combined.shares


def _members(step: Step, forecast: Forecast) -> Floats:
    return step.issued(forecast.combined.distribution)


def _analyse(step: Step, forecast: Forecast, observed: ObservationVector) -> tuple[Floats, Integers]:
    analysis, status = step.analyse(forecast, observed)
    return step.result(analysis, forecast.prior.moment), quality.count(status)


def _compare(step: Step, forecast: Forecast, observed: ObservationVector) -> Comparison:
    equivalents, uninflated = (forecast.equivalents(observed, inflated=each) for each in (True, False))
    return Comparison(
        step.screen(observed, equivalents, observed),
        equivalents.mean,
        equivalents.variance,
        uninflated.variance,
    )
