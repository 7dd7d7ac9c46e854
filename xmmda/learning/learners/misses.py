"""How large a miss can be, so that a wild observation that went unnoticed changes little."""

from __future__ import annotations

import numpy as np

from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pooling import total
from xmmda.learning.samples import SLOWEST_RATE, Extent
from xmmda.learning.summary import ForecastSummary

# Times after which the past misses say how large a miss can be.
_SETTLED = 3
MISSES = running_sum("miss_totals", "sums of squared innovations", "own_layer", "sum", in_every_tile=True)


class Misses(Learner):
    quantities = (MISSES,)
    needs_samples = False

    @property
    def is_wanted(self) -> bool:
        return self.options.gross_error is not None

    def excess(
        self,
        errors: Errors,
        forecast: ForecastSummary,
        observed: ObservationVector,
        innovations: Floats,
        variance: Floats,
        extent: Extent,
    ) -> tuple[Floats | float, Floats | None]:
        """How far innovations lie beyond what is credible, and the core's part of the new sums.

        A forecast whose bias is still unknown may be any distance off.
        """
        if (threshold := self.options.gross_error) is None:
            return 0.0, None
        n_layers = self.setting.space.shape[1]
        (place, layer), past = np.divmod(observed.element, n_layers), errors.sums.get(MISSES)
        counts = forecast.arrays["is_debiased"][place, layer]
        limit: Floats | float = np.inf
        if past is not None and forecast.experience > _SETTLED:
            typical = ratio(past[:, 1], past[:, 0] * (past[:, 1] > 0), np.inf)[layer]
            limit = np.where(
                counts, threshold * np.sqrt(np.maximum(typical, variance + observed.noise)), np.inf
            )
        credible, own = np.clip(innovations, -limit, limit), counts & extent.holds(place)
        new = np.array([np.bincount(layer, own * each, n_layers) for each in (1, credible**2)], float).T
        return innovations - credible, new

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        new = case.pool(MISSES, total, case.miss_totals)
        case.sums[MISSES] = (1 - 10 * SLOWEST_RATE) * case.sums.get(MISSES, 0.0) + new
        return errors
