"""Each model's bias: a lasting part, its annual cycle, and what recent forecasts add to them."""

from __future__ import annotations

import numpy as np

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.samples import SLOWEST_RATE

# Models are biased: the first misses already count.
_LASTING = Shrinkage(domain=1, local=1)
# That the whole domain drifts is less likely than that places do.
_RECENT = Shrinkage(domain=16, local=1)
_LEAST_SIGNAL = 0.01
# About the life of a weather regime; without dates, as many steps.
_RECENT_DAYS = 14
# The length of the mean of the unit vectors of the dates seen; nine months bring it down to this.
_LOPSIDED_YEAR = 0.3


BIAS = Quantity("bias", "lasting bias, forecast minus truth", ("state", "model"), power=1, growth=1)
SEASONAL_BIAS = Quantity("seasonal_bias", "annual cycle of the bias", ("state", "model", "harmonic"), power=1)
RECENT_BIAS = Quantity("recent_bias", "fading part of the bias", ("state", "model"), power=1)


class Bias(Learner):
    quantities = BIAS, SEASONAL_BIAS, RECENT_BIAS

    @property
    def is_wanted(self) -> bool:
        return self.options.bias is not None

    def bias(self, errors: Errors, moment: Moment) -> Floats | float:
        bias: Floats | float = 0.0 if errors[BIAS] is None else errors[BIAS]
        if errors[SEASONAL_BIAS] is not None:
            bias = bias + errors[SEASONAL_BIAS] @ _harmonics(moment)
        return bias if errors[RECENT_BIAS] is None else bias + errors[RECENT_BIAS] * _fading(errors, moment)

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, means, moment = case.samples, case.forecast.arrays["raw_means"], case.forecast.moment
        varying, rate = self.options.bias == "varying", self.options.bias_rate
        misses = samples.sharpened(samples.apply(means) - samples.values[:, None])
        keep = 1 - (SLOWEST_RATE if rate is None else rate)
        is_seasonal = varying and np.isfinite(moment.season)
        features, usable = np.append(1, _harmonics(moment) if is_seasonal else []), None
        if is_seasonal:
            dates = samples.add("dates", features, keep)
            is_seasonal = np.hypot(*dates[1:]) < _LOPSIDED_YEAR * dates[0]
            usable = np.array([1.0, is_seasonal, is_seasonal])
        # Only the part of a miss that is not the observation's noise can be bias.
        squares = samples.layer_mean("bias_scale", misses**2, samples.keep(None))
        noise = samples.layer_mean("bias_noise", samples.noise[:, None], samples.keep(None))
        worth = np.sqrt(np.maximum(1 - ratio(noise, squares), _LEAST_SIGNAL))[samples.layer]
        fitted = samples.regress(
            "bias", features * worth[..., None], misses * worth, keep, _LASTING, usable=usable
        )
        learned = errors | {
            BIAS: fitted[..., 0],
            SEASONAL_BIAS: fitted[..., 1:] if is_seasonal else None,
            RECENT_BIAS: None,
        }
        # In a cycle, recent misses are mostly the error of the state, which the analyses already correct.
        if not varying or rate is not None or self.setting.is_cycling:
            return learned

        lasting = fitted[..., :1]
        earlier = np.zeros_like(lasting) if errors[BIAS] is None else errors[BIAS][..., None]
        if errors[SEASONAL_BIAS] is not None:
            misses = misses - samples.apply(errors[SEASONAL_BIAS] @ _harmonics(moment))
        fading = _fading(errors, moment)
        lately = samples.regress(
            "recent_bias", worth[..., None], misses * worth, fading, _RECENT, about=(earlier, lasting)
        )
        return learned | {RECENT_BIAS: (lately - lasting)[..., 0]}


def _harmonics(moment: Moment) -> Floats:
    angle = 2 * np.pi * moment.season
    return np.nan_to_num([np.cos(angle), np.sin(angle)])


def _fading(errors: Errors, moment: Moment) -> float:
    """What is left at ``moment`` of the latest time learned from."""
    gap, span = abs(moment.time - errors.last_time), errors.last_time - errors.first_time
    step = 86400.0 if np.isfinite(moment.season) else span / (errors.count - 1) if span > 0 else gap
    return float(np.exp(-gap / step / _RECENT_DAYS)) if gap > 0 else 1.0
