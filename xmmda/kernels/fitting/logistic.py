"""The censored logistic distribution with unit variance: its quantiles, and steps up its likelihood.

With ``r`` the residual over the logistic scale and ``F`` the logistic function, the log-likelihood is
``log F(r) + log F(-r) - log scale`` for an exact value, and ``log F(r)`` for one known only to lie below.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from xmmda.kernels.arrays import Floats, ratio

_SCALES_PER_DEVIATION = np.pi / np.sqrt(3)
# The Fisher information on the logarithm of the scale.
_INFORMATION = (3 + np.pi**2) / 9
_NO_WEIGHT = 1e-12
# In scales; any further, and the tail's probability would round to zero.
_FARTHEST = 30


class Scores(NamedTuple):
    """What residuals say, as the steps and weights of iteratively reweighted least squares.

    ``shift`` is in standard deviations. ``stretch`` is for their logarithm, and is already weighted.
    ``miss`` is the residual's normal score, or its mean over what a bound allows.
    """

    shift: Floats
    shift_weight: Floats
    stretch: Floats
    stretch_weight: Floats
    miss: Floats


def scores(residuals: Floats, side: Floats) -> Scores:
    """Of residuals in standard deviations. ``side`` is -1 or 1 where the truth is below or above, else 0."""
    r, is_exact = residuals * _SCALES_PER_DEVIATION, side == 0
    slope = np.where(is_exact, np.tanh(r / 2), side * expit(side * r))
    # Newton's step where the bound was expected; otherwise one that reaches just past it.
    with np.errstate(invalid="ignore"):
        step = np.where(is_exact, r, side * (1 + np.logaddexp(0, side * r)))
    weight = np.maximum(ratio(np.abs(slope), np.abs(step), 0.5), _NO_WEIGHT) * _SCALES_PER_DEVIATION**2
    stretch = (slope * r - is_exact) / _INFORMATION
    stretch_weight = np.where(is_exact, 1.0, np.clip(_INFORMATION * stretch**2, _NO_WEIGHT, 1))
    return Scores(step / _SCALES_PER_DEVIATION, weight, stretch, stretch_weight, _normal_score(r, side))


def _normal_score(r: Floats, side: Floats) -> Floats:
    z = -np.sign(r) * ndtri(expit(-np.minimum(np.abs(r), _FARTHEST)))
    return np.asarray(
        np.where(side == 0, z, side * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / ndtr(-side * z))
    )


def conjugate_step(found: Scores, share: Floats, samples: Floats) -> Floats:
    """The weighted step in the logarithm of a deviation that rests on so many ``samples``.

    Averaging such steps is the same as averaging the deviations, so a wild first one cannot overshoot. The
    second term makes up for what the logarithm takes from the mean. ``share`` is how much of the residual's
    variance is the deviation's.
    """
    variance = found.stretch_weight * share**2 / _INFORMATION
    return np.asarray(samples * np.log1p(found.stretch * share / samples) + variance / (2 * samples))


@lru_cache(maxsize=8)
def quantiles(size: int) -> Floats:
    """At the middles of ``size`` equally likely intervals, where members score the best CRPS."""
    return np.asarray(logit((np.arange(size) + 0.5) / size) / _SCALES_PER_DEVIATION)
