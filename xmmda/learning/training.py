"""Learning from one forecast and the observations that verify it."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import sparse

from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Learner, Members, Setting, TrainingCase
from xmmda.learning.samples import SLOWEST_RATE
from xmmda.learning.summary import ForecastSummary

# Times after which the past misses say how large a miss can be.
_SETTLED = 3


class Training:
    """The learners of one filter, in the order in which they learn."""

    def __init__(self, setting: Setting, kinds: Sequence[type[Learner]]) -> None:
        self.setting, self.learners = setting, [kind(setting) for kind in kinds]
        self._wanted = [learner for learner in self.learners if learner.is_wanted]

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        for learner in self.learners:
            errors = learner.start(errors, learning=learning)
        return errors

    def bias(self, errors: Errors, moment: Moment) -> Floats | float:
        return sum((learner.bias(errors, moment) for learner in self._wanted), 0.0)

    def inflation(self, errors: Errors) -> Floats | float:
        return prod((learner.inflation(errors) for learner in self.learners), start=1.0)

    def extract(self, members: Members) -> dict[str, Floats]:
        return {k: v for learner in self._wanted for k, v in learner.extract(members).items()}

    def update(
        self,
        errors: Errors,
        forecast: ForecastSummary,
        observed: ObservationVector,
        operator: sparse.csr_array,
        mean: Floats,
        variance: Floats,
    ) -> Errors:
        """The errors after one more time. ``mean`` and ``variance`` are those of H of the forecast."""
        sums = dict(errors.sums)
        innovations: Floats = observed.values - mean
        if self.setting.options.gross_error is not None:
            innovations = self._credible(innovations, observed, variance, sums, errors.count)
        if observed.function is not None:
            mean = operator @ np.nan_to_num(forecast.arrays["mean"].ravel())
        case = TrainingCase(
            forecast,
            observed,
            operator,
            mean + innovations,
            innovations,
            variance,
            sums,
            self.setting,
            errors.count,
        )
        for learner in self._wanted:
            if not learner.needs_samples or len(case.samples.values):
                errors = learner.update(errors, case)
        time = forecast.moment.time
        return Errors(errors.values, sums, errors.count + 1, np.fmin(errors.first_time, time), time)

    def _credible(
        self,
        innovations: Floats,
        observed: ObservationVector,
        variance: Floats,
        sums: dict[str, Floats],
        count: int,
    ) -> Floats:
        """Innovations cut down, so that an unnoticed wild value teaches little."""
        n_layers = self.setting.space.shape[1]
        layer, misses = observed.element % n_layers, sums.get("misses", np.zeros((2, n_layers)))
        if count >= _SETTLED:
            past = ratio(misses[0], misses[1] * (misses[0] > 0), np.inf)[layer]
            limit = self.setting.options.gross_error * np.sqrt(np.maximum(past, variance + observed.noise))
            innovations = np.clip(innovations, -limit, limit)
        new = np.stack(
            [np.bincount(layer, values, n_layers) for values in (innovations**2, np.ones(len(layer)))]
        )
        sums["misses"] = (1 - 10 * SLOWEST_RATE) * misses + new
        return innovations
