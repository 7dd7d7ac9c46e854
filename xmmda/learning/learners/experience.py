"""How often each model has been verified in each layer."""

from __future__ import annotations

import numpy as np

from xmmda.learning.errors import Errors
from xmmda.learning.learner import EXPERIENCE, Learner, TrainingCase
from xmmda.learning.pooling import total


class Experience(Learner):
    quantities = (EXPERIENCE,)
    needs_samples = False
    is_wanted = True

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        present = np.isfinite(case.forecast.arrays["raw_means"])
        reached = np.zeros((len(case.extent.places), self.setting.scales.own), bool)
        reached.ravel()[case.operator.indices] = True
        here = present & reached[case.extent.core_in_places, self.setting.scales.source, None]
        verified = case.pool(EXPERIENCE, total, here.sum(axis=0)) > 0
        return errors | {EXPERIENCE: verified + (0.0 if errors[EXPERIENCE] is None else errors[EXPERIENCE])}
