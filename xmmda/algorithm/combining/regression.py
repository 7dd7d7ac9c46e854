"""The default's statistical model, evaluated for one forecast. ``docs/method.md`` has its equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmmda.algorithm.combining.weighted_mean import WeightedMean, area_size
from xmmda.algorithm.distribution import Distribution, Predictive, Ties
from xmmda.kernels.arrays import Floats, ratio, side_by_side, zeroed
from xmmda.kernels.members import Ensemble, joined_anomalies
from xmmda.kernels.threads import cached_property
from xmmda.learning.calibration.location import (
    AMPLITUDE,
    AMPLITUDE_CYCLES,
    AREA_WEIGHTS,
    BIAS_SHARE,
    BOUND_RESPONSE,
    FIRST_HARMONICS,
    MATRIX_SHARE,
    OFFSET,
    POINT_WEIGHTS,
    coefficients,
    correction,
)
from xmmda.learning.calibration.persistence import expected_miss
from xmmda.learning.calibration.scale import BLEND, TYPICAL_ERROR, scale_factor, scale_predictors
from xmmda.learning.calibration.transforms import TRANSFORM_WEIGHTS
from xmmda.learning.errors import Quantity
from xmmda.learning.learners.bias import anomalies
from xmmda.learning.learners.cycles import harmonics
from xmmda.learning.learners.model_error import is_compact

# Without a history, the variance is that of the weighted mixture.
_MIXTURE = np.array([[1.0, 1.0, 0.0]])


class DistributionalRegression:
    """Arrays are (place, layer), with a layer for each scale."""

    static_covariance = None

    def __init__(self, base: WeightedMean, result_models: Sequence[int], inflation: Floats | float) -> None:
        self.base, self.result_models, self.inflation = base, result_models, inflation
        self.setting, self.errors, self.moment = base.setting, base.prior.errors, base.prior.moment
        self._fixed = 1.0 if isinstance(factor := self.setting.options.inflation, str) else float(factor)
        self._predictors: dict[Quantity, Floats] = {}

    @cached_property
    def location(self) -> Floats:
        return self.base.mean + correction(self.setting, self.errors, self._predictor)

    @cached_property
    def variance(self) -> Floats:
        """About the location, before recent misses and a fixed inflation, which learning must not undo."""
        variance = self._blended
        if self.errors[TYPICAL_ERROR] is not None:
            factor = self._spread_factor * scale_factor(self.errors, self._scale_predictors, self.moment)
            variance = np.where(self._is_fitted, self._typical * factor, variance)
        return np.asarray(variance * self.inflation / self._fixed + 0 * self.base.mean)

    @cached_property
    def distribution(self) -> Distribution:
        miss, left = expected_miss(self.errors, self.moment)
        location, variance = self.location + miss * np.sqrt(self.variance), self.variance * left * self._fixed
        own = slice(self.setting.scales.own)
        spread = self._raw_anomalies(zeroed(variance[:, own]))
        inflation = self.inflation[:, own] if isinstance(self.inflation, np.ndarray) else self.inflation
        geometry, raw = self.base.region.geometry, Ensemble(location[:, own], spread)
        return Predictive(
            raw,
            location,
            np.sqrt(variance),
            inflation,
            self.setting,
            geometry,
            self.errors,
            self.moment,
            self._ties,
        )

    @property
    def shares(self) -> Floats:
        """How much the combination at a point follows each model's value there."""
        base, errors, scales, shares = self.base, self.errors, self.setting.scales, self.base.weights
        fitted = [quantity for quantity in coefficients(self.setting) if errors[quantity] is not None]
        if POINT_WEIGHTS in fitted:
            gains = errors[POINT_WEIGHTS]
            if AREA_WEIGHTS in fitted:
                nearness = base.region.geometry.neighbours(area_size(base.region.geometry))[1]
                gains = gains + errors[AREA_WEIGHTS] * (1 / (1 + nearness.sum(axis=1)[:, None, None]) - 1)
            gains = gains * np.isfinite(base.means) * base.region.trust
            shares = shares + gains - shares * gains.sum(axis=-1, keepdims=True)
        if MATRIX_SHARE in fitted:
            shares = shares + errors[MATRIX_SHARE][..., None] * base.matrix_weighted[1]
        if errors[TRANSFORM_WEIGHTS] is not None:
            mixing = (np.arange(scales.own)[:, None] == scales.source) * errors[TRANSFORM_WEIGHTS]
            shares = (mixing + np.eye(*mixing.shape) * ~mixing.any(axis=1, keepdims=True)) @ zeroed(shares)
        return np.where(np.isnan(base.mean[:, : scales.own, None]), np.nan, shares[:, : scales.own])

    @property
    def details(self) -> dict[str, Any]:
        base, issued = self.base, self.distribution
        assert isinstance(issued, Predictive)
        is_debiased = (base.standing > 0) | (self.setting.options.bias is None)
        is_known = is_debiased & (self._is_fitted | (self.errors[BLEND] is not None))
        predictors = [self._predictor(quantity) for quantity in (OFFSET, *coefficients(self.setting))]
        return {
            "raw_means": base.raw_means,
            "raw_variances": base.raw_variances,
            "debiased_means": base.raw_means - base.prior.bias,
            "is_debiased": is_debiased,
            "base": base.mean,
            "location": self.location,
            "location_predictors": np.concatenate(predictors, axis=-1),
            "latent_variance": np.where(is_known, self.variance, np.nan),
            "spread_factor": self._spread_factor,
            "scale_predictors": self._scale_predictors,
            "terms": self._terms,
            "issued_location": issued.location,
            "issued_deviation": np.where(is_known, issued.deviation, np.nan),
        }

    @property
    def _ties(self) -> Ties | None:
        scales, members = self.setting.scales, [self.base.prior.members[m] for m in self.result_models]
        is_raw = not self.errors.count and self.errors[TYPICAL_ERROR] is None and min(self.setting.sizes) > 1
        if not (is_raw and scales.is_candidate.any()):
            return None
        return Ties(np.concatenate(members, axis=-1), scales.low[: scales.own], scales.high[: scales.own])

    @cached_property
    def _terms(self) -> Floats:
        """What a blend is made of: the members' spread, the models' disagreement, and one."""
        constant = np.isfinite(self.base.mean) * is_compact(self.setting)
        return side_by_side([self.base.within, self.base.between, constant])

    @cached_property
    def _factors(self) -> Floats:
        return _MIXTURE if self.errors[BLEND] is None else self.errors[BLEND]

    @cached_property
    def _blended(self) -> Floats:
        return np.asarray((self._terms * self._factors).sum(axis=-1))

    @cached_property
    def _is_fitted(self) -> Any:
        return np.False_ if self.errors[TYPICAL_ERROR] is None else self.errors[TYPICAL_ERROR] > 0

    @cached_property
    def _typical(self) -> Floats:
        """Until it is fitted, today's variance stands in."""
        return (
            np.where(self._is_fitted, self.errors[TYPICAL_ERROR], self._blended)
            if self._is_fitted.any()
            else self._blended
        )

    @cached_property
    def _spread_factor(self) -> Floats:
        return (1 + ratio(self.base.within, self._typical)) / 2

    @cached_property
    def _scale_predictors(self) -> Floats:
        return scale_predictors(self._typical, self.base.within, self.base.between, self._anomaly)

    @cached_property
    def _anomaly(self) -> Floats:
        return self.base.of(anomalies(self.errors, self.base.raw_means, self.moment))

    def _predictor(self, quantity: Quantity) -> Floats:
        """(place, layer, k)."""
        base, trust = self.base, self.base.region.trust
        recipes: dict[Quantity, Callable[[], Floats]] = {
            OFFSET: lambda: np.sqrt(self._typical)[..., None],
            POINT_WEIGHTS: lambda: base.contrasts * trust,
            AREA_WEIGHTS: lambda: (
                (base.around(base.contrasts, np.isfinite(base.means)) - base.contrasts)
                * np.isfinite(base.means)
                * trust
            ),
            MATRIX_SHARE: lambda: base.matrix_weighted[0][..., None],
            AMPLITUDE: lambda: self._anomaly[..., None],
            AMPLITUDE_CYCLES: lambda: (
                self._anomaly[..., None] * harmonics(self.moment)[FIRST_HARMONICS] / np.sqrt(2)
            ),
            BIAS_SHARE: lambda: (
                base.of(base.raw_means - base.means) * np.isfinite(self.setting.scales.ends).any(axis=0)
            )[..., None],
            BOUND_RESPONSE: self._nearness_to_bounds,
        }
        if quantity not in self._predictors:
            self._predictors[quantity] = recipes[quantity]()
        return self._predictors[quantity]

    def _nearness_to_bounds(self) -> Floats:
        """For each bound, the share of members on it, and how near their mean is in typical errors."""
        base, scales, unit = self.base, self.setting.scales, np.sqrt(self._typical)
        level, columns = base.of(base.raw_means), []
        for sign, bound, end in zip((1, -1), (scales.low, scales.high), scales.ends, strict=True):
            if np.isinf(bound).all():
                columns += [np.zeros(unit.shape), np.zeros(unit.shape)]
                continue
            on_it = [
                (sign * (each - bound[: scales.own, None]) <= 0).sum(axis=-1) for each in base.prior.members
            ]
            share = base.of(ratio(side_by_side(on_it) * 1.0, base.prior.counts * 1.0)[:, scales.source])
            columns += [share, np.exp(-ratio(np.maximum(sign * (level - end), 0), unit))]
        return np.asarray(side_by_side(columns) * unit[..., None])

    def _raw_anomalies(self, variance: Floats) -> Floats:
        """The models' members about zero, with as much of the ``variance`` as they can account for.

        Of the models' disagreement, only the part that does not average out is an error of their mean.
        """
        base, own = self.base, slice(self.setting.scales.own)
        fitted = np.broadcast_to(self._is_fitted, base.mean.shape)
        as_fitted: list[Any] = [1.0, base.of(base.weights)]
        within, between = (
            np.where(fitted, new, self._factors[:, k])[:, own] for k, new in enumerate(as_fitted)
        )
        explained = within * base.within[:, own] + between * base.between[:, own]
        explained = np.where(fitted[:, own], explained, variance * ratio(explained, self._blended[:, own]))
        # Each model's members carry as much of the covariance as its weight, however many they are.
        ensembles, models = base.prior.ensembles, list(self.result_models)
        scales = np.sqrt(base.weights[:, own] / [each.size for each in ensembles])
        gaps = np.sqrt(between)[..., None] * base.contrasts[:, own] + 0 * base.means[:, own]
        return joined_anomalies(
            [ensembles[m] for m in models],
            (np.sqrt(within)[..., None] * scales)[..., models],
            (gaps * scales)[..., models],
            np.minimum(explained, variance) if is_compact(self.setting) else variance,
        )
