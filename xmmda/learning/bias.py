"""Each model's bias: a lasting part, its annual cycle, and what recent forecasts add to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors, Moment
from xmmda.learning.lesson import SLOWEST_RATE, Lesson
from xmmda.learning.pyramid import Shrinkage

# Models are biased: the first misses already count.
_LASTING = Shrinkage(domain=1, local=1)
# That the whole domain drifts is less likely than that places do.
_RECENT = Shrinkage(domain=16, local=1)
_LEAST_SIGNAL = 0.01
# About the life of a weather regime; without dates, as many steps.
_RECENT_DAYS = 14
# The length of the mean of the unit vectors of the dates seen; nine months bring it down to this.
_LOPSIDED_YEAR = 0.3


def expected_bias(errors: Errors, moment: Moment) -> Floats | None:
    """The bias (place, layer, model) of a forecast valid at ``moment``."""
    bias = _lasting(errors, moment)
    if bias is None or errors.recent_bias is None:
        return bias
    return bias + errors.recent_bias * _fading(errors, moment)


def learn_bias(
    errors: Errors,
    lesson: Lesson,
    means: Floats,
    moment: Moment,
    *,
    varying: bool,
    recent: bool,
    rate: float | None,
) -> Errors:
    """Learn from the models' raw ``means`` (place, layer, model)."""
    misses = lesson.sharpened(lesson.see(means) - lesson.values[:, None])
    keep = 1 - (SLOWEST_RATE if rate is None else rate)
    is_seasonal = varying and np.isfinite(moment.season)
    features, usable = np.append(1, _harmonics(moment) if is_seasonal else []), None
    if is_seasonal:
        dates = lesson.add("dates", features, keep)
        is_seasonal = np.hypot(*dates[1:]) < _LOPSIDED_YEAR * dates[0]
        usable = np.array([1.0, is_seasonal, is_seasonal])
    # Only the part of a miss that is not the observation's noise can be bias.
    squares = lesson.layer_mean("bias_scale", misses**2, lesson.keep(None))
    noise = lesson.layer_mean("bias_noise", lesson.noise[:, None], lesson.keep(None))
    worth = np.sqrt(np.maximum(1 - ratio(noise, squares), _LEAST_SIGNAL))[lesson.layer]
    fitted = lesson.regress(
        "bias", features * worth[..., None], misses * worth, keep, _LASTING, usable=usable
    )
    learned = replace(
        errors, bias=fitted[..., 0], seasonal_bias=fitted[..., 1:] if is_seasonal else None, recent_bias=None
    )
    if not recent:
        return learned

    lasting = fitted[..., :1]
    earlier = np.zeros_like(lasting) if errors.bias is None else errors.bias[..., None]
    if errors.seasonal_bias is not None:
        misses = misses - lesson.see(errors.seasonal_bias @ _harmonics(moment))
    fading = _fading(errors, moment)
    lately = lesson.regress(
        "recent_bias", worth[..., None], misses * worth, fading, _RECENT, about=(earlier, lasting)
    )
    return replace(learned, recent_bias=(lately - lasting)[..., 0])


def _harmonics(moment: Moment) -> Floats:
    angle = 2 * np.pi * moment.season
    return np.nan_to_num([np.cos(angle), np.sin(angle)])


def _lasting(errors: Errors, moment: Moment) -> Floats | None:
    if errors.bias is None or errors.seasonal_bias is None:
        return errors.bias
    return errors.bias + errors.seasonal_bias @ _harmonics(moment)


def _fading(errors: Errors, moment: Moment) -> float:
    """What is left at ``moment`` of the latest time learned from."""
    gap, span = abs(moment.time - errors.last_time), errors.last_time - errors.first_time
    step = 86400.0 if np.isfinite(moment.season) else span / (errors.count - 1) if span > 0 else gap
    return float(np.exp(-gap / step / _RECENT_DAYS)) if gap > 0 else 1.0
