"""The default for states that models go on from: every operation mixes the models' own fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from xmmda.cycling.disagreement import Disagreement
from xmmda.cycling.drift import Drift
from xmmda.cycling.observation_errors import ObservationErrors
from xmmda.cycling.parameters import Parameters
from xmmda.cycling.relaxation import Relaxation, relaxes_adaptively
from xmmda.cycling.slow import SlowLearners
from xmmda.cycling.supermodel import Supermodel
from xmmda.cycling.tendencies import Tendencies
from xmmda.cycling.weights import learns_weights
from xmmda.enkf.combination import COMMON_LEARNERS, Combination
from xmmda.enkf.combined import Combined, Region
from xmmda.enkf.learning.experience import Experience
from xmmda.enkf.learning.inflation import INFLATION
from xmmda.enkf.learning.learner import Learner
from xmmda.enkf.learning.model_error import MODEL_ERROR, ModelErrorVariances, is_compact, perturbed
from xmmda.enkf.prior import Prior
from xmmda.enkf.solver import Absorbed
from xmmda.enkf.weighted_mean import WeightedMean
from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, along_members
from xmmda.kernels.dealing import dealt
from xmmda.kernels.members import Ensemble, rotation
from xmmda.state.errors import Errors

# A spread of a tenth of the error.
_NEGLIGIBLE = 0.01


class Cycling(Combination):
    learners: ClassVar[Sequence[type[Learner[Any]]]] = (
        *(each for each in COMMON_LEARNERS if each is not ModelErrorVariances),
        *(SlowLearners, Parameters, Drift, Disagreement),
        *(ObservationErrors, Tendencies, Relaxation, Experience),
    )
    extends_regions = True
    # The share of its distance from the mean of all that a model keeps when its members are rotated.
    _kept_offset = 0.0

    @property
    def regulates_taper(self) -> bool:
        """An automatic radius is judged by what it does to the covariance."""
        return isinstance(self.options.radius, str)

    @property
    def chooses_members(self) -> bool:
        return len(self.sizes) > 1 and self.weighting != "pooled"

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        return self.setting.space.geometry.area_size * learns_weights(self.setting)

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        """Noise is out of balance, so a learned Q goes only where no model has a spread to speak of."""
        if not is_compact(self.setting):
            return super().with_model_error(prior, geometry)
        if prior.errors[MODEL_ERROR] is None:
            return prior
        is_flat = prior.variances.max(axis=-1) < _NEGLIGIBLE * prior.errors[MODEL_ERROR].min(axis=-1)
        if not is_flat.any():
            return prior
        ensembles = []
        for m, own in enumerate(prior.ensembles):
            noisy = perturbed(self.setting, geometry, own, prior.errors, m, prior.moment)
            ensembles.append(
                Ensemble(noisy.mean, np.where(is_flat[..., None], noisy.anomalies, own.anomalies))
            )
        return replace(prior, ensembles=ensembles)

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        return Supermodel(self, WeightedMean(self.setting, prior, region), inflation)

    def restart_inflation(self, errors: Errors, moment: Moment) -> Floats | float:
        return (
            errors[INFLATION] if relaxes_adaptively(self.options) and errors.last_time == moment.time else 1.0
        )

    def mixed(self, ensemble: Ensemble, moment: Moment) -> Ensemble:
        """Each model's members in a random rotation that keeps their mean and covariance.

        A square-root filter otherwise lets one member stray and the rest bunch (Sakov and Oke, 2008).
        """
        if not relaxes_adaptively(self.options) or self.options.bounds is not None:
            return ensemble
        ends, blocks = np.cumsum([self.working_sizes[m] for m in self.result_models]), []
        for m, block in zip(self.result_models, np.split(ensemble.anomalies, ends[:-1], -1), strict=True):
            mixing = _rotation(moment, self.options.seed, self.setting.names[m], block.shape[-1])
            blocks.append(block @ (mixing + self._kept_offset / block.shape[-1]))
        return Ensemble(ensemble.mean, along_members(blocks))

    def restart(
        self, members: Floats, columns: Sequence[Integers], before: Sequence[Ensemble]
    ) -> list[Floats]:
        """From one mean, forecasts differ by the models' errors alone, which the weights can use.

        With bounds, a shift to it would lift members off them.
        """
        shares, mean = dealt(members, columns, self.sizes), members.mean(axis=-1, keepdims=True)
        if self.options.bounds is not None:
            return shares
        return [own + mean - own.mean(axis=-1, keepdims=True) for own in shares]

    def _resized(self, moment: Moment, ensemble: Ensemble, size: int) -> Ensemble:
        return ensemble.resized(size, self.options.seed).spaced()


@lru_cache(maxsize=16)
def _rotation(moment: Moment, seed: int, model: str, size: int) -> Floats:
    return rotation(size, moment.rng(seed, f"rotation of {model}"))
