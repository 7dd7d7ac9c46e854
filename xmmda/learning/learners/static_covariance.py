"""Fixed covariances in place of the ensembles' own: prescribed, or the mean over the first forecasts."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from xmmda.inputs.covariances import prescribed_covariances
from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, Members, TrainingCase

STATIC_COVARIANCE = Quantity(
    "static_covariance", "static forecast error covariance", ("model", "row", "column")
)
_SUM = running_sum("static_sum", "sum of the covariances so far", "model", "row", "column")
_COUNT = running_sum("static_count", "number of covariances so far", "target")


class StaticCovariance(Learner):
    quantities = STATIC_COVARIANCE, _SUM, _COUNT
    needs_samples = False

    @property
    def is_wanted(self) -> bool:
        return isinstance(self.options.static_covariance, Integral)

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        value, setting = self.options.static_covariance, self.setting
        if value is None or self.is_wanted:
            return errors if self.is_wanted else errors | {STATIC_COVARIANCE: None}
        prescribed = prescribed_covariances(value, setting.names, setting.space, "static_covariance")
        return errors | {STATIC_COVARIANCE: prescribed.as_matrices()}

    def extract(self, members: Members) -> dict[str, Floats]:
        return {"covariances": np.stack([members.covariance(m) for m in range(len(members.raw))])}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        if errors[STATIC_COVARIANCE] is not None:
            return errors
        total = case.sums.pop(_SUM, 0.0) + case.forecast.extracts["covariances"]
        count = case.sums.pop(_COUNT, np.zeros(1)) + 1
        if count[0] >= self.options.static_covariance:
            return errors | {STATIC_COVARIANCE: total / count[0]}
        case.sums.update({_SUM: total, _COUNT: count})
        return errors
