"""One forecast of a cycle: the models' weighted mean, and their members about it."""

from __future__ import annotations

from typing import Any

import numpy as np

from xmmda.cycling.disagreement import DISAGREEMENT_SHARE
from xmmda.cycling.parameters import parameter_steps
from xmmda.cycling.tendencies import perturbations
from xmmda.cycling.useful import USEFUL, Spreads
from xmmda.cycling.weights import DETAIL_CORRECTIONS, corrected, learns_weights
from xmmda.enkf.combination import Combination
from xmmda.enkf.combined import Combined
from xmmda.enkf.distribution import Inflated
from xmmda.enkf.learning.model_error import is_compact
from xmmda.enkf.prior import by_model
from xmmda.enkf.weighted_mean import WeightedMean
from xmmda.kernels.arrays import Floats, along_members, ratio, zeroed
from xmmda.kernels.bounds import kept_on_bounds
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property


class Supermodel(Combined):
    """Arrays are (place, layer), with models after them."""

    def __init__(self, combination: Combination, base: WeightedMean, inflation: Floats | float) -> None:
        super().__init__(base.prior, base.region)
        self.combination = combination
        self.base = base
        self.inflation = inflation
        self.setting = base.setting
        self.errors = base.prior.errors
        self._is_present = np.isfinite(self.prior.means)
        self.trust = self._is_present * _models_last(base.region.trust)

    @cached_property
    def distribution(self) -> Inflated:
        ensemble = Ensemble(self._mean, along_members(self._anomalies))
        if self.combination.bounds is not None:
            raw = np.concatenate([self._raw_members(m) for m in self.combination.result_models], axis=-1)
            ensemble = Ensemble.of(kept_on_bounds(ensemble.members, raw, *self.combination.bounds))
        return self.combination.distribution(ensemble, self.prior.moment, self.inflation)

    @property
    def outline(self) -> Inflated:
        return self.distribution

    @property
    def shares(self) -> Floats:
        return np.where(np.isnan(self._mean[..., None]), np.nan, self._weights)

    @cached_property
    def raw_means(self) -> Floats:
        return _models_last(self.prior.raw_means)

    @cached_property
    def debiased_means(self) -> Floats:
        return self.prior.stacked([each.mean for each in self.prior.ensembles])

    @cached_property
    def contrasts(self) -> Floats:
        return zeroed(self.raw_means - _weighted(self.start_weights, self.raw_means)[..., None])

    @property
    def differences(self) -> Floats:
        """What the corrections to the weights multiply."""
        return np.concatenate([self.contrasts * self.trust, self._fine_detail], axis=-1)

    @property
    def correction(self) -> Floats:
        """What those corrections add to the mean."""
        drift = _weighted(self._weights, self.raw_means - self.prior.means)
        return self._mean + drift - _weighted(self.start_weights, self.raw_means)

    @property
    def disagreement(self) -> Floats:
        return np.asarray(((self._weights * self._disagreement) ** 2).sum(axis=-1))

    @property
    def added_variance(self) -> Floats:
        return np.zeros(self._mean.shape) if self._tendencies is None else (self._tendencies**2).sum(axis=-1)

    @cached_property
    def start_weights(self) -> Floats:
        if len(self.setting.names) > 1 and not learns_weights(self.setting):
            return _models_last(self.base.weights)
        return ratio(self.trust, self.trust.sum(axis=-1, keepdims=True))

    @cached_property
    def _weights(self) -> Floats:
        start = self.start_weights
        return corrected(self.errors, start, self.trust) if learns_weights(self.setting) else start

    @cached_property
    def _fine_detail(self) -> Floats:
        """Each model's difference from the others, less its mean over the area around each point."""
        around = self.base.around(by_model(self.contrasts), self.base.is_present)
        return np.asarray((self.contrasts - _models_last(around)) * self.trust)

    @cached_property
    def _mean(self) -> Floats:
        mean = _weighted(self._weights, self.prior.means)
        if learns_weights(self.setting) and self.errors[DETAIL_CORRECTIONS] is not None:
            mean = mean + _weighted(self.errors[DETAIL_CORRECTIONS], self._fine_detail)
        return np.where(self.trust.any(axis=-1), mean, np.nan)

    @cached_property
    def _disagreement(self) -> Floats:
        return zeroed(self.prior.means - self._mean[..., None])

    @cached_property
    def _tendencies(self) -> Floats | None:
        if not is_compact(self.setting):
            return None
        return perturbations(self.errors, _weighted(self.start_weights, self.prior.variances))

    @cached_property
    def _anomalies(self) -> list[Floats]:
        """Each model's members, with model error. Where its own are of no use, it borrows the best one's."""
        ensembles, blocks = self.prior.ensembles, []
        noisy = {m: self._perturbed(m) for m in {*self._useful, *self.combination.result_models}}
        for m in self.combination.result_models:
            size, own = ensembles[m].size, noisy[m]
            is_filled = self._has_spread[..., m] & (m in self._useful)
            for donor in self._useful:
                if (gaps := ~is_filled & self._has_spread[..., donor]).any():
                    borrowed = Ensemble(self._mean, noisy[donor]).selected(
                        np.arange(size) % ensembles[donor].size
                    )
                    own, is_filled = np.where(gaps[..., None], borrowed.anomalies, own), is_filled | gaps
            blocks.append(own)
        return blocks

    @property
    def _disagreement_share(self) -> float:
        return float(self.errors[DISAGREEMENT_SHARE] * (len(self.setting.names) > 1))

    def _perturbed(self, m: int) -> Floats:
        """With random mixtures of past tendencies, and of the disagreement that does not average out."""
        anomalies, name = self.prior.ensembles[m].anomalies, self.setting.names[m]
        share = self._disagreement_share
        disagreement = np.sqrt(share) * self._weights * self._disagreement if share else None
        sources = {
            "tendencies": self._tendencies,
            "disagreement": disagreement,
            "walk": parameter_steps(self.errors),
        }
        for purpose, patterns in sources.items():
            if patterns is not None:
                rng = self.prior.moment.rng(self.setting.options.seed, f"{purpose} for {name}")
                mixtures = rng.standard_normal((patterns.shape[-1], anomalies.shape[-1]))
                anomalies = anomalies + patterns @ (mixtures - mixtures.mean(axis=1, keepdims=True))
        is_absent = np.isnan(self._mean[..., None])
        return np.where(is_absent, 0, anomalies) if is_absent.any() else anomalies

    @cached_property
    def _has_spread(self) -> Any:
        return self._is_present & self.prior.variances.any(axis=0)

    def spreads(self, places: slice = slice(None)) -> Spreads:
        has, variances = self._has_spread[places], self.prior.variances[places]
        totals = variances + self._disagreement[places] ** 2
        lacking = [(has[..., m, None] & ~has).sum(axis=(0, 1)) for m in range(has.shape[-1])]
        sums = (has.sum(axis=0) * 1.0, (totals * has).sum(axis=0), (variances * has).sum(axis=0))
        return Spreads(*sums, np.array(lacking))

    @cached_property
    def _useful(self) -> list[int]:
        if len(self.setting.names) == 1:
            return [0]
        chosen: list[int] | None = self.errors[USEFUL]
        return self.spreads().useful(self.setting.sizes, self.errors) if chosen is None else chosen

    def _raw_members(self, m: int) -> Floats:
        """Those that the model's working members came from; NaN for a single run's stand-ins."""
        members, size = self.prior.members[m], self.prior.ensembles[m].size
        if m not in self._useful and self._useful:
            members = self.prior.members[self._useful[0]]
        if members.shape[-1] == 1:
            return np.full((*members.shape[:2], size), np.nan)
        return members[..., np.arange(size) % members.shape[-1]]


def _models_last(values: Floats) -> Floats:
    return np.moveaxis(values[:, 0], 0, -1)


def _weighted(weights: Floats, values: Floats) -> Floats:
    return np.asarray(np.einsum("plm,plm->pl", weights, zeroed(values)))
