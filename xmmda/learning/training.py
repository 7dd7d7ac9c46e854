"""Learning from one forecast and the observations that verify it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.grids.space import Space
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, Members, Setting, TrainingCase
from xmmda.learning.learners.misses import Misses
from xmmda.learning.pooling import Record, Request, TilePool, UnansweredError, WholePool
from xmmda.learning.regression import AXES
from xmmda.learning.samples import Attempt, Extent
from xmmda.learning.summary import ForecastSummary

_LARGE_STATE = 100_000
# The longest chain of questions that the learners of a tile ask: the scale's, the layers' and the units'.
ROUNDS = 8 + 1 + 2

Requests = dict[Hashable, Request]


def is_large(space: Space) -> bool:
    """Whether what is learned for each place is kept in single precision."""
    return space.size > _LARGE_STATE


class Progress(NamedTuple):
    """A tile's errors while it learns from a ``case``, the learners still ``waiting``, and their answers."""

    errors: Errors
    case: TrainingCase | None = None
    waiting: tuple[int, ...] = ()
    answers: Mapping[Hashable, Any] = {}


class Training:
    """The learners of one filter, in the order in which they learn."""

    def __init__(self, setting: Setting, kinds: Sequence[type[Learner]]) -> None:
        self.setting, self.learners = setting, [kind(setting) for kind in kinds]
        self._misses = Misses(setting)
        self.learners.insert(0, self._misses)
        self._wanted = [learner for learner in self.learners if learner.is_wanted]

    @cached_property
    def axes(self) -> dict[str, list[str]]:
        """The labels of the dimensions of what is learned."""
        axes = {**AXES, "layer": self.setting.scales.labels}
        return axes | {dim: labels for learner in self.learners for dim, labels in learner.axes.items()}

    @property
    def quantities(self) -> list[Quantity]:
        own = (quantity for learner in self.learners for quantity in learner.quantities)
        return list(dict.fromkeys(own))

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        for learner in self.learners:
            errors = learner.start(errors, learning=learning)
        return errors

    def gain(self, errors: Errors) -> Floats | float:
        return prod((learner.gain(errors) for learner in self._wanted), start=1.0)

    def bias(self, errors: Errors, moment: Moment) -> Floats | float:
        return sum((learner.bias(errors, moment) for learner in self._wanted), 0.0)

    def inflation(self, errors: Errors) -> Floats | float:
        return prod((learner.inflation(errors) for learner in self.learners), start=1.0)

    def extract(self, members: Members) -> dict[str, Floats]:
        return {k: v for learner in self._wanted for k, v in learner.extract(members).items()}

    def case(
        self,
        errors: Errors,
        forecast: ForecastSummary,
        observed: ObservationVector,
        operator: sparse.csr_array,
        equivalents: tuple[Floats, Floats],
        extent: Extent | None = None,
        numbers: Integers | None = None,
    ) -> TrainingCase:
        """Of a whole state, or of the places of an ``extent``.

        ``equivalents`` are the mean and variance of H of the forecast.
        """
        (mean, variance), near, size = equivalents, forecast.arrays, self.setting.space.shape[0]
        extent = extent or Extent(slice(0, size), np.arange(size))
        innovations: Floats = observed.values - mean
        values = observed.values
        if observed.function is not None:
            values = operator @ np.nan_to_num(near["mean"].ravel()) + innovations
        excess, totals = self._misses.excess(errors, forecast, observed, innovations, variance, extent)
        core = extent.core_in_places
        return TrainingCase(
            forecast._replace(arrays={name: each[core] for name, each in near.items()}),
            *(near, extent, observed, np.arange(len(values)) if numbers is None else numbers, operator),
            *(values - excess, innovations - excess, variance, totals),
            *(self.setting, errors, Attempt({}, TilePool({}))),
        )

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        """The errors of a whole state after one more time."""
        case.attempt.sums = sums = dict(errors.sums)
        case.attempt.pool, errors = WholePool(Record(sums, self.setting.pyramid)), replace(errors, sums=sums)
        for learner in self._wanted:
            if not learner.needs_samples or len(case.samples.values):
                errors = learner.update(errors, case)
        return self._finished(errors, case)

    def begun(self, errors: Errors, case: TrainingCase) -> Progress:
        """In a tile."""
        read = {"raw_means"}.union(*(learner.reads(errors) for learner in self._wanted))
        return Progress(errors, case.lightened(read), tuple(range(len(self._wanted))), {})

    def advanced(self, progress: Progress, answers: Mapping[Hashable, Any]) -> tuple[Progress, Requests]:
        """Take each learner of a tile as far as the answers allow. It is done when nothing is requested."""
        errors, case, requests = progress.errors, progress.case, {}
        waiting: list[int] = []
        if case is None:
            return progress, {}
        answers = {**progress.answers, **answers}
        case.attempt.pool = TilePool(answers)
        for number in progress.waiting:
            learner, case.attempt.sums = self._wanted[number], dict(errors.sums)
            if learner.follows and waiting:
                waiting.append(number)
                continue
            try:
                learned = learner.update(errors, case)
                errors = self._narrowed(replace(learned, sums=case.sums), case)
            except UnansweredError as question:
                waiting.append(number)
                requests[question.key] = question.request
        case.attempt.sums = {}
        if waiting:
            return Progress(errors, case, tuple(waiting), answers), requests
        return Progress(self._finished(errors, case)), {}

    def _finished(self, errors: Errors, case: TrainingCase) -> Errors:
        moment, errors = case.forecast.moment, self._narrowed(errors, case)
        first, last = np.fmin(errors.first_time, moment.time), np.fmax(errors.last_time, moment.time)
        return Errors(errors.values, errors.sums, errors.count + 1, first, last, errors.ledger + moment)

    def _narrowed(self, errors: Errors, case: TrainingCase) -> Errors:
        """A cycle holds whole ensembles anyway."""
        return errors.narrowed() if is_large(self.setting.space) and case.analysed is None else errors
