"""The default combination: cautious pointwise weights, corrected as far as the record warrants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xmmda.filtering.local import LocalSolver
from xmmda.filtering.plan import Plan
from xmmda.filtering.prior import Prior, compact_noise, samples_model_error
from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.pyramid import along_places
from xmmda.learning.weights import Predictors, correction

# A model's variance starts from the models' mean variance, held as firmly as this many members would.
_PRIOR_MEMBERS = 5
# Anomalies are larger than the models' differences, and are expected to need less correcting.
_AMPLITUDE_UNIT = 0.25


def area_size(geometry: Geometry) -> int:
    """The neighbours that make up the area around a point: those within about three cells."""
    return int(6 ** min(geometry.dimensions, 2))


def _normalised(odds: Floats) -> Floats:
    return ratio(odds, odds.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Shrunk:
    """One forecast's combination. Arrays are (place, layer), with models or members after them."""

    plan: Plan
    geometry: Geometry
    trust: Floats
    patches: LocalSolver
    prior: Prior

    @cached_property
    def ensemble(self) -> Ensemble:
        """The models' members about the combined mean, with the blend's variance."""
        plan, prior = self.plan, self.prior
        factors = np.array([[1.0, 1.0, 0.0]]) if prior.errors.blend is None else prior.errors.blend
        within, between, added = np.moveaxis(self.terms * factors, -1, 0)
        variance = within + between + added

        # Each model's members carry as much of the covariance as its weight, however many they are.
        scales = np.sqrt(self.weights / plan.working_sizes)
        gaps = np.where(np.isnan(prior.means), np.nan, np.sqrt(factors[:, 1:2]) * self._contrasts)
        parts = [
            (np.sqrt(factors[:, :1]) * prior.ensembles[m].anomalies + gaps[..., m, None])
            * scales[..., m, None]
            for m in plan.carriers
        ]
        shape = Ensemble.of(np.concatenate(parts, axis=-1)).with_variance(within + between)
        unshaped = np.where(shape.variance > 0, added, variance)
        if not (unshaped > 0).any():
            return Ensemble(self.mean, shape.anomalies)
        rng = plan.rng(prior.moment, "residual error")
        noise = compact_noise(plan, self.geometry, prior.errors.residual_lengths, shape.anomalies.shape, rng)
        noisy = Ensemble(self.mean, shape.anomalies + np.sqrt(unshaped)[..., None] * noise)
        return noisy.centred().with_variance(variance)

    @cached_property
    def mean(self) -> Floats:
        if self.prior.errors.point_weights is None:
            return self.base
        return self.base + correction(self.prior.errors, self.predictors)

    @cached_property
    def weights(self) -> Floats:
        """Inverse variances that sum to one; near-copies share theirs, and regional models fade out."""
        plan, prior = self.plan, self.prior
        present = np.isfinite(prior.means)
        variances = (self._steady_variances + self._model_error) * present
        # A model that has never been wrong is trusted a great deal, not infinitely.
        variances = variances + 1e-3 * variances.max(axis=-1, keepdims=True)
        odds = present * ratio(1.0, variances, 1.0)
        if plan.options.correlated_errors and prior.errors.independence is not None:
            odds = odds * prior.errors.independence
        weights = _normalised(odds)
        if not any(plan.links):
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
        constant = np.isfinite(self.base) * (not samples_model_error(self.plan))
        return np.stack([within, between, constant], axis=-1)

    @cached_property
    def predictors(self) -> Predictors:
        prior, options = self.prior, self.plan.options
        point = area = np.zeros_like(prior.means)
        matrix = anomaly = np.zeros_like(self.base)
        if options.correlated_errors and len(self.plan.names) > 1:
            point = self._contrasts * self.trust
            if len(self.plan.space.geometry) > 1:
                area = (
                    (self._around(self._contrasts) - self._contrasts) * np.isfinite(prior.means) * self.trust
                )
            if self.plan.space.size > 1:
                matrix = np.nan_to_num(self._matrix[0] - self.base) * self._least_trust
        if options.bias == "varying" and prior.errors.climate is not None:
            anomaly = np.nansum(self.weights * (prior.raw_means - prior.errors.climate), axis=-1)
            anomaly *= _AMPLITUDE_UNIT
        return Predictors(point, area, matrix[..., None], anomaly[..., None])

    @property
    def shares(self) -> Floats:
        """How much the combination at a point follows each model's value there."""
        errors, shares = self.prior.errors, self.weights
        if errors.point_weights is not None and self.plan.options.correlated_errors:
            assert errors.area_weights is not None
            assert errors.matrix_share is not None
            own = 1 / (1 + self.geometry.neighbours(area_size(self.geometry))[1].sum(axis=1))
            gains = errors.point_weights + errors.area_weights * (own[:, None, None] - 1)
            gains = gains * np.isfinite(self.prior.means) * self.trust
            shares = shares + gains - shares * gains.sum(axis=-1, keepdims=True)
            shares = shares + (errors.matrix_share * self._least_trust)[..., None] * (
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
        lone = typical if prior.errors.model_error is None else prior.variances
        return np.where(
            has_spread,
            (freedom * prior.variances + _PRIOR_MEMBERS * typical) / (freedom + _PRIOR_MEMBERS),
            lone,
        )

    @property
    def _model_error(self) -> Floats:
        learned = None if samples_model_error(self.plan) else self.prior.errors.model_error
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
