"""The paper's combination: each model is assimilated into the others as if it were an observation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xmmda.algorithm.combining.interface import Combination, Combined, Region, superensemble
from xmmda.algorithm.dense import DenseSolver
from xmmda.algorithm.distribution import Distribution
from xmmda.algorithm.local import PATCH_PLACES
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed, Solver
from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble
from xmmda.learning.errors import Errors


class Published(Combination):
    @property
    def covariance_members(self) -> float:
        return float(np.mean(self.working_sizes))

    @property
    def absorbing(self) -> list[Sequence[int]]:
        # With the local solver, all starts share one closed form.
        return [[m] for m in self.result_models] if self.setting.is_dense else [self.result_models]

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        return 0 if self.options.weighting == "pointwise" else PATCH_PLACES

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        """A lone member with no model error has no covariance; it takes that of all members together."""
        prior = super().with_model_error(prior, geometry)
        if not (prior.counts == 1).any():
            return prior
        members = [each.members[..., :size] for each, size in zip(prior.ensembles, self.sizes, strict=True)]
        pooled, borrowed = Ensemble.of(np.concatenate(members, axis=-1)), list(prior.ensembles)
        for m, ensemble in enumerate(prior.ensembles):
            if (lone := (prior.counts[..., m] == 1) & (ensemble.variance == 0)).any():
                rng = prior.moment.rng(self.options.seed, f"spread of {self.setting.names[m]}")
                spread = pooled.redrawn(ensemble.size, rng).anomalies
                borrowed[m] = Ensemble(ensemble.mean, np.where(lone[..., None], spread, ensemble.anomalies))
        return replace(prior, ensembles=borrowed)

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        ensemble = superensemble([part.ensemble for part in absorbed])
        # Where the reference model is absent, the next in order that is present takes its part.
        for m in self.order[1:] if len(absorbed) == 1 else ():
            if (gaps := np.isnan(ensemble.mean) & np.isfinite(prior.ensembles[m].mean)).any():
                other = region.solver.absorb(prior, [m])[0].ensemble
                other = other.redrawn(ensemble.size, prior.moment.rng(self.options.seed, "gaps"))
                anomalies = np.where(gaps[..., None], other.anomalies, ensemble.anomalies)
                ensemble = Ensemble(np.where(gaps, other.mean, ensemble.mean), anomalies)
        static = next((part.covariance for part in absorbed if np.isfinite(part.ensemble.mean).all()), None)
        return _Assimilated(
            prior, region.solver, self.distribution(ensemble, prior.moment, inflation), static
        )

    def weight_matrices(self, prior: Prior, region: Region) -> Floats:
        solver = region.solver
        return (
            solver.weights(prior)
            if isinstance(solver, DenseSolver)
            else super().weight_matrices(prior, region)
        )


@dataclass(frozen=True, eq=False)
class _Assimilated:
    prior: Prior
    solver: Solver
    distribution: Distribution
    static_covariance: Floats | None
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shares(self) -> Floats:
        return self.solver.shares(self.prior)
