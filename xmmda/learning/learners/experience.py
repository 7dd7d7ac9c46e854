"""How often each model has been verified in each layer."""

from __future__ import annotations

import numpy as np

from xmmda.learning.errors import Errors
from xmmda.learning.learner import EXPERIENCE, Learner, TrainingCase


class Experience(Learner):
    quantities = (EXPERIENCE,)
    needs_samples = False
    is_wanted = True

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        present = np.isfinite(case.forecast.arrays["raw_means"])
        reached = np.zeros(self.setting.space.size, bool)
        reached[case.operator.indices] = True
        verified = (present & reached.reshape(len(present), -1, 1)[:, self.setting.scales.source]).any(axis=0)
        return errors | {EXPERIENCE: verified + (0.0 if errors[EXPERIENCE] is None else errors[EXPERIENCE])}
