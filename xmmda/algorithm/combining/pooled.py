"""The unweighted multi-model ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.algorithm.combining.interface import Combination, Combined, Region, superensemble
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property


class Pooled(Combination):
    weighting = "pooled"

    @cached_property
    def working_sizes(self) -> list[int]:
        return self.sizes

    def combine(self, prior: Prior, region: Region, absorbed: Sequence[Absorbed]) -> Combined:
        return _Pool(prior, self.result_models)


@dataclass(frozen=True, eq=False)
class _Pool(Combined):
    prior: Prior
    models: Sequence[int]

    @cached_property
    def ensemble(self) -> Ensemble:
        return superensemble([self.prior.ensembles[m] for m in self.models])

    @property
    def shares(self) -> Floats:
        members = np.isfinite(self.prior.means) * np.array([each.size for each in self.prior.raw], float)
        return ratio(members, members.sum(axis=-1, keepdims=True), np.nan)
