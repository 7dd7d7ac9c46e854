"""What rests on the whole record, and so hardly moves in one cycle, is solved for in blocks of cycles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xmmda.cycling.radius import LikelyRadius
from xmmda.cycling.weights import Weights
from xmmda.enkf.learning.learner import SLOWEST_RATE, Block, Learner, Sums, Times
from xmmda.enkf.learning.model_error import ModelErrorCorrelation, ModelErrorVariances
from xmmda.enkf.learning.samples import Samples
from xmmda.enkf.learning.training import RECORD_PER_BLOCK
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors, running_sum

_KINDS: tuple[type[Learner[Any]], ...] = ModelErrorVariances, ModelErrorCorrelation, Weights, LikelyRadius
_QUANTITIES = [quantity for kind in _KINDS for quantity in kind.quantities]
_HELD = {
    q: running_sum(f"held_{q.name}", f"{q.description}, since the last solution", *q.dims)
    for q in _QUANTITIES
    if q.is_sum
}
# Errors that were fitted to stored forecasts have a long record, but nothing of a cycle's weights.
_CYCLES = running_sum("cycle_count", "number of cycles that were learned from")
_WAITING = running_sum("held_cycles", "number of cycles since the last solution")


class SlowLearners(Learner[Any]):
    quantities = *_QUANTITIES, *_HELD.values(), _CYCLES, _WAITING

    @cached_property
    def _learners(self) -> list[Learner[Any]]:
        return [kind(self.setting) for kind in _KINDS]

    @cached_property
    def _wanted(self) -> list[Learner[Any]]:
        return [learner for learner in self._learners if learner.is_wanted]

    @property
    def axes(self) -> dict[str, list[str]]:
        return {dim: labels for learner in self._learners for dim, labels in learner.axes.items()}

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        for learner in self._learners:
            errors = learner.start(errors, learning=learning)
        return errors

    def sums(self, errors: Errors, forecast: Any, samples: Samples) -> Sums:
        return {k: v for learner in self._wanted for k, v in learner.sums(errors, forecast, samples).items()}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        for learner in self._wanted:
            errors = learner.add(errors, sums, times)
        return errors

    def solve(self, errors: Errors, block: Block) -> Errors:
        cycles = int(block.total(_CYCLES, 1.0, np.ones(())))
        waiting = int(block.total(_WAITING, 1.0, np.ones(())))
        for quantity in _HELD.keys() & block.new.keys():
            block.total(_HELD[quantity], 1.0, block.new[quantity])
        memory = 1 / (self.options.model_error_rate or SLOWEST_RATE)
        if waiting < min(cycles, memory) // RECORD_PER_BLOCK:
            return errors

        del block.sums[_WAITING]
        held: Sums = {quantity: block.sums.pop(key) for quantity, key in _HELD.items() if key in block.sums}
        times = errors.ledger.entries[-waiting:, 0]
        before = max(errors.count - len(times), 0)
        block = replace(
            block, new={**block.new, **held}, times=times, before=before, slowest=block.slowest * waiting
        )
        for learner in self._wanted:
            errors = learner.solve(errors, block)
        return errors
