"""The unweighted multi-model ensemble."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xmmda.algorithm.combining.interface import Combination, Combined, Region, superensemble
from xmmda.algorithm.distribution import Distribution
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.threads import cached_property


class Pooled(Combination):
    weighting = "pooled"

    @cached_property
    def working_sizes(self) -> list[int]:
        return self.sizes

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        pooled = superensemble([prior.ensembles[m] for m in self.result_models])
        return _Pool(prior, self.distribution(pooled, prior.moment, inflation))


@dataclass(frozen=True, eq=False)
class _Pool:
    prior: Prior
    distribution: Distribution
    static_covariance: None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shares(self) -> Floats:
        members = np.isfinite(self.prior.means) * np.array([each.size for each in self.prior.raw], float)
        return ratio(members, members.sum(axis=-1, keepdims=True), np.nan)
