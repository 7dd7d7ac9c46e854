"""The unweighted multi-model ensemble in a cycle, with the default's drift, model error and inflation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.cycling.combination import Cycling
from xmmda.cycling.disagreement import Disagreement
from xmmda.cycling.supermodel import Supermodel
from xmmda.enkf.combination import Combination
from xmmda.enkf.combined import Combined, Region
from xmmda.enkf.pooled import Pooled
from xmmda.enkf.prior import Prior
from xmmda.enkf.solver import Absorbed
from xmmda.enkf.weighted_mean import WeightedMean
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.options import Options


def pooling(options: Options) -> type[Combination]:
    """The paper's options, and a fixed inflation, ask for the plain pool."""
    return PooledCycling if options.weighting == "shrunk" and options.inflation == "adaptive" else Pooled


class PooledCycling(Cycling):
    learners = tuple(each for each in Cycling.learners if each is not Disagreement)
    weighting = "pooled"
    extends_regions = False
    _kept_offset = 1.0

    @cached_property
    def working_sizes(self) -> list[int]:
        return self.sizes

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        return _Pool(self, WeightedMean(self.setting, prior, region), inflation)

    def restart(
        self, members: Floats, columns: Sequence[Integers], before: Sequence[Ensemble]
    ) -> list[Floats]:
        return Combination.restart(self, members, columns, before)


class _Pool(Supermodel):
    """Every member counts alike, and stays as far from the others as its model put it."""

    @cached_property
    def start_weights(self) -> Floats:
        members = (self.trust > 0) * np.array(self.setting.sizes, float)
        return ratio(members, members.sum(axis=-1, keepdims=True))

    @cached_property
    def _anomalies(self) -> list[Floats]:
        models = self.combination.result_models
        return [self._perturbed(m) + self._disagreement[..., m, None] for m in models]

    @cached_property
    def _useful(self) -> list[int]:
        return list(self.combination.result_models)

    @property
    def _disagreement_share(self) -> float:
        return 0.0
