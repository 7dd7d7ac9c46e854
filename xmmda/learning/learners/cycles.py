"""The annual and the daily cycle as predictors: two harmonics of each."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from xmmda.files.time.calendars import DAY
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import Design, Fit, Regression
from xmmda.learning.samples import Samples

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


class Cycles(Learner):
    """A cycle can be told from a constant by two of its phases, and from a trend once the record spans it."""

    quantities = (CYCLES,)
    is_wanted = True
    needs_samples = False

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"cycle": list(_PERIODS), "harmonic": HARMONICS}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        moment = case.forecast.moment
        periods = np.array(list(_PERIODS.values()))
        turns = (moment.time - errors.first_time) / periods
        span = np.fmax(errors.last_time, moment.time) - np.fmin(errors.first_time, moment.time)
        differs = (np.abs(turns - np.rint(turns)) > _SAME_PHASE) | (_shown(errors) > 0)
        shown = (np.isfinite(moment.season) & differs) * (1.0 + (span >= periods))
        return errors | {CYCLES: np.maximum(shown, _shown(errors))} if shown.any() else errors


def harmonics(moment: Moment) -> Floats:
    """In the order of ``LABELS``; zero without dates."""
    if math.isnan(moment.season):
        return np.zeros(len(LABELS))
    angles = [math.tau * (k * phase) for phase in (moment.season, moment.time / DAY % 1) for k in (1, 2)]
    return np.array([wave(angle) for angle in angles for wave in (math.cos, math.sin)])


def usable(errors: Errors, *, as_trend: bool = False) -> Booleans:
    """Which of ``LABELS`` can be fitted. What may serve ``as_trend`` need not wait for a whole period."""
    return np.repeat(_shown(errors) > (not as_trend), len(HARMONICS))


def _shown(errors: Errors) -> Floats:
    return np.zeros(len(_PERIODS)) if errors[CYCLES] is None else errors[CYCLES]


class Cyclic:
    """A field (place, layer, model) that is a constant plus the cycles, as three quantities."""

    def __init__(self, constant: Quantity, *, as_trend: bool = False) -> None:
        name, dims = constant.name, (*constant.dims, "harmonic")
        self.constant, self.as_trend, self.regression = (
            constant,
            as_trend,
            Regression(name, "model", "calendar"),
        )
        self.cycles = [
            Quantity(f"{prefix}_{name}", f"{cycle} cycle of the {name}", dims, constant.power)
            for prefix, cycle in zip(("seasonal", "daily"), _PERIODS, strict=True)
        ]
        self.quantities = constant, *self.cycles, *self.regression.quantities

    def at(self, errors: Errors, moment: Moment) -> Any:
        """None until it is learned."""
        total = errors[self.constant]
        for quantity, values in zip(self.cycles, harmonics(moment).reshape(len(_PERIODS), -1), strict=True):
            if errors[quantity] is not None:
                total = total + errors[quantity] @ values
        return total

    def updated(
        self,
        errors: Errors,
        samples: Samples,
        targets: Floats,
        moment: Moment,
        keep: float,
        constant: Shrinkage,
        cycles: Shrinkage | None,
    ) -> Errors:
        """Without ``cycles``, it is the constant alone."""
        features, fitted = (
            np.append(1, harmonics(moment) * UNITS)[None],
            usable(errors, as_trend=self.as_trend),
        )
        cycles = cycles if np.isfinite(moment.season) else None
        known = partial(self._known, errors, cycles is not None)
        fit = self.regression.update(
            samples, Design(targets, features), keep, constant, cycles, usable=fitted, known=known
        )
        learned: dict[Quantity, Floats | None] = {self.constant: fit.constant}
        for quantity, own in zip(self.cycles, np.arange(len(LABELS)).reshape(len(_PERIODS), -1), strict=True):
            learned[quantity] = (
                fit.slopes[..., own] * UNITS[own] if fit.slopes is not None and fitted[own[0]] else None
            )
        return errors | learned

    def _known(self, errors: Errors, has_cycles: bool) -> Fit | None:
        if (constant := errors[self.constant]) is None:
            return None
        none = np.zeros((*constant.shape, len(HARMONICS)))
        parts = [none if errors[quantity] is None else errors[quantity] for quantity in self.cycles]
        return Fit(constant, np.concatenate(parts, axis=-1) / UNITS if has_cycles else None)
