"""What the step asks of a way of combining."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from xmmda.algorithm.distribution import Distribution, Inflated
from xmmda.algorithm.local import LocalSolver
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed, Solver
from xmmda.exceptions import OptionError
from xmmda.grids.geometry import Geometry
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.dealing import sample_of
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.catalogue import PUBLISHED
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Learner, Setting
from xmmda.learning.learners.model_error import perturbed, warn_of_large_start
from xmmda.learning.scales import Scales, bounds_by_layer
from xmmda.options import Options

# Members that carry a one-member model's covariance while the filter works.
_STAND_INS = 20


class Region(NamedTuple):
    """The places in hand: how far each model's region reaches over them, and their solvers."""

    geometry: Geometry
    trust: Floats
    solver: Solver
    local: LocalSolver


class Combined(Protocol):
    """One forecast's combination."""

    @property
    def distribution(self) -> Distribution: ...

    @property
    def shares(self) -> Floats:
        """Each model's share (place, layer, model) in the mean."""

    @property
    def static_covariance(self) -> Floats | None: ...

    @property
    def details(self) -> Mapping[str, Any]:
        """Arrays (place, ...) for its learners."""


class Combination(ABC):
    """Models are numbered in the order of their sorted names. ``order`` starts with the reference model."""

    learners: ClassVar[Sequence[type[Learner]]] = PUBLISHED
    # Whether a regional model is carried past its edge.
    extends_regions: ClassVar[bool] = False
    # Whether ``bounds`` shape the distribution, rather than only cut it.
    models_bounds: ClassVar[bool] = False

    def __init__(
        self,
        options: Options,
        method: str,
        forecasts: Forecasts,
        *,
        dense: bool,
        stored: list[Any] | None,
    ) -> None:
        self.options, self.method, self.order, self.sizes = options, method, forecasts.order, forecasts.sizes
        self.result_models = self.order[:1] if method in ("reference", "direct") else forecasts.input_order
        scales = (
            Scales.of(forecasts.space, options, stored) if self.models_bounds else Scales(forecasts.space)
        )
        self.setting = Setting(
            options,
            forecasts.space,
            forecasts.names,
            self.sizes,
            self.covariance_members,
            dense,
            scales,
        )

    @cached_property
    def bounds(self) -> tuple[Floats, Floats] | None:
        """Each layer's, from the options or else from what the errors were learned with."""
        scales = self.setting.scales
        if self.options.bounds is not None:
            return bounds_by_layer(self.setting.space, self.options.bounds)
        return (scales.low[: scales.own], scales.high[: scales.own]) if scales.is_candidate.any() else None

    @property
    def regulates_taper(self) -> bool:
        """Whether the local solver's taper narrows for observations much better than the forecast."""
        return False

    @property
    def weighting(self) -> str:
        return self.options.weighting

    @cached_property
    def working_sizes(self) -> list[int]:
        return [_STAND_INS if size == 1 else size for size in self.sizes]

    @property
    def covariance_members(self) -> float:
        return sum(self.working_sizes[m] for m in self.result_models)

    @property
    def absorbing(self) -> list[Sequence[int]]:
        """The models that take in the others, in groups that can do so side by side."""
        return []

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        """How many places around each one its combination reads."""
        return 0

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        warn_of_large_start(self.setting, prior.errors, prior.members)
        models = enumerate(prior.ensembles)
        noisy = [perturbed(self.setting, geometry, each, prior.errors, m, prior.moment) for m, each in models]
        return replace(prior, ensembles=noisy)

    @abstractmethod
    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined: ...

    def weight_matrices(self, prior: Prior, region: Region) -> Floats:
        raise OptionError(
            "whole weight matrices need weighting='matrix' and solver='dense', and a method that weights"
        )

    def distribution(
        self, ensemble: Ensemble, moment: Moment, inflation: Floats | float = 1.0
    ) -> Distribution:
        return Inflated(ensemble, inflation, partial(self._resized, moment))

    def restart_inflation(self, errors: Errors, moment: Moment) -> Floats | float:
        """A factor on the covariance of the analysis that the models go on from."""
        return 1.0

    def mixed(self, ensemble: Ensemble, moment: Moment) -> Ensemble:
        """Members in the order that the next forecast's will descend from."""
        return ensemble

    def restart(self, members: Floats, columns: Sequence[Integers], prior: Prior) -> list[Floats]:
        """What each model goes on from, given the ``columns`` of ``members`` that came from it."""
        pairs = zip(columns, self.sizes, strict=True)
        return [members[..., own] if len(own) else sample_of(members, size) for own, size in pairs]

    def _resized(self, moment: Moment, ensemble: Ensemble, size: int) -> Ensemble:
        return ensemble.redrawn(size, moment.rng(self.options.seed, "members"))


def superensemble(parts: Sequence[Ensemble]) -> Ensemble:
    return Ensemble.of(np.concatenate([part.members for part in parts], axis=-1)) if parts[1:] else parts[0]
