"""What only an errors file of format 1 holds. It is applied as it was, and no longer learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmmda.files.time.calendars import DAY
from xmmda.inputs.moment import Moment
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.learners.bias import BIAS
from xmmda.learning.pooling import Record

RECENT_BIAS = Quantity("recent_bias", "fading part of the bias", ("state", "model"), power=1)
INDEPENDENCE = Quantity(
    "independence", "one over the number of near-copies", ("layer", "model"), has_gaps=True
)
# Days, or steps without dates.
_LIFE = 14
_FADED = 1e-3


class Inherited(Learner):
    quantities = RECENT_BIAS, INDEPENDENCE
    needs_samples = False

    @property
    def is_wanted(self) -> bool:
        return self.options.bias is not None

    def bias(self, errors: Errors, moment: Moment) -> Any:
        if errors[RECENT_BIAS] is None:
            return 0.0
        gap, span = abs(moment.time - errors.last_time), errors.last_time - errors.first_time
        step = DAY if np.isfinite(moment.season) else span / (errors.count - 1) if span > 0 else gap
        return errors[RECENT_BIAS] * (np.exp(-gap / step / _LIFE) if gap > 0 else 1.0)

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        if errors[RECENT_BIAS] is None or case.is_late:
            return errors
        left = self.bias(errors, case.forecast.moment)
        bias = np.zeros(1) if errors[BIAS] is None else errors[BIAS]
        matters = case.pool(RECENT_BIAS, _matters, (np.abs(left).max(), bias.size, bias.mean(), bias.var()))
        return errors | {RECENT_BIAS: left if matters else None}


def _matters(_: Record, parts: Sequence[tuple[float, ...]]) -> bool:
    """Whether what is left is anything beside the lasting bias's deviation."""
    largest, sizes, means, variances = np.array(parts).T
    variance = np.average(variances + (means - np.average(means, weights=sizes)) ** 2, weights=sizes)
    return bool(largest.max() > _FADED * np.sqrt(variance))
