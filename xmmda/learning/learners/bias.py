"""Each model's bias, and its own climate: a constant at each place, plus the annual and the daily cycle."""

from __future__ import annotations

from typing import Any

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, zeroed
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.learners.cycles import LABELS, Cyclic
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import feature_axes

BIAS = Quantity("bias", "lasting bias, forecast minus truth", ("state", "model"), power=1, growth=1)
CLIMATE = Quantity("climate", "mean of the past forecasts", ("state", "model"), power=1, has_gaps=True)
CYCLIC_BIAS, _CLIMATE = Cyclic(BIAS), Cyclic(CLIMATE, as_trend=True)


class Bias(Learner):
    """Over the whole domain its prior is diffuse, so no offset of a model can matter."""

    quantities = CYCLIC_BIAS.quantities

    @property
    def is_wanted(self) -> bool:
        return self.options.bias is not None

    @property
    def axes(self) -> dict[str, list[str]]:
        return feature_axes("calendar", LABELS)

    def bias(self, errors: Errors, moment: Moment) -> Any:
        return 0.0 if errors[BIAS] is None else CYCLIC_BIAS.at(errors, moment)

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, forecast = case.samples, case.forecast
        misses = samples.sharpened(BIAS, case.sampled("raw_means") - samples.values[:, None])
        keep = 1 - (self.options.bias_rate or samples.slowest)
        cycles = Shrinkage(domain=4, local=16) if self.options.bias == "varying" else None
        return CYCLIC_BIAS.updated(
            errors, samples, misses, forecast.moment, keep, Shrinkage(0, local=1), cycles
        )


class Climate(Learner):
    """It needs no observation, so it is learned at every point."""

    quantities = _CLIMATE.quantities

    @property
    def is_wanted(self) -> bool:
        return self.options.bias == "varying"

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, means = case.samples.everywhere(), case.forecast.arrays["raw_means"]
        targets, keep = means.reshape(-1, means.shape[-1]), 1 - (self.options.bias_rate or samples.slowest)
        # Unlike its bias, a model's climate is sure to have cycles.
        return _CLIMATE.updated(
            errors, samples, targets, case.forecast.moment, keep, Shrinkage(0, 0), Shrinkage(0.25, 1)
        )


def anomalies(errors: Errors, means: Floats, moment: Moment) -> Floats:
    """Of the models' raw means from their own climates; zero where either is unknown."""
    return zeroed(0 * means if errors[CLIMATE] is None else means - _CLIMATE.at(errors, moment))
