"""Bounded variables: where they are censored, and which transforms they follow.

A gauge reports nothing below some amount, so the bound stands for all that is nearer to it than the nearest
value ever observed. The transforms run side by side, and are weighted by the CRPS of forecasts that they made
before they saw the observation (exponential weights, at the rate that the scores' own scatter sets).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats, ratio, zeroed
from xmmda.kernels.fitting.logistic import quantiles
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pooling import Record, summed
from xmmda.learning.scales import Scales

# Enough to tell the candidates apart; their number does not bias the comparison.
_QUANTILES, _MOST_SAMPLES = 32, 2000
TRANSFORM_WEIGHTS = Quantity("transform_weights", "weight of each transform", ("layer",))
DETECTION_LIMITS = Quantity(
    "detection_limits", "distance from each bound within which values lie on it", ("side", "layer")
)
_NEAREST = running_sum(
    "nearest_values",
    "least distance of an observation from each bound, and whether any lay on it",
    "nearness",
    "side",
    "layer",
)
_SCORES = running_sum(
    "transform_scores", "sums of each transform's CRPS, and of the scatter among them", "score", "layer"
)


class Transforms(Learner):
    quantities = TRANSFORM_WEIGHTS, DETECTION_LIMITS, _NEAREST, _SCORES

    @property
    def is_wanted(self) -> bool:
        return bool(self.setting.scales.is_candidate.any())

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"side": ["low", "high"], "nearness": ["distance", "reached"], "score": ["crps", "scatter"]}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        scales, samples, limits = self.setting.scales, case.samples, case.once(_limits)
        same = (scales.source[:, None] == scales.source) & scales.is_candidate
        learned = samples.by_layer(np.isfinite(case.sampled("latent_variance")) * 1.0)
        arguments = same, scales.is_candidate, errors[TRANSFORM_WEIGHTS], samples.keep(None)
        weights = case.pool(_SCORES, _weights, lambda: (*self._crps(case), learned), *arguments)
        return errors | {TRANSFORM_WEIGHTS: weights, DETECTION_LIMITS: limits}

    def _crps(self, case: TrainingCase) -> Floats:
        """Each layer's summed score at this time, and the number of samples in it."""
        scales, samples = self.setting.scales, case.samples
        location, deviation = case.sampled("issued_location"), case.sampled("issued_deviation")
        sums, ranks = np.zeros((2, len(scales))), 2 * np.arange(_QUANTILES) + 1 - _QUANTILES
        usable = np.flatnonzero(np.isfinite(location + deviation) & samples.extent.holds(samples.position))
        for layer in np.flatnonzero(scales.is_candidate).tolist():
            if count := len(own := usable[samples.layer[usable] == layer]):
                own = own[:: count // _MOST_SAMPLES + 1]
                latent = location[own, None] + deviation[own, None] * quantiles(_QUANTILES)
                members = _values(scales, case.errors, latent, layer)
                misses = np.abs(members - case.unscaled.values[own, None]).sum()
                crps = (misses - (members @ ranks).sum() / _QUANTILES) / members.size
                sums[:, layer] = count * crps, count
        return sums


def _weights(
    record: Record,
    parts: Sequence[Any],
    same: Booleans,
    is_candidate: Booleans,
    known: Floats | None,
    keep: float,
) -> Floats:
    """``same`` marks the layers that are transforms of one layer of the state."""
    crps, count, learned = summed(parts)
    # Transforms are compared only at times when all of them made a forecast.
    crps, peers = np.where(same @ (count == 0), 0, ratio(crps, count)), np.maximum(same.sum(axis=1), 1)
    scatter = (same @ crps**2) / peers - (same @ crps / peers) ** 2
    total, scatter = record.add([np.array([crps, scatter])], _SCORES, np.array([[keep], [keep**2]]))
    behind = total - np.where(same, total, np.inf).min(axis=1)
    odds = np.exp(-ratio(np.maximum(behind, 0), np.sqrt(np.maximum(scatter, 0)))) * is_candidate
    odds *= (learned > 0) | (scatter > 0) | (known is not None and known > 0)
    return ratio(odds, same @ odds)


def _limits(case: TrainingCase) -> Floats:
    """(side, layer), with this time's observations; zero until one has lain on the bound."""
    samples, scales = case.unscaled, case.setting.scales
    nearest, reached = np.full((2, len(scales)), np.inf), np.zeros((2, len(scales)))
    distances = samples.values - scales.low[samples.layer], scales.high[samples.layer] - samples.values
    for side, distance in enumerate(distances):
        np.minimum.at(nearest[side], samples.layer[distance > 0], distance[distance > 0])
        reached[side, samples.layer[distance <= 0]] = 1
    # The first few values say little of the limit, and must leave room between the bounds.
    return np.asarray(
        np.minimum(case.pool(_NEAREST, _nearest, (nearest, reached)), (scales.high - scales.low) / 4)
    )


def _nearest(record: Record, parts: Sequence[tuple[Floats, Floats]]) -> Floats:
    nearest, reached = record.recall(_NEAREST, (2, *parts[0][0].shape))
    nearest = np.where(nearest == 0, np.inf, nearest)
    for own, has_reached in parts:
        nearest, reached = np.minimum(nearest, own), np.maximum(reached, has_reached)
    nearest[np.isinf(nearest)] = 0
    record.sums[_NEAREST] = np.array([nearest, reached])
    return np.asarray(nearest * reached)


def censored(case: TrainingCase) -> tuple[Floats, Floats]:
    """The samples' values on their scales, and -1 or 1 where the truth lies below or above that, else 0."""
    scales, samples = case.setting.scales, case.samples
    if not scales.is_candidate.any():
        return samples.values, np.zeros(len(samples.values))
    layer, values, (below, above) = samples.layer, case.unscaled.values, case.once(_limits)
    side = (values >= scales.high[layer]) * 1.0 - (values <= scales.low[layer])
    edges = np.where(side < 0, (scales.low + below)[layer], (scales.high - above)[layer])
    return scales.forward(np.where(side == 0, values, edges), layer), side


def bounded_members(
    scales: Scales, errors: Errors, location: Floats, deviation: Floats, standard: Floats, own: int
) -> Floats:
    """The members (place, member) of one of the state's layers, from ``standard`` ones of unit variance.

    They are the weighted mean of the transforms' quantiles, and on a bound where most of the weight is.
    """
    weights, low, high = errors[TRANSFORM_WEIGHTS], scales.low[own], scales.high[own]
    mean, at_low, at_high, total = np.zeros((4, *standard.shape))
    for layer in np.flatnonzero((scales.source == own) & (weights > 0)).tolist():
        values = _values(
            scales, errors, location[:, layer, None] + deviation[:, layer, None] * standard, layer
        )
        weight = weights[layer] * np.isfinite(values)
        mean, total = mean + weight * zeroed(values), total + weight
        at_low, at_high = at_low + weight * (values == low), at_high + weight * (values == high)
    mean = np.clip(ratio(mean, total, np.nan), low, high)
    return np.where(2 * at_low > total, low, np.where(2 * at_high > total, high, mean))


def _values(scales: Scales, errors: Errors, latent: Floats, layer: int) -> Floats:
    values, low, high = scales.inverse(latent, layer), scales.low[layer], scales.high[layer]
    below, above = (0, 0) if errors[DETECTION_LIMITS] is None else errors[DETECTION_LIMITS][:, layer]
    return np.where(values < low + below, low, np.where(values > high - above, high, values))
