"""What the step asks of a way of combining."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from xmmda.algorithm.local import LocalSolver
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed, Solver
from xmmda.exceptions import OptionError
from xmmda.grids.geometry import Geometry
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Learner, Setting
from xmmda.learning.learners import PUBLISHED
from xmmda.learning.learners.model_error import perturbed
from xmmda.options import Options

# Members that carry a one-member model's covariance while the filter works.
_STAND_INS = 20


class Region(NamedTuple):
    """The places in hand: how far each model's region reaches over them, and their solvers."""

    geometry: Geometry
    trust: Floats
    solver: Solver
    local: LocalSolver


class Combined(ABC):
    """One forecast's combination."""

    static_covariance: Floats | None = None

    @property
    @abstractmethod
    def ensemble(self) -> Ensemble: ...

    @property
    @abstractmethod
    def shares(self) -> Floats:
        """Each model's share (place, layer, model) in the mean."""

    @property
    def details(self) -> dict[str, Floats]:
        """Arrays (place, ...) for its learners."""
        return {}


class Combination(ABC):
    """Models are numbered in the order of their sorted names. ``order`` starts with the reference model."""

    learners: ClassVar[Sequence[type[Learner]]] = PUBLISHED
    # Whether a regional model is carried past its edge.
    extends_regions: ClassVar[bool] = False

    def __init__(
        self, options: Options, method: str, forecasts: Forecasts, *, dense: bool, cycling: bool
    ) -> None:
        self.options, self.method, self.order, self.sizes = options, method, forecasts.order, forecasts.sizes
        self.result_models = self.order[:1] if method in ("reference", "direct") else forecasts.input_order
        self.setting = Setting(
            options, forecasts.space, forecasts.names, self.sizes, self.covariance_members, dense, cycling
        )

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
        models = enumerate(prior.ensembles)
        noisy = [perturbed(self.setting, geometry, each, prior.errors, m, prior.moment) for m, each in models]
        return replace(prior, ensembles=noisy)

    @abstractmethod
    def combine(self, prior: Prior, region: Region, absorbed: Sequence[Absorbed]) -> Combined: ...

    def weight_matrices(self, prior: Prior, region: Region) -> Floats:
        raise OptionError(
            "whole weight matrices need weighting='matrix' and solver='dense', and a method that weights"
        )

    def resized(self, ensemble: Ensemble, size: int, moment: Moment) -> Ensemble:
        return ensemble.redrawn(size, moment.rng(self.options.seed, "members"))

    def restart(self, members: Floats, columns: Integers) -> Floats:
        """The members that a model goes on from, given the ``columns`` that came from it."""
        return members[..., columns]


def superensemble(parts: Sequence[Ensemble]) -> Ensemble:
    return Ensemble.of(np.concatenate([part.members for part in parts], axis=-1)) if parts[1:] else parts[0]
