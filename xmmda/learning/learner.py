"""What a learner is, and what it is shown."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.grids.space import Space
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.pyramid import Pyramid
from xmmda.learning.samples import Samples
from xmmda.learning.summary import ForecastSummary
from xmmda.options import Options


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same at every time. ``covariance_members`` is how many members a covariance rests on."""

    options: Options
    space: Space
    names: Sequence[str]
    sizes: Sequence[int]
    covariance_members: float
    is_dense: bool
    is_cycling: bool

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.space.geometry)


class Members(NamedTuple):
    """Each model's ``raw`` ensemble on some places, and, with the dense solver, its localised ``P``."""

    raw: Sequence[Ensemble]
    first_place: int
    covariance: Callable[[int], Floats]


@dataclass(frozen=True, eq=False)
class TrainingCase:
    """A forecast, and the observations that verify it.

    ``operator`` is H about the forecast, ``values`` are the observations as that matrix should give them,
    and ``variance`` is the uninflated forecast's there. Learners add to ``sums``.
    """

    forecast: ForecastSummary
    observations: ObservationVector
    operator: sparse.csr_array
    values: Floats
    innovations: Floats
    variance: Floats
    sums: dict[str, Floats]
    setting: Setting
    count: int

    @cached_property
    def samples(self) -> Samples:
        """The observations as samples of the state. One of a difference is none, and is left out."""
        operator, values, noise = self.operator, self.values, self.observations.noise
        if self.observations.function is not None:
            total = operator.sum(axis=1)
            kept = np.flatnonzero(np.abs(total) > abs(operator).sum(axis=1) / 2)
            operator = sparse.csr_array(sparse.diags_array(1 / total[kept]) @ operator[kept])
            values, noise = values[kept] / total[kept], noise[kept] / total[kept] ** 2
        return Samples(operator, values, noise, self.setting.pyramid, self.sums, self.count)


class Learner(ABC):
    """Something that is learned: its ``quantities``, how one time updates them, and how they are applied."""

    quantities: ClassVar[tuple[Quantity, ...]]
    needs_samples: ClassVar[bool] = True

    def __init__(self, setting: Setting) -> None:
        self.setting, self.options = setting, setting.options

    @property
    @abstractmethod
    def is_wanted(self) -> bool:
        """Whether the options call for learning it."""

    @abstractmethod
    def update(self, errors: Errors, case: TrainingCase) -> Errors: ...

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        """Stored errors, with what the options prescribe or switch off laid over them."""
        return errors

    def extract(self, members: Members) -> dict[str, Floats]:
        """What ``update`` needs of the members, which it finds in ``case.forecast.arrays``."""
        return {}

    def bias(self, errors: Errors, moment: Moment) -> Floats | float:
        """What to take from each model's mean: (place, layer, model)."""
        return 0.0

    def inflation(self, errors: Errors) -> Floats | float:
        """A factor on the combined covariance: (place, layer)."""
        return 1.0
