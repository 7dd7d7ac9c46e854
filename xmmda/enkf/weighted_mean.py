"""The paper's weights, point by point: where the default starts from.

    w ∝ (v + 0.001 max v)^(-n / (n + 5))

``v`` is a model's variance, shrunk towards the models' mean, plus its learned error, and ``n`` is the
effective sample size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmmda.enkf.combined import Region
from xmmda.enkf.learning.model_error import MODEL_ERROR, is_compact
from xmmda.enkf.prior import Prior, by_model
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio, zeroed
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import EXPERIENCE, Quantity
from xmmda.state.formats import retired
from xmmda.state.setting import Setting

SAMPLE_SIZE = Quantity("sample_size", "independent samples behind the variances", ("layer",), is_own=True)
# A model's variance starts from the models' mean variance, held as firmly as this many samples would.
_PRIOR_SAMPLES = 5
# A model's first time gives its bias, and its second its error.
_SPIN_UP = 2


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """Arrays are (time, place, layer), with models before them, and have a layer for each scale."""

    setting: Setting
    prior: Prior
    region: Region

    @cached_property
    def spin_up(self) -> Floats:
        """How far through their spin-up the best known of the models at each point are."""
        return np.asarray((np.isfinite(self.prior.raw_means) * self._spin_ups).max(axis=0))

    @cached_property
    def means(self) -> Floats:
        """Without their bias. A model that is less well known than another may be anywhere, and is absent."""
        means = self.prior.stacked([each.mean for each in self.prior.ensembles])
        if self.setting.scales.extra:
            debiased = self.prior.raw_means - self.prior.bias
            means = np.concatenate([means, debiased[..., self.setting.scales.own :]], axis=-1)
        return (
            means if np.ptp(self._spin_ups) == 0 else np.where(self._spin_ups < self.spin_up, np.nan, means)
        )

    @cached_property
    def is_present(self) -> Booleans:
        return np.isfinite(self.means)

    @cached_property
    def weights(self) -> Floats:
        """Inverse variances that sum to one; regional models fade out."""
        trust = self.region.trust
        variances = (self._steady_variances + self._model_error) * self.is_present
        # A model that has never been wrong is trusted a great deal, not infinitely.
        variances += 1e-3 * variances.max(axis=0)
        odds = self.is_present * ratio(1.0, variances, 1.0) ** self._confidence
        if self.setting.options.correlated_errors:
            odds *= retired.factor_on_weights(self.prior.errors)
        weights = _normalised(odds)
        if (trust == 1).all():
            return weights
        given_up = (weights * (1 - trust)).sum(axis=0)
        return _normalised(weights * trust + given_up * _normalised(weights * (trust == 1)))

    @cached_property
    def mean(self) -> Floats:
        return np.where(self.weights.any(axis=0), self.of(self.means), np.nan)

    @cached_property
    def contrasts(self) -> Floats:
        return zeroed(self.means - self.mean)

    @cached_property
    def within(self) -> Floats:
        """The members' variance."""
        return self.of(self._variances)

    @cached_property
    def between(self) -> Floats:
        """The models' disagreement."""
        members = (self._counts * self.is_present).sum(axis=0)
        return self.of(self.contrasts**2) * ratio(members, members - 1.0)

    @cached_property
    def with_matrices(self) -> tuple[Floats, Floats]:
        """What the paper's matrix weights would add to the mean and to the weights."""
        prior, scales, own = self.prior, self.setting.scales, slice(self.setting.scales.own)
        floor = self._steady_variances * _PRIOR_SAMPLES / (self._counts + _PRIOR_SAMPLES) + self._model_error
        _, times, places, _ = self.means.shape
        means, weights = [], []
        for t in range(times):
            pairs = zip(prior.ensembles, self.is_present[:, t, :, own], strict=True)
            ensembles = [
                each.at(slice(t * places, (t + 1) * places)).only_where(kept) for each, kept in pairs
            ]
            extra = np.moveaxis(floor[:, t, :, own], 0, -1)
            mean, _, shares = self.region.local.closed_form(replace(prior, ensembles=ensembles), extra)
            means.append(mean)
            weights.append(np.moveaxis(shares, -1, 0))
        trust = self.region.trust.min(axis=0)
        changes = zeroed(means - self.mean[..., own]), np.stack(weights, axis=1) - self.weights[..., own]
        return scales.padded(changes[0] * trust, -1), scales.padded(changes[1] * trust, -1)

    def of(self, values: Floats) -> Floats:
        """The weighted mean of something that each model has."""
        mean = np.einsum("m...,m...->...", self.weights, values)
        if np.isfinite(mean).all():
            return np.asarray(mean)
        return np.asarray(np.einsum("m...,m...->...", self.weights, np.where(self.weights > 0, values, 0)))

    def around(self, values: Floats, is_known: Booleans) -> Floats:
        """Each model's mean over the area around each point, from values that are zero where unknown."""
        known = np.ones((1, 1, is_known.shape[2], 1)) if is_known.all() else is_known * 1.0
        sums, weights = (
            self.region.geometry.over_area(np.moveaxis(each, 2, 0).copy()) for each in (values, known)
        )
        return np.ascontiguousarray(np.moveaxis(ratio(sums, weights), 0, 2))

    @cached_property
    def _spin_ups(self) -> Floats:
        counts = self.prior.errors[EXPERIENCE]
        return np.zeros(1) if counts is None else np.minimum(counts.T, _SPIN_UP)[:, None, None]

    @property
    def _confidence(self) -> Floats | float:
        """Shrinks the logarithms of variances from a short record towards each other."""
        size = self.prior.errors[SAMPLE_SIZE]
        return 1.0 if size is None else np.where(size > 0, size / (size + _PRIOR_SAMPLES), 1)

    @cached_property
    def _counts(self) -> Integers:
        scales = self.setting.scales
        return self.prior.counts[..., scales.source] if scales.extra else self.prior.counts

    @cached_property
    def _variances(self) -> Floats:
        return self.prior.on_scales(self.prior.ensembles, "variance")

    @cached_property
    def _steady_variances(self) -> Floats:
        freedom, variances = np.maximum(self._counts - 1.0, 0) * self.is_present, self._variances
        has_spread = freedom > 0
        typical = ratio((variances * has_spread).sum(axis=0), has_spread.sum(axis=0, dtype=float))
        steady = (freedom * variances + _PRIOR_SAMPLES * typical) / (freedom + _PRIOR_SAMPLES)
        # Once a lone member's error is learned, it needs no spread from the others.
        return steady if self.prior.errors[MODEL_ERROR] is None else np.where(has_spread, steady, variances)

    @property
    def _model_error(self) -> Floats | float:
        learned = self.prior.errors[MODEL_ERROR]
        return 0.0 if learned is None or not is_compact(self.setting) else by_model(learned)


def _normalised(odds: Floats) -> Floats:
    return ratio(odds, odds.sum(axis=0))
