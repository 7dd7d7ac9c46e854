"""The default combination: cautious pointwise weights, corrected as far as the record warrants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xmmda.algorithm.combining.interface import Combination, Combined, Region
from xmmda.algorithm.local import PATCH_PLACES, LocalSolver
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed
from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.correlation import unit_noise
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Setting
from xmmda.learning.learners import REGRESSION
from xmmda.learning.learners.blend import BLEND, RESIDUAL_LENGTHS
from xmmda.learning.learners.model_error import MODEL_ERROR, is_compact
from xmmda.learning.learners.weights import (
    AREA_WEIGHTS,
    CLIMATE,
    INDEPENDENCE,
    MATRIX_SHARE,
    POINT_WEIGHTS,
    Predictors,
    correction,
)
from xmmda.learning.pyramid import along_places

# A model's variance starts from the models' mean variance, held as firmly as this many members would.
_PRIOR_MEMBERS = 5
# Anomalies are larger than the models' differences, and are expected to need less correcting.
_AMPLITUDE_UNIT = 0.25


def area_size(geometry: Geometry) -> int:
    """The neighbours that make up the area around a point: those within about three cells."""
    return int(6 ** min(geometry.dimensions, 2))


def _normalised(odds: Floats) -> Floats:
    return ratio(odds, odds.sum(axis=-1, keepdims=True))


class Regression(Combination):
    learners = REGRESSION
    extends_regions = True

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        corrected = learning or any(each[POINT_WEIGHTS] is not None for each in errors)
        area = max(PATCH_PLACES, area_size(self.setting.space.geometry))
        return area * (corrected and self.options.correlated_errors)

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        """A learned, compact Q enters the weights as it is; noise is added for what is left after them."""
        return prior if is_compact(self.setting) else super().with_model_error(prior, geometry)

    def combine(self, prior: Prior, region: Region, absorbed: Sequence[Absorbed]) -> Combined:
        return _Corrected(
            self.setting, self.result_models, region.geometry, region.trust, region.local, prior
        )

    def resized(self, ensemble: Ensemble, size: int, moment: Moment) -> Ensemble:
        return super().resized(ensemble, size, moment).evenly_spaced()

    def restart(self, members: Floats, columns: Integers) -> Floats:
        """From one mean, forecasts differ by the models' errors alone, which the weights can use."""
        own = members[..., columns]
        return np.asarray(own + (members.mean(axis=-1) - own.mean(axis=-1))[..., None])


@dataclass(frozen=True, eq=False)
class _Corrected(Combined):
    """Arrays are (place, layer), with models or members after them."""

    setting: Setting
    result_models: Sequence[int]
    geometry: Geometry
    trust: Floats
    patches: LocalSolver
    prior: Prior

    @property
    def details(self) -> dict[str, Floats]:
        options = self.setting.options
        # Before the bias is known, the models' differences are mostly bias.
        is_debiased = self.prior.errors.count > 0 or not options.bias
        details = {"terms": self.terms * [1, is_debiased, 1], "means": self.prior.means}
        if is_debiased and (options.correlated_errors or options.bias == "varying"):
            details |= {"base": self.base, "predictors": np.concatenate(self.predictors, axis=-1)}
        return details

    @cached_property
    def ensemble(self) -> Ensemble:
        """The models' members about the combined mean, with the blend's variance."""
        setting, prior = self.setting, self.prior
        factors = np.array([[1.0, 1.0, 0.0]]) if prior.errors[BLEND] is None else prior.errors[BLEND]
        within, between, added = np.moveaxis(self.terms * factors, -1, 0)
        variance = within + between + added

        # Each model's members carry as much of the covariance as its weight, however many they are.
        scales = np.sqrt(self.weights / [each.size for each in prior.ensembles])
        gaps = np.where(np.isnan(prior.means), np.nan, np.sqrt(factors[:, 1:2]) * self._contrasts)
        parts = [
            (np.sqrt(factors[:, :1]) * prior.ensembles[m].anomalies + gaps[..., m, None])
            * scales[..., m, None]
            for m in self.result_models
        ]
        shape = Ensemble.of(np.concatenate(parts, axis=-1)).with_variance(within + between)
        unshaped = np.where(shape.variance > 0, added, variance)
        if not (unshaped > 0).any():
            return Ensemble(self.mean, shape.anomalies)
        rng = prior.moment.rng(setting.options.seed, "residual error")
        noise = unit_noise(
            setting.space.geometry, self.geometry, prior.errors[RESIDUAL_LENGTHS], shape.anomalies.shape, rng
        )
        noisy = Ensemble(self.mean, shape.anomalies + np.sqrt(unshaped)[..., None] * noise)
        return noisy.centred().with_variance(variance)

    @cached_property
    def mean(self) -> Floats:
        if self.prior.errors[POINT_WEIGHTS] is None:
            return self.base
        return self.base + correction(self.prior.errors, self.predictors)

    @cached_property
    def weights(self) -> Floats:
        """Inverse variances that sum to one; near-copies share theirs, and regional models fade out."""
        setting, prior = self.setting, self.prior
        present = np.isfinite(prior.means)
        variances = (self._steady_variances + self._model_error) * present
        # A model that has never been wrong is trusted a great deal, not infinitely.
        variances = variances + 1e-3 * variances.max(axis=-1, keepdims=True)
        odds = present * ratio(1.0, variances, 1.0)
        if setting.options.correlated_errors and prior.errors[INDEPENDENCE] is not None:
            odds = odds * prior.errors[INDEPENDENCE]
        weights = _normalised(odds)
        if (self.trust == 1).all():
            return weights
        given_up = (weights * (1 - self.trust)).sum(axis=-1, keepdims=True)
        return _normalised(weights * self.trust + given_up * _normalised(weights * (self.trust == 1)))

    @cached_property
    def base(self) -> Floats:
        """The pointwise combination."""
        total = np.nansum(self.weights * self.prior.means, axis=-1)
        return np.where(self.weights.any(axis=-1), total, np.nan)

    @cached_property
    def terms(self) -> Floats:
        """What the variance is blended from: the members' spread, the models' disagreement, and one."""
        members = self.prior.counts.sum(axis=-1)
        within = (self.weights * self.prior.variances).sum(axis=-1)
        between = (self.weights * self._contrasts**2).sum(axis=-1) * ratio(members, members - 1.0)
        constant = np.isfinite(self.base) * is_compact(self.setting)
        return np.stack([within, between, constant], axis=-1)

    @cached_property
    def predictors(self) -> Predictors:
        prior, options = self.prior, self.setting.options
        point = area = np.zeros_like(prior.means)
        matrix = anomaly = np.zeros_like(self.base)
        if options.correlated_errors and len(self.setting.names) > 1:
            point = self._contrasts * self.trust
            if len(self.setting.space.geometry) > 1:
                area = (
                    (self._around(self._contrasts) - self._contrasts) * np.isfinite(prior.means) * self.trust
                )
            if self.setting.space.size > 1:
                matrix = np.nan_to_num(self._matrix[0] - self.base) * self._least_trust
        if options.bias == "varying" and prior.errors[CLIMATE] is not None:
            anomaly = np.nansum(self.weights * (prior.raw_means - prior.errors[CLIMATE]), axis=-1)
            anomaly *= _AMPLITUDE_UNIT
        return Predictors(point, area, matrix[..., None], anomaly[..., None])

    @property
    def shares(self) -> Floats:
        """How much the combination at a point follows each model's value there."""
        errors, shares = self.prior.errors, self.weights
        if errors[POINT_WEIGHTS] is not None and self.setting.options.correlated_errors:
            own = 1 / (1 + self.geometry.neighbours(area_size(self.geometry))[1].sum(axis=1))
            gains = errors[POINT_WEIGHTS] + errors[AREA_WEIGHTS] * (own[:, None, None] - 1)
            gains = gains * np.isfinite(self.prior.means) * self.trust
            shares = shares + gains - shares * gains.sum(axis=-1, keepdims=True)
            shares = shares + (errors[MATRIX_SHARE] * self._least_trust)[..., None] * (
                self._matrix[2] - self.weights
            )
        return np.where(np.isnan(self.base)[..., None], np.nan, shares)

    @cached_property
    def _contrasts(self) -> Floats:
        return np.nan_to_num(self.prior.means - self.base[..., None])

    @cached_property
    def _steady_variances(self) -> Floats:
        prior = self.prior
        freedom = np.maximum(prior.counts - 1, 0)
        has_spread = freedom > 0
        typical = ratio((prior.variances * has_spread).sum(axis=-1), has_spread.sum(axis=-1))[..., None]
        # Once a lone member's error is learned, it needs no spread from the others.
        lone = typical if prior.errors[MODEL_ERROR] is None else prior.variances
        return np.where(
            has_spread,
            (freedom * prior.variances + _PRIOR_MEMBERS * typical) / (freedom + _PRIOR_MEMBERS),
            lone,
        )

    @property
    def _model_error(self) -> Floats:
        learned = self.prior.errors[MODEL_ERROR] if is_compact(self.setting) else None
        return np.zeros_like(self.prior.means) if learned is None else learned

    @cached_property
    def _matrix(self) -> tuple[Floats, Floats, Floats]:
        floor = self._steady_variances * _PRIOR_MEMBERS / (self.prior.counts + _PRIOR_MEMBERS)
        return self.patches.closed_form(self.prior, self._model_error + floor)

    @property
    def _least_trust(self) -> Floats:
        return np.asarray(self.trust.min(axis=-1))

    def _around(self, values: Floats) -> Floats:
        """The mean over the area around each point."""
        places, nearness = self.geometry.neighbours(area_size(self.geometry))
        starts = np.arange(len(places) + 1) * places.shape[1]
        matrix = sparse.csr_array(
            (nearness.ravel(), np.maximum(places, 0).ravel(), starts), (len(places),) * 2
        )
        known = np.isfinite(self.prior.means).astype(float)
        return ratio(values + along_places(matrix, values), known + along_places(matrix, known))
