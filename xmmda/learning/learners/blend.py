"""The variance in a cycle: a blend of the members' spread, the models' disagreement, and added noise."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.calibration.scale import BLEND, SCALE_QUANTITIES, TYPICAL_ERROR
from xmmda.learning.errors import Errors, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.learners.inflation import INFLATION, LocalInflation, excess_and_scale
from xmmda.learning.samples import Samples

# Once past errors give the level, the spread counts as it is and disagreement must earn its place.
_BLEND_PRIOR = np.array([1.0, 0.0, 0.0])
_SAMPLING_SHORTFALL = 1.3
_BLEND_PENALTY = np.array([1.0, 1.0, 0.0])


_EQUATIONS = running_sum("blend_equations", "normal equations of the blend", "layer", "term", "term_column")
_SQUARES = running_sum("blend_squares", "sums of squared innovations", "layer", "sum")


class Blend(Learner):
    quantities = BLEND, *SCALE_QUANTITIES, _EQUATIONS, _SQUARES
    is_wanted = True

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        if not case.is_debiased.any():
            return errors
        samples, mean, current = case.samples, case.forecast.arrays["mean"], errors[BLEND]
        keep, features = (
            samples.keep(self.options.model_error_rate),
            samples.apply(case.forecast.arrays["terms"]),
        )
        expected = (features * (_BLEND_PRIOR if current is None else current[samples.layer])).sum(axis=1)
        excess, scale = excess_and_scale(_SQUARES, samples, mean, expected, keep)
        rows = np.column_stack([features, excess]) * scale[:, None]
        worth = ratio(1.0, samples.independent(np.ones(len(rows), bool)))[:, None, None]
        sums = samples.add(_EQUATIONS, worth * samples.by_layer(rows[:, :3, None] * rows[:, None]), keep)

        blend = np.tile(_BLEND_PRIOR, (len(sums), 1))
        # A small shortfall is what sampling leaves, and keeps the members' shape; a large one is model error.
        blend[:, 0] = np.clip(ratio(sums[:, 2, 3], sums[:, 2, 0], 1.0), 1, _SAMPLING_SHORTFALL)
        least = np.zeros_like(blend)
        # A spread that is cut and then topped up with noise loses the dynamics for good.
        least[:, 0] = blend[:, 0]
        for layer in np.flatnonzero(sums.any(axis=(1, 2))):
            gram = sums[layer, :, :3] + np.diag(_BLEND_PENALTY)
            cross = sums[layer, :, 3] + _BLEND_PENALTY * blend[layer] - gram @ least[layer]
            free = np.flatnonzero(gram.diagonal() > 0)
            unit = 1 / np.sqrt(gram.diagonal()[free])
            root = np.linalg.cholesky(
                gram[np.ix_(free, free)] * np.outer(unit, unit) + 1e-9 * np.eye(len(free))
            )
            blend[layer, free] = (
                least[layer, free] + unit * nnls(root.T, np.linalg.solve(root, cross[free] * unit))[0]
            )
        # It takes over from a scale that was fitted to stored forecasts.
        replaced = {} if errors[TYPICAL_ERROR] is None else dict.fromkeys([*SCALE_QUANTITIES, INFLATION])
        return errors | replaced | {BLEND: blend}


class InflationOfBlend(LocalInflation):
    """The blend sets each layer's level. Until it is learned, a factor on it would soon be out of date."""

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        return errors if case.errors[BLEND] is None else super().update(errors, case)

    def _level(self, samples: Samples, excess: Floats, expected: Floats, keep: float) -> Floats:
        return np.ones(samples.shape[1])
