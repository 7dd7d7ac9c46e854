"""What one time's observations say of the forecast distribution on each scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats
from xmmda.kernels.fitting.logistic import Scores, scores
from xmmda.learning.calibration.transforms import censored
from xmmda.learning.learner import TrainingCase


class Residuals(NamedTuple):
    """By sample; NaN where the forecast's spread had not been learned yet.

    ``deviation`` includes the observation's noise, and ``share`` is the forecast's part in its square.
    """

    location: Floats
    deviation: Floats
    share: Floats
    scores: Scores


def residuals(case: TrainingCase) -> Residuals:
    samples = case.samples
    location, variance = (case.sampled(name) for name in ("location", "latent_variance"))
    deviation = np.sqrt(np.where(variance > 0, variance + samples.noise, np.nan))
    values, side = censored(case)
    return Residuals(
        location, deviation, variance / deviation**2, scores((values - location) / deviation, side)
    )


def has_residuals(case: TrainingCase) -> bool:
    """Anywhere in the state."""
    return bool(case.samples.total(has_residuals, np.isfinite(case.once(residuals).deviation).sum()))


def misses_on_grid(case: TrainingCase) -> Floats:
    """The normal scores (place, layer); NaN where nothing was observed."""
    return case.samples.on_grid(case.once(residuals).scores.miss)
