"""What one run in an experiment consists of."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xmmda import Filter
from xmmda.models import TwinExperiment, twin_experiment

DEFAULT = "Filter()"
Model = Callable[[xr.DataArray, float, float], xr.DataArray]


@dataclass(frozen=True)
class Length:
    """How many cycles run, how many of the last are scored, and a rate for Q in place of the filter's."""

    cycles: int
    scored: int
    model_error_rate: float | None = None

    def resized(self, cycles: int) -> Length:
        # A standard error needs two values.
        return replace(self, cycles=cycles, scored=max(self.scored * cycles // self.cycles, 2))


@dataclass(frozen=True, eq=False)
class World:
    """The truth and how it is observed. All cases in one world see the same observations."""

    model: Model
    interval: float
    obs_error: float | xr.DataArray
    observed: Mapping[str, Any] | None = None

    def twin(self, members: Mapping[str, int], cycles: int) -> TwinExperiment:
        return twin_experiment(
            self.model,
            members,
            cycles=cycles,
            interval=self.interval,
            obs_error=self.obs_error,
            observed=self.observed,
        )


@dataclass(frozen=True, eq=False)
class Case:
    """A filter with its models and their ensembles' sizes, by name.

    A ``warm_up`` filter takes the first half of the cycles, and hands on what it has learned.
    """

    world: World
    filter: Filter
    models: Mapping[str, Model]
    members: Mapping[str, int]
    warm_up: Filter | None = None

    def with_options(self, **options: Any) -> Case:
        return replace(self, filter=replace(self.filter, **options))

    def by_default(self) -> Case:
        """With nothing chosen but the reference model."""
        return replace(self, filter=Filter(reference=self.filter.reference), warm_up=None)

    def alone(self, name: str, members: int | None = None) -> Case:
        """One of the models by itself, by default with as many members as it had."""
        return replace(self, models={name: self.models[name]}, members={name: members or self.members[name]})

    def lasting(self, length: Length) -> Case:
        if (rate := length.model_error_rate) is None or self.filter.model_error_rate is None:
            return self
        warm_up = self.warm_up and replace(self.warm_up, model_error_rate=rate)
        return replace(self.with_options(model_error_rate=rate), warm_up=warm_up)
