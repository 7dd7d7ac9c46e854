"""The default's variance: a blend of the members' spread, the models' disagreement, and added noise."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from xmmda.kernels.arrays import ratio
from xmmda.learning.correlation import learn_lengths
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.learners.inflation import INFLATION_BOUNDS, excess_and_scale
from xmmda.learning.learners.model_error import is_compact

# Once past errors give the level, the spread counts as it is and disagreement must earn its place.
_BLEND_PRIOR = np.array([1.0, 0.0, 0.0])
_SAMPLING_SHORTFALL = 1.3
_BLEND_PENALTY = np.array([1.0, 1.0, 0.0])


BLEND = Quantity(
    "blend", "factors on spread and disagreement, and added variance", ("layer", "term"), growth=(0, 0, 2)
)
RESIDUAL_LENGTHS = Quantity("residual_lengths", "share of the added variance by length", ("length",))


class Blend(Learner):
    quantities = (BLEND,)
    is_wanted = True

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, mean, current = case.samples, case.forecast.arrays["mean"], errors[BLEND]
        keep, features = (
            samples.keep(self.options.model_error_rate),
            samples.apply(case.forecast.arrays["terms"]),
        )
        expected = (features * (_BLEND_PRIOR if current is None else current[samples.layer])).sum(axis=1)
        excess, scale = excess_and_scale("blend", samples, mean, expected, keep)
        rows = np.column_stack([features, excess]) * scale[:, None]
        # A field of p observations is taken to be worth √p independent ones.
        worth = ratio(1.0, np.sqrt(samples.by_layer(np.ones(len(rows)))))[:, None, None]
        sums = samples.add("blend", worth * samples.by_layer(rows[:, :3, None] * rows[:, None]), keep)

        blend = np.tile(_BLEND_PRIOR, (len(sums), 1))
        # A small shortfall is what sampling leaves, and keeps the members' shape; a large one is model error.
        blend[:, 0] = np.clip(ratio(sums[:, 2, 3], sums[:, 2, 0], 1.0), 1, _SAMPLING_SHORTFALL)
        least = np.zeros_like(blend)
        # In a cycle, a spread that is cut and then topped up with noise loses the dynamics for good.
        least[:, 0] = blend[:, 0] if self.setting.is_cycling else INFLATION_BOUNDS[0]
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
        return errors | {BLEND: blend}


class ResidualCorrelation(Learner):
    quantities = (RESIDUAL_LENGTHS,)

    @property
    def is_wanted(self) -> bool:
        return is_compact(self.setting) and self.setting.space.shape[0] > 1

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        mean, rate = case.forecast.arrays["mean"][..., None], self.options.model_error_rate
        return errors | {RESIDUAL_LENGTHS: learn_lengths("residual_lengths", case.samples, mean, rate)[0]}
