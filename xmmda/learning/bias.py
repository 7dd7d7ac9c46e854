"""Each model's bias: a lasting part, its annual cycle, and what recent forecasts add to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Errors, Moment
from xmmda.learning.lesson import SLOWEST_RATE, Lesson

# Memories of about 30 and 5 times. The data decide how much each is used.
_PACES = np.array([1 / 30, 1 / 5])
# The length of the mean of the unit vectors of the dates seen; nine months bring it down to this.
_LOPSIDED_YEAR = 0.3


def _harmonics(moment: Moment) -> Floats:
    angle = 2 * np.pi * moment.season
    return np.nan_to_num([np.cos(angle), np.sin(angle)])


def _lasting(errors: Errors, moment: Moment) -> Floats | None:
    if errors.bias is None or errors.seasonal_bias is None:
        return errors.bias
    return errors.bias + errors.seasonal_bias @ _harmonics(moment)


def expected_bias(errors: Errors, moment: Moment) -> Floats | None:
    """The bias (place, layer, model) of a forecast valid at ``moment``."""
    bias = _lasting(errors, moment)
    if bias is None or errors.recent_bias is None:
        return bias
    missed = 0.0
    if errors.last_time > errors.first_time:
        step = (errors.last_time - errors.first_time) / (errors.count - 1)
        missed = max(abs(moment.time - errors.last_time) / step - 1, 0)
    return np.asarray(bias + errors.recent_bias @ (1 - _PACES) ** np.nan_to_num(missed))


def learn_bias(
    errors: Errors, lesson: Lesson, means: Floats, moment: Moment, *, varying: bool, rate: float | None
) -> Errors:
    """Learn from the models' raw ``means`` (place, layer, model)."""
    misses = lesson.see(means) - lesson.values[:, None]
    keep = 1 - (SLOWEST_RATE if rate is None else rate)
    if not varying:
        return replace(errors, bias=lesson.regress("bias", np.ones(1), misses, keep)[..., 0])

    recent = None
    if (earlier := _lasting(errors, moment)) is not None and rate is None:
        left, parts = misses - lesson.see(earlier), []
        for i, pace in enumerate(_PACES):
            parts.append(lesson.regress(f"recent_bias_{i}", np.ones(1), left, 1 - pace)[..., 0])
            if errors.recent_bias is not None:
                left = left - lesson.see(errors.recent_bias[..., i])
        recent = np.stack(parts, axis=-1)
    if np.isnan(moment.season):
        return replace(
            errors, bias=lesson.regress("bias", np.ones(1), misses, keep)[..., 0], recent_bias=recent
        )

    features = np.append(1, _harmonics(moment))
    dates = lesson.add("dates", features, keep)
    whole_year = np.hypot(*dates[1:]) < _LOPSIDED_YEAR * dates[0]
    fitted = lesson.regress("bias", features, misses, keep, usable=np.array([1.0, whole_year, whole_year]))
    seasonal = fitted[..., 1:] if whole_year else None
    return replace(errors, bias=fitted[..., 0], seasonal_bias=seasonal, recent_bias=recent)
