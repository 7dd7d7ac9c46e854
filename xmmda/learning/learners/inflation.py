"""The factor on the combined covariance: the paper's one number, or one for each place."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pooling import Record, gathered
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import Design, Fit, Regression
from xmmda.learning.samples import SLOWEST_RATE, Samples
from xmmda.options import Options

INFLATION_BOUNDS = (0.1, 100.0)
# The level for the whole domain is found apart.
_LOCAL = Shrinkage(domain=np.inf, local=4)
INFLATION = Quantity("inflation", "factor on the combined covariance", ("state",), default=1.0)
_FACTOR = Regression("inflation")
_SQUARES, _NEEDED, _EXPECTED = (
    running_sum(f"inflation_{name}", f"sums of {what}", "layer", "sum")
    for name, what in [
        ("squares", "squared innovations"),
        ("needed", "their excess over noise"),
        ("expected", "forecast variances"),
    ]
)


class Inflation(Learner):
    quantities = (INFLATION,)
    needs_samples = False

    @property
    def is_wanted(self) -> bool:
        return self.options.inflation == "adaptive" and not self.options.local_inflation

    def inflation(self, errors: Errors) -> Any:
        return errors[INFLATION] if self.options.inflation == "adaptive" else float(self.options.inflation)

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        rate = inflation_rate(self.options, errors)
        current, observed = 1.0 if np.ndim(errors[INFLATION]) else errors[INFLATION], case.observations
        own = case.extent.holds(observed.element // self.setting.scales.own)
        part = case.innovations[own], observed.noise[own], case.variance[own]
        return errors | {INFLATION: case.pool(INFLATION, _from_all_tiles, part, current, rate)}


def _from_all_tiles(_: Record, parts: Sequence[tuple[Floats, ...]], current: float, rate: float) -> float:
    innovations, noise, variances = gathered(parts)
    return updated_inflation(current, innovations, noise, variances, rate)


def inflation_rate(options: Options, errors: Errors) -> float:
    """A running mean, until it settles at the paper's rate."""
    return options.inflation_rate or max(1 / (errors.count + 1), 10 * SLOWEST_RATE)


def updated_inflation(
    current: float, innovations: Floats, noise: Floats, variances: Floats, rate: float
) -> float:
    """The paper's ``λ̂ = (dᵀd - tr R) / tr(H P Hᵀ)``, smoothed in time and bounded."""
    if not variances.sum() > 0:
        return current
    estimate = (innovations @ innovations - noise.sum()) / variances.sum()
    return float(min(max(rate * estimate + (1 - rate) * current, INFLATION_BOUNDS[0]), INFLATION_BOUNDS[1]))


def excess_and_scale(
    sums: Quantity, samples: Samples, mean: Floats, expected: Floats, keep: float
) -> tuple[Floats, Floats]:
    """``d² - r``, and one over its typical size; the floor keeps a collapsed spread from ruling the fit."""
    squares = (samples.values - mean) ** 2
    typical = samples.layer_mean(sums, squares, keep)[samples.layer]
    return squares - samples.noise, ratio(2.0, expected + samples.noise + typical)


class LocalInflation(Learner):
    """The factor (place, layer) that takes the forecast's variance to that of the errors of its mean."""

    quantities = INFLATION, *_FACTOR.quantities, _SQUARES, _NEEDED, _EXPECTED

    @property
    def is_wanted(self) -> bool:
        return self.options.inflation == "adaptive" and self.options.local_inflation

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, forecast = case.samples, case.forecast
        if self.options.bias and not forecast.experience:
            return errors
        keep, expected = samples.keep(self.options.inflation_rate), case.sampled("variance")
        excess, scale = excess_and_scale(_SQUARES, samples, case.sampled("mean"), expected, keep)
        level = self._level(samples, excess * scale, expected * scale, keep)
        expected = expected * level[samples.layer]
        rows = Design(((excess - expected) * scale)[:, None], (expected * scale)[:, None])
        known = Fit((errors[INFLATION] / level - 1)[..., None]) if np.ndim(errors[INFLATION]) else None
        factor = 1 + _FACTOR.update(samples, rows, keep, _LOCAL, known=lambda: known).constant[..., 0]
        return errors | {INFLATION: np.clip(factor * level, *INFLATION_BOUNDS)}

    def _level(self, samples: Samples, excess: Floats, expected: Floats, keep: float) -> Floats:
        """Each layer's overall factor. It may be far from 1, which is no reason to shrink it."""
        needed = samples.layer_mean(_NEEDED, excess, keep)
        return np.clip(ratio(needed, samples.layer_mean(_EXPECTED, expected, keep), 1.0), *INFLATION_BOUNDS)
