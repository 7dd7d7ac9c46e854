"""The paper's weights, point by point: the default's starting point, on each scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xmmda.algorithm.combining.interface import Region
from xmmda.algorithm.prior import Prior
from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio, side_by_side, zeroed
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.calibration.scale import SAMPLE_SIZE
from xmmda.learning.learner import EXPERIENCE, Setting
from xmmda.learning.learners.inherited import INDEPENDENCE
from xmmda.learning.learners.model_error import MODEL_ERROR, is_compact
from xmmda.learning.pyramid import along_places

# A model's variance starts from the models' mean variance, held as firmly as this many samples would.
_PRIOR_SAMPLES = 5
# A model's first time gives its bias, and its second its error.
_APPRENTICESHIP = 2


def area_size(geometry: Geometry) -> int:
    """The neighbours that make up the area around a point: those within about three cells."""
    return int(6 ** min(geometry.dimensions, 2))


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """Arrays are (place, layer), with models after them, and have a layer for each scale."""

    setting: Setting
    prior: Prior
    region: Region

    @cached_property
    def raw_means(self) -> Floats:
        return self._with_transformed(self.prior.raw_means, "mean")

    @cached_property
    def variances(self) -> Floats:
        return self._with_transformed(self.prior.variances, "variance")

    @cached_property
    def raw_variances(self) -> Floats:
        return self._with_transformed(side_by_side([each.variance for each in self.prior.raw]), "variance")

    @cached_property
    def standing(self) -> Floats:
        """How much of their apprenticeship the best known of the models at each point have served."""
        return np.asarray((np.isfinite(self.raw_means) * self._served).max(axis=-1))

    @cached_property
    def means(self) -> Floats:
        """Without their bias. A model that is less well known than another may be anywhere, and is absent."""
        own = self.setting.scales.own
        means = self.prior.means
        if self.setting.scales.extra:
            means = np.concatenate([means, (self.raw_means - self.prior.bias)[:, own:]], axis=1)
        return (
            means
            if np.ptp(self._served) == 0
            else np.where(self._served < self.standing[..., None], np.nan, means)
        )

    @cached_property
    def weights(self) -> Floats:
        """Inverse variances that sum to one; regional models fade out."""
        present, trust = np.isfinite(self.means), self.region.trust
        variances = (self._steady_variances + self._model_error) * present
        # A model that has never been wrong is trusted a great deal, not infinitely.
        variances = variances + 1e-3 * variances.max(axis=-1, keepdims=True)
        odds = present * ratio(1.0, variances, 1.0) ** self._confidence
        if self.setting.options.correlated_errors and self.prior.errors[INDEPENDENCE] is not None:
            odds = odds * np.nan_to_num(self.prior.errors[INDEPENDENCE], nan=1)
        weights = _normalised(odds)
        if (trust == 1).all():
            return weights
        given_up = (weights * (1 - trust)).sum(axis=-1, keepdims=True)
        return _normalised(weights * trust + given_up * _normalised(weights * (trust == 1)))

    @cached_property
    def mean(self) -> Floats:
        return np.where(self.weights.any(axis=-1), self.of(self.means), np.nan)

    @cached_property
    def contrasts(self) -> Floats:
        return zeroed(self.means - self.mean[..., None])

    @cached_property
    def within(self) -> Floats:
        """The members' variance."""
        return self.of(self.variances)

    @cached_property
    def between(self) -> Floats:
        """The models' disagreement."""
        members = (self._counts * np.isfinite(self.means)).sum(axis=-1)
        return self.of(self.contrasts**2) * ratio(members, members - 1.0)

    @cached_property
    def matrix_weighted(self) -> tuple[Floats, Floats]:
        """What the paper's matrix weights would add to the mean and to the shares, on the own layers."""
        scales, prior, own = self.setting.scales, self.prior, slice(self.setting.scales.own)
        floor = self._steady_variances * _PRIOR_SAMPLES / (self._counts + _PRIOR_SAMPLES)
        ensembles = [
            each.only_where(np.isfinite(self.means[:, own, m])) for m, each in enumerate(prior.ensembles)
        ]
        mean, _, shares = self.region.local.closed_form(
            replace(prior, ensembles=ensembles), (self._model_error + floor)[:, own]
        )
        trust = self.region.trust.min(axis=-1)
        mean, shares = (
            zeroed(mean - self.mean[:, own]) * trust,
            (shares - self.weights[:, own]) * trust[..., None],
        )
        return scales.padded(mean), scales.padded(shares)

    def of(self, values: Floats) -> Floats:
        """The weighted mean of something that each model has."""
        return np.asarray(np.einsum("plm,plm->pl", self.weights, np.where(self.weights > 0, values, 0)))

    def around(self, values: Floats, is_known: Booleans) -> Floats:
        """Each model's mean over the area around each point."""
        places, nearness = self.region.geometry.neighbours(area_size(self.region.geometry))
        starts = np.arange(len(places) + 1) * places.shape[1]
        matrix = sparse.csr_array(
            (nearness.ravel(), np.maximum(places, 0).ravel(), starts), (len(places),) * 2
        )
        known = is_known.astype(float)
        return ratio(values + along_places(matrix, values), known + along_places(matrix, known))

    @cached_property
    def _served(self) -> Any:
        counts = self.prior.errors[EXPERIENCE]
        return np.zeros(1) if counts is None else np.minimum(counts, _APPRENTICESHIP)

    @property
    def _confidence(self) -> Any:
        """Shrinks the logarithms of variances from a short record towards each other."""
        size = self.prior.errors[SAMPLE_SIZE]
        return 1.0 if size is None else np.where(size > 0, size / (size + _PRIOR_SAMPLES), 1)[:, None]

    @cached_property
    def _counts(self) -> Integers:
        return (
            self.prior.counts[:, self.setting.scales.source]
            if self.setting.scales.extra
            else self.prior.counts
        )

    @cached_property
    def _transformed(self) -> list[Ensemble]:
        return [Ensemble.of(self.setting.scales.transformed(members)) for members in self.prior.members]

    def _with_transformed(self, own: Floats, moment: str) -> Floats:
        if not self.setting.scales.extra:
            return own
        return np.concatenate(
            [own, side_by_side([getattr(each, moment) for each in self._transformed])], axis=1
        )

    @cached_property
    def _steady_variances(self) -> Floats:
        freedom, variances = np.maximum(self._counts - 1, 0) * np.isfinite(self.means), self.variances
        has_spread = freedom > 0
        typical = ratio((variances * has_spread).sum(axis=-1), has_spread.sum(axis=-1))[..., None]
        # Once a lone member's error is learned, it needs no spread from the others.
        lone = typical if self.prior.errors[MODEL_ERROR] is None else variances
        return np.where(
            has_spread, (freedom * variances + _PRIOR_SAMPLES * typical) / (freedom + _PRIOR_SAMPLES), lone
        )

    @property
    def _model_error(self) -> Any:
        learned = self.prior.errors[MODEL_ERROR]
        return 0.0 if learned is None or not is_compact(self.setting) else learned


def _normalised(odds: Floats) -> Floats:
    return ratio(odds, odds.sum(axis=-1, keepdims=True))
