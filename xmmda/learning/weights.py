"""Corrections to the pointwise weights, for errors correlated between models and between places.

Differences between the models say nothing of the truth on average, so regressing the combination's error
on them gives the minimum-variance weights of the paper's appendix without assuming independence.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors
from xmmda.learning.lesson import SLOWEST_RATE, Lesson
from xmmda.learning.pyramid import Shrinkage

# Models whose mean squared difference is this share of the largest are about half distinct.
_NEAR_COPY = 0.05
# A weight may be off by a fifth or so; that it differs from place to place needs showing.
_CORRECTIONS = Shrinkage(domain=32, local=1024)


class Predictors(NamedTuple):
    """What can correct the pointwise combination, in the order of ``COEFFICIENTS``: (place, layer, k)."""

    point: Floats
    area: Floats
    matrix: Floats
    anomaly: Floats


COEFFICIENTS = ("point_weights", "area_weights", "matrix_share", "amplitude")


def correction(errors: Errors, predictors: Predictors) -> Floats:
    total = np.zeros(predictors.point.shape[:2])
    for name, predictor in zip(COEFFICIENTS, predictors, strict=True):
        if (coefficients := getattr(errors, name)) is not None:
            total += np.einsum("plk,plk->pl", coefficients.reshape(predictor.shape), predictor)
    return total


def learn_corrections(errors: Errors, lesson: Lesson, base: Floats, predictors: Floats) -> Errors:
    """``predictors`` are the ``Predictors`` side by side."""
    keep = lesson.keep(None)
    misses = lesson.values - lesson.see(base)
    # In units of the typical miss, a penalty is a prior on dimensionless weights.
    scale = ratio(1.0, np.sqrt(lesson.layer_mean("weights_scale", misses**2, keep)))[lesson.layer, None]
    features = lesson.see(predictors) * scale
    fitted = lesson.regress(
        "weights", features[:, None], misses[:, None] * scale, keep, _CORRECTIONS, regional=True
    )[:, :, 0]
    point, area = np.split(fitted[..., :-2], 2, axis=-1)
    return replace(
        errors,
        point_weights=point,
        area_weights=area,
        matrix_share=fitted[..., -2],
        amplitude=fitted[..., -1],
    )


def learn_independence(lesson: Lesson, means: Floats) -> Floats:
    """One over the number of near-copies of each model (layer, model), itself included."""
    seen = lesson.see(means)
    apart = lesson.layer_mean("differences", (seen[:, :, None] - seen[:, None]) ** 2, lesson.keep(None))
    met = lesson.memory["differences"][..., 1] > 0
    alike = met * np.exp(-ratio(apart, _NEAR_COPY * apart.max(axis=(1, 2), keepdims=True)))
    return np.asarray(1 / np.maximum(alike.sum(axis=-1), 1))


def learn_climate(lesson: Lesson, means: Floats) -> Floats:
    """The running mean of each model's raw forecasts."""
    known = np.isfinite(means)
    total, count = lesson.add("climate", np.stack([np.where(known, means, 0), known]), 1 - SLOWEST_RATE)
    return ratio(total, count, np.nan)
