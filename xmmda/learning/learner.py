"""What a learner is, and what it is shown."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from xmmda.exceptions import InputError
from xmmda.files.time.calendars import DAY
from xmmda.grids.space import Space
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.pooling import Pool
from xmmda.learning.pyramid import Pyramid
from xmmda.learning.samples import SLOWEST_RATE, Attempt, Extent, Samples
from xmmda.learning.scales import Scales
from xmmda.learning.summary import AnalysisSummary, ForecastSummary
from xmmda.options import Options

EXPERIENCE = Quantity("model_count", "number of times that each model was verified", ("layer", "model"))

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same at every time. ``covariance_members`` is how many members a covariance rests on."""

    options: Options
    space: Space
    names: Sequence[str]
    sizes: Sequence[int]
    covariance_members: float
    is_dense: bool
    scales: Scales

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
    and ``variance`` is the uninflated forecast's there. H reads ``near``, which are the forecast's arrays on
    all places of the ``extent``; those of ``forecast`` are on its core. ``numbers`` tell the observations
    apart. ``errors`` are as they were before this time, and ``neighbour`` are those of the lead before, just
    after the same run.
    """

    forecast: ForecastSummary
    near: Mapping[str, Any]
    extent: Extent
    observations: ObservationVector
    numbers: Integers
    operator: sparse.csr_array
    values: Floats
    innovations: Floats
    variance: Floats
    miss_totals: Floats | None
    setting: Setting
    errors: Errors
    attempt: Attempt
    neighbour: Errors | None = None
    analysed: AnalysisSummary | None = None
    _shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def sums(self) -> dict[Quantity, Floats]:
        """Those of the places in hand, which learners add to."""
        return self.attempt.sums

    @property
    def pool(self) -> Pool:
        return self.attempt.pool

    def sampled(self, name: str) -> Floats:
        """H of one of the forecast's arrays, for each of ``samples``."""
        if name not in self._shared:
            self._shared[name] = self.samples.apply(self.near[name])
        return self._shared[name]  # type: ignore[no-any-return]

    def lightened(self, read: Collection[str]) -> TrainingCase:
        """For a tile that waits: H is applied, and the only fields kept are those that are ``read``."""
        for name, array in self.near.items():
            if array.shape[1] == len(self.setting.scales):
                self.sampled(name)
        arrays = {name: self.forecast.arrays[name].copy() for name in read}
        light = replace(
            self, forecast=self.forecast._replace(arrays=arrays), near={}, errors=self.errors.without_places()
        )
        vars(light).update({name: getattr(self, name) for name in ("unscaled", "samples", "is_debiased")})
        return light

    @property
    def is_late(self) -> bool:
        """Whether this time, or a later one, was learned from before. It then says nothing of the present."""
        return self.forecast.moment.time <= self.errors.last_time

    @property
    def analysis(self) -> AnalysisSummary:
        """What a cycle made of the forecast and the observations."""
        assert self.analysed is not None
        return self.analysed

    def once(self, function: Callable[[TrainingCase], Result]) -> Result:
        """What several learners need, worked out for the first of them."""
        if function not in self._shared:
            self._shared[function] = function(self)
        return self._shared[function]  # type: ignore[no-any-return]

    @cached_property
    def unscaled(self) -> Samples:
        """The observations as samples, once for each scale of their layer, but with their own values.

        One of a difference is no sample of the state, and is left out.
        """
        operator, values, noise, numbers = self.operator, self.values, self.observations.noise, self.numbers
        if self.observations.function is not None:
            total = operator.sum(axis=1)
            kept = np.flatnonzero(np.abs(total) > abs(operator).sum(axis=1) / 2)
            operator = sparse.csr_array(sparse.diags_array(1 / total[kept]) @ operator[kept])
            values, noise = values[kept] / total[kept], noise[kept] / total[kept] ** 2
            numbers = numbers[kept]
        scales, errors, moment = self.setting.scales, self.errors, self.forecast.moment
        if scales.extra:
            operator, rows, layers = scales.extended(operator)
            values, noise, numbers = values[rows], noise[rows], numbers[rows] * len(scales) + layers
        counts = errors[EXPERIENCE]
        worth = np.zeros(len(scales)) if counts is None else np.minimum(counts.max(axis=1), 1 / SLOWEST_RATE)
        # Several runs a day must not shorten the memory of the seasons.
        days = (moment.time - errors.last_time) / DAY if np.isfinite(moment.season) else 1.0
        slowest = SLOWEST_RATE * float(np.fmin(np.maximum(days, 0.0), 1.0))
        return Samples(
            *(operator, values, noise, numbers, self.extent, self.setting.pyramid, self.attempt),
            *(errors.count, worth, scales.own, slowest),
        )

    @cached_property
    def samples(self) -> Samples:
        """The same, each on its scale."""
        samples, scales = self.unscaled, self.setting.scales
        if not scales.extra or not len(samples.values):
            return samples
        deviation, layer = np.sqrt(samples.noise), samples.layer
        values, below, above = (scales.forward(samples.values + k * deviation, layer) for k in (0, -1, 1))
        if np.isinf(values).any():
            raise InputError(
                "transform='log' cannot take an observation at a bound; use 'fourth_root' or 'auto'"
            )
        noise = np.minimum(above - values, values - below) ** 2
        return replace(samples, values=values, noise=np.where(layer < scales.own, samples.noise, noise))

    @cached_property
    def is_debiased(self) -> Booleans:
        """Whether the forecast at each sample came from models whose bias was known, or is left alone."""
        return np.asarray(self.samples.apply(~self.near["is_debiased"] * 1.0) == 0)

    def is_ready(self, times: int) -> Booleans:
        """Whether each model had been verified so many ``times`` in each sample's layer: (sample, model)."""
        counts, layer = self.errors[EXPERIENCE], self.samples.layer
        return (
            np.full((len(layer), len(self.setting.names)), times <= 0)
            if counts is None
            else counts[layer] >= times
        )


class Learner(ABC):
    """Something that is learned: its ``quantities``, how one time updates them, and how they are applied.

    In tiles the learners go side by side, so one that reads what earlier ones have just learned must say that
    it ``follows`` them.
    """

    quantities: ClassVar[tuple[Quantity, ...]]
    needs_samples: ClassVar[bool] = True
    follows: ClassVar[bool] = False

    def __init__(self, setting: Setting) -> None:
        self.setting, self.options = setting, setting.options

    @property
    @abstractmethod
    def is_wanted(self) -> bool:
        """Whether the options call for learning it."""

    @abstractmethod
    def update(self, errors: Errors, case: TrainingCase) -> Errors: ...

    @property
    def axes(self) -> dict[str, list[str]]:
        """Labels for the dimensions of its quantities. A model's name ends a label, after a colon."""
        return {}

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        """Stored errors, with what the options prescribe or switch off laid over them."""
        return errors

    def extract(self, members: Members) -> dict[str, Floats]:
        """What ``update`` needs of the members, which it finds in ``case.forecast.extracts``."""
        return {}

    def reads(self, errors: Errors) -> Sequence[str]:
        """The forecast's arrays, besides ``raw_means``, that ``update`` needs at every place."""
        return ()

    def gain(self, errors: Errors) -> Floats | float:
        """A factor on each model's members, before anything else: (layer, model)."""
        return 1.0

    def bias(self, errors: Errors, moment: Moment) -> Floats | float:
        """What to take from each model's mean: (place, layer, model)."""
        return 0.0

    def inflation(self, errors: Errors) -> Floats | float:
        """A factor on the combined covariance: (place, layer)."""
        return 1.0
