"""The annual and the daily cycle as predictors: two harmonics of each.

Unless it may serve as a trend, a cycle waits until the record spans a whole period.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.learner import Block, Learner, Sums
from xmmda.enkf.learning.regression import Fit, Regression, Shrinkage
from xmmda.enkf.learning.samples import Samples
from xmmda.enkf.prior import by_model
from xmmda.files.time.calendars import DAY
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, zeroed
from xmmda.state.errors import Errors, Quantity

_PERIODS = {"annual": 365.25 * DAY, "daily": DAY}
# Dates within this share of a period are at the same phase: leap years move them that little.
_SAME_PHASE = 1 / 48
CYCLES = Quantity(
    "cycles", "1 once two phases of a cycle were seen, and 2 once the record spans it too", ("cycle",)
)
HARMONICS = ["first cosine", "first sine", "second cosine", "second sine"]
LABELS = [f"{cycle} {harmonic}" for cycle in _PERIODS for harmonic in HARMONICS]
# Gives the first harmonic unit variance, and expects the second to be half as large.
UNITS = np.sqrt(2) / np.array([1, 1, 2, 2] * len(_PERIODS))
_COLUMNS = np.arange(len(LABELS)).reshape(len(_PERIODS), -1)


class Cycles(Learner[Combined]):
    """A cycle can be told from a constant by two of its phases, and from a trend once the record spans it."""

    quantities = (CYCLES,)

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"cycle": list(_PERIODS), "harmonic": HARMONICS}

    def solve(self, errors: Errors, block: Block) -> Errors:
        periods = np.array(list(_PERIODS.values()))
        turns = (np.append(block.times, errors.last_time)[:, None] - errors.first_time) / periods
        differs = (np.abs(turns - np.rint(turns)) > _SAME_PHASE).any(axis=0) | (_shown(errors) > 0)
        shown = (block.is_dated & differs) * (1.0 + (turns[-1] >= 1))
        return errors | {CYCLES: np.maximum(shown, _shown(errors))} if shown.any() else errors


def harmonics(moments: Sequence[Moment]) -> Floats:
    """(time, harmonic), in the order of ``LABELS``; zero without dates."""
    return _harmonics(tuple(moments))


@lru_cache(maxsize=4)
def _harmonics(moments: tuple[Moment, ...]) -> Floats:
    phases = np.array([(each.season, each.time / DAY % 1 + 0 * each.season) for each in moments])
    waves = np.exp(2j * np.pi * phases[..., None] * [1, 2])
    return zeroed(waves.view(float).reshape(len(moments), -1))


def usable(errors: Errors, *, as_trend: bool = False) -> Booleans:
    """Which of ``LABELS`` can be fitted. What may serve ``as_trend`` need not wait for a whole period."""
    return np.repeat(_shown(errors) > (not as_trend), len(HARMONICS))


def _shown(errors: Errors) -> Floats:
    return np.zeros(len(_PERIODS)) if errors[CYCLES] is None else errors[CYCLES]


class Cyclic:
    """A field (place, layer, model) that is a constant plus the cycles, as three quantities."""

    def __init__(self, constant: Quantity, *, as_trend: bool = False) -> None:
        name, dims = constant.name, (*constant.dims, "harmonic")
        self.constant = constant
        self.as_trend = as_trend
        self.regression = Regression(name, "model", "calendar", "node")
        self.cycles = [
            Quantity(f"{prefix}_{name}", f"{cycle} cycle of the {name}", dims, constant.power)
            for prefix, cycle in zip(("seasonal", "daily"), _PERIODS, strict=True)
        ]
        self.quantities: tuple[Quantity, ...] = constant, *self.cycles, *self.regression.quantities

    def at(self, errors: Errors, moments: Sequence[Moment]) -> Floats:
        """(model, time, place, layer), once it is learned."""
        total = by_model(errors[self.constant])
        shape = len(total), len(moments), *total.shape[2:]
        for quantity, own in zip(self.cycles, _COLUMNS, strict=True):
            if errors[quantity] is not None:
                amplitudes = errors[quantity].reshape(-1, len(total), len(own)).transpose(1, 2, 0)
                total = total + (harmonics(moments)[:, own] @ amplitudes.astype(float, "C")).reshape(shape)
        return np.broadcast_to(total, shape)

    def sums(self, samples: Samples, targets: Floats, moments: Sequence[Moment], *, cycles: bool) -> Sums:
        if not cycles or np.isnan(moments[0].season):
            return self.regression.sums(samples, targets)
        features = np.column_stack([np.ones(len(moments)), harmonics(moments) * UNITS])
        return self.regression.sums(samples, targets, features.T[..., None])

    def solve(
        self, errors: Errors, block: Block, rate: float | None, constant: Shrinkage, cycles: Shrinkage
    ) -> Errors:
        """Without a ``rate``, all times weigh alike for as long as they are remembered."""
        keep = block.keep(rate) if rate else 1 - block.slowest
        fitted = usable(errors, as_trend=self.as_trend)
        known = partial(self._known, errors, self.regression.equations in block.new)
        fit = self.regression.solve(block, keep, constant, cycles, usable=fitted, known=known)
        learned: dict[Quantity, Floats | None] = {self.constant: fit.constant}
        for quantity, own in zip(self.cycles, _COLUMNS, strict=True):
            is_fitted = fit.slopes is not None and fitted[own[0]]
            learned[quantity] = (
                fit.slopes[..., own] * UNITS[own].astype(fit.slopes.dtype)
                if fit.slopes is not None and is_fitted
                else None
            )
        return errors | learned

    def _known(self, errors: Errors, has_cycles: bool) -> Fit | None:
        if (constant := errors[self.constant]) is None:
            return None
        none = np.zeros((*constant.shape, len(HARMONICS)))
        parts = [none if errors[quantity] is None else errors[quantity] for quantity in self.cycles]
        return Fit(constant, np.concatenate(parts, axis=-1) / UNITS if has_cycles else None)
