"""Corrections to the pointwise weights, for errors correlated between models and between places.

Differences between the models say nothing of the truth on average, so regressing the combination's error
on them gives the minimum-variance weights of the paper's appendix without assuming independence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.samples import SLOWEST_RATE, Samples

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


POINT_WEIGHTS = Quantity("point_weights", "correction to the weights at a point", ("state", "model"))
AREA_WEIGHTS = Quantity("area_weights", "correction to the weights around a point", ("state", "model"))
MATRIX_SHARE = Quantity("matrix_share", "share given to the ensembles' matrix weights", ("state",))
AMPLITUDE = Quantity("amplitude", "correction in proportion to the forecast's anomaly", ("state",))
INDEPENDENCE = Quantity("independence", "one over the number of near-copies", ("layer", "model"))
CLIMATE = Quantity("climate", "mean of the past forecasts", ("state", "model"), power=1, has_gaps=True)
COEFFICIENTS = POINT_WEIGHTS, AREA_WEIGHTS, MATRIX_SHARE, AMPLITUDE


class WeightCorrections(Learner):
    quantities = (*COEFFICIENTS, INDEPENDENCE, CLIMATE)
    is_wanted = True

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, details = case.samples, case.forecast.arrays
        if "predictors" in details:
            errors |= _learn_corrections(samples, details["base"], details["predictors"])
        if self.options.correlated_errors:
            errors |= {INDEPENDENCE: _learn_independence(samples, details["means"])}
        if self.options.bias == "varying":
            errors |= {CLIMATE: _learn_climate(samples, case.forecast.arrays["raw_means"])}
        return errors


def correction(errors: Errors, predictors: Predictors) -> Floats:
    total = np.zeros(predictors.point.shape[:2])
    for quantity, predictor in zip(COEFFICIENTS, predictors, strict=True):
        if (coefficients := errors[quantity]) is not None:
            total += np.einsum("plk,plk->pl", coefficients.reshape(predictor.shape), predictor)
    return total


def _learn_corrections(samples: Samples, base: Floats, predictors: Floats) -> dict[Quantity, Floats]:
    """``predictors`` are the ``Predictors`` side by side."""
    keep = samples.keep(None)
    misses = samples.values - samples.apply(base)
    # In units of the typical miss, a penalty is a prior on dimensionless weights.
    scale = ratio(1.0, np.sqrt(samples.layer_mean("weights_scale", misses**2, keep)))[samples.layer, None]
    features = samples.apply(predictors) * scale
    fitted = samples.regress(
        "weights", features[:, None], misses[:, None] * scale, keep, _CORRECTIONS, regional=True
    )[:, :, 0]
    point, area = np.split(fitted[..., :-2], 2, axis=-1)
    return dict(zip(COEFFICIENTS, (point, area, fitted[..., -2], fitted[..., -1]), strict=True))


def _learn_independence(samples: Samples, means: Floats) -> Floats:
    """One over the number of near-copies of each model (layer, model), itself included."""
    equivalents = samples.apply(means)
    apart = samples.layer_mean(
        "differences", (equivalents[:, :, None] - equivalents[:, None]) ** 2, samples.keep(None)
    )
    met = samples.sums["differences"][..., 1] > 0
    alike = met * np.exp(-ratio(apart, _NEAR_COPY * apart.max(axis=(1, 2), keepdims=True)))
    return np.asarray(1 / np.maximum(alike.sum(axis=-1), 1))


def _learn_climate(samples: Samples, means: Floats) -> Floats:
    """The running mean of each model's raw forecasts."""
    known = np.isfinite(means)
    total, count = samples.add("climate", np.stack([np.where(known, means, 0), known]), 1 - SLOWEST_RATE)
    return ratio(total, count, np.nan)
