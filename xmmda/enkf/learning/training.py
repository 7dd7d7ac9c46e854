"""The one way of learning: tiles give sums, the sums add, and the errors are solved for at a block's end.

A block is a sixteenth as long as the record before it, so that the errors are never much out of date. A small
state is solved for in little time, so its blocks are half as long.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.learner import SLOWEST_RATE, Block, Learner, Sums, Times
from xmmda.enkf.learning.regression import AXES
from xmmda.enkf.learning.samples import Rows, Samples, verified
from xmmda.files.time.calendars import DAY
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.memory import trim
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors, Quantity, narrowed
from xmmda.state.formats import retired
from xmmda.state.setting import Schema, Setting

# The key of each time's number of observations by their status.
TALLY = "tally"
# And of the credible departures, tile by tile.
MISSES = "credible departures"
# That of the members' values that were set aside.
FAULTS = "faults"
# That of the gross errors, each as its forecast's valid time and its row.
REJECTED = "rejected"
RECORD_PER_BLOCK = 16


class Training:
    """The learners of one filter, in the order in which they solve."""

    def __init__(self, setting: Setting, kinds: Sequence[type[Learner[Any]]], longest_block: int) -> None:
        self.setting = setting
        self.learners = [kind(setting) for kind in kinds]
        self._wanted = [learner for learner in self.learners if learner.is_wanted]
        options = setting.options
        rates = options.bias_rate, options.model_error_rate, options.inflation_rate
        self._record_per_block = RECORD_PER_BLOCK * (2 if setting.is_small else 1)
        memories = [int(1 / rate) // self._record_per_block for rate in rates if rate]
        self._longest_block = max(min([longest_block, *memories]), 1)

    @cached_property
    def schema(self) -> Schema:
        axes = {**AXES, "layer": self.setting.scales.labels}
        axes["column"] = [column.label for column in self.setting.predictors]
        axes |= {dim: labels for learner in self.learners for dim, labels in learner.axes.items()}
        return Schema(self.setting, [*self._opened.values(), *self._opened, *retired.QUANTITIES], axes)

    def left_in_block(self, shown: int) -> int:
        """How many more times complete the block that is open after so many."""
        end = 0
        while end <= shown and (length := max(end // self._record_per_block, 1)) < self._longest_block:
            end += length
        return end - shown if end > shown else self._longest_block - (shown - end) % self._longest_block

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        for learner in self.learners:
            errors = learner.start(errors, learning=learning)
        return errors

    def gain(self, errors: Errors) -> Floats | float:
        return prod((learner.gain(errors) for learner in self._wanted), start=1.0)

    def bias(self, errors: Errors, moments: Sequence[Moment]) -> Floats | float:
        if self.setting.options.bias is None:
            return 0.0
        terms = [retired.added_bias(errors, moments), *(each.bias(errors, moments) for each in self._wanted)]
        first, *others = [term for term in terms if np.ndim(term)] or [0.0]
        return sum(others, first)

    def inflation(self, errors: Errors) -> Floats | float:
        return prod((learner.inflation(errors) for learner in self.learners), start=1.0)

    def sums(self, errors: Errors, forecast: Combined, samples: Samples) -> Sums:
        return {k: v for learner in self._wanted for k, v in learner.sums(errors, forecast, samples).items()}

    def learn(self, errors: Errors, sums: Sums, moments: Sequence[Moment]) -> Errors:
        """The errors after some times of one block, from the ``total`` of their sums."""
        is_used = sums[TALLY][:, Status.used] > 0
        valid = np.where(is_used, [moment.time for moment in moments], np.nan)
        latest = np.fmax.accumulate(np.append(errors.last_time, valid))
        times = Times(moments, is_used, is_used & ~(valid <= latest[:-1]))
        closes = self.left_in_block(errors.shown) == len(moments)
        sums = dict(sums)
        if self.setting.is_large:
            trim(self.setting.space.size)
        for learner in self._wanted:
            errors = learner.add(errors, sums, times)

        running = dict(errors.sums)
        for quantity in [key for key in sums if isinstance(key, Quantity)]:
            new, earlier = sums.pop(quantity), running.get(quantity.unsolved)
            running[quantity.unsolved] = new if earlier is None else earlier + new
        used = [moment for moment, is_kept in zip(moments, is_used, strict=True) if is_kept]
        errors = Errors(
            errors.values,
            running,
            errors.count + len(used),
            float(np.fmin.reduce(valid, initial=errors.first_time)),
            float(latest[-1]),
            errors.ledger + used,
            errors.shown + len(moments),
            errors.unsolved + len(used),
        )
        if not closes:
            return errors
        sums |= {q: running.pop(key) for key, q in self._opened.items() if key in running}
        return self._solved(errors, sums, bool(np.isfinite(moments[0].season))) if errors.unsolved else errors

    def _solved(self, errors: Errors, new: Sums, is_dated: bool) -> Errors:
        earlier, times = np.split(errors.ledger.entries[:, 0], [-errors.unsolved])
        # Several runs a day must not shorten the memory of the seasons.
        days = (errors.last_time - np.fmax.reduce(earlier, initial=np.nan)) / DAY if is_dated else np.nan
        slowest = SLOWEST_RATE * float(np.fmin(days, len(times)))
        sums = dict(errors.sums)
        counts = verified(errors, self.setting)
        block = Block(self.setting, new, sums, times, errors.solved, counts, slowest, is_dated)
        errors = replace(errors, sums=sums, unsolved=0)
        for learner in self._wanted:
            errors = learner.solve(errors, block)
            if self.setting.is_large:
                sums |= {q: narrowed(q, sums[q]) for q in learner.quantities if q in sums}
                errors |= {q: narrowed(q, errors[q]) for q in learner.quantities if q in errors.values}
                trim(self.setting.space.size)
        return retired.outlived(errors, is_dated)

    @cached_property
    def _opened(self) -> dict[Quantity, Quantity]:
        """Every quantity, by its part from an open block."""
        return {quantity.unsolved: quantity for learner in self.learners for quantity in learner.quantities}


def total(parts: Sequence[Sums]) -> Sums:
    """Of the tiles' sums."""
    sums: Sums = {}
    for part in parts:
        for key, new in part.items():
            if not isinstance(new, Rows):
                sums[key] = sums[key] + new if key in sums else new
                continue
            if key not in sums:
                dtype = np.result_type(*{each[key].values.dtype for each in parts if key in each})
                sums[key] = np.zeros((new.size, *new.values.shape[1:]), dtype)
            sums[key][new.rows] += new.values
    return sums


def tally(status: Integers, step: Integers, times: int) -> Integers:
    """The number of observations (time, status), from each one's ``step`` in time."""
    return np.bincount(step * len(Status) + status, minlength=times * len(Status)).reshape(times, -1)
