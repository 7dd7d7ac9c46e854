"""What the step asks of a way of combining."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xmmda.enkf.combined import Combined, Region
from xmmda.enkf.distribution import Inflated
from xmmda.enkf.hybrid import Hybrid
from xmmda.enkf.learning.bias import Bias
from xmmda.enkf.learning.cycles import Cycles
from xmmda.enkf.learning.experience import Experience
from xmmda.enkf.learning.inflation import Inflation, LocalInflation
from xmmda.enkf.learning.learner import Learner
from xmmda.enkf.learning.model_error import (
    ModelErrorCorrelation,
    ModelErrorVariances,
    perturbed,
    warn_of_large_start,
)
from xmmda.enkf.learning.model_error_matrix import ModelErrorMatrix
from xmmda.enkf.learning.radius import AutomaticRadius
from xmmda.enkf.learning.record import Record
from xmmda.enkf.learning.static_covariance import StaticCovariance
from xmmda.enkf.prior import Prior
from xmmda.enkf.responses import credited, own_detail
from xmmda.enkf.solver import Absorbed
from xmmda.exceptions import OptionError
from xmmda.grids.geometry import Geometry
from xmmda.inputs.columns import Column
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import GridMap, StateMap
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.dealing import sample_of
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.options import Options
from xmmda.state.errors import Errors
from xmmda.state.scales import Scales, bounds_by_layer
from xmmda.state.setting import Setting

# Members that carry a one-member model's covariance while the filter works.
_STAND_INS = 20
# What every filter learns first.
COMMON_LEARNERS = Record, Cycles, ModelErrorMatrix, StaticCovariance, ModelErrorVariances


class Combination(ABC):
    """Models are numbered in the order of their sorted names. ``order`` starts with the reference model."""

    learners: ClassVar[Sequence[type[Learner[Any]]]] = (
        *COMMON_LEARNERS,
        Inflation,
        Bias,
        ModelErrorCorrelation,
        LocalInflation,
        AutomaticRadius,
        Experience,
    )
    # Whether a regional model is carried past its edge.
    extends_regions: ClassVar[bool] = False
    # Whether a model on another grid is kept within the range of the values that it is mapped from.
    limits_maps: ClassVar[bool] = True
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
        predictors: tuple[Column, ...] = (),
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
            self.order[0],
            [_resolution(mapping) for mapping in forecasts.maps],
            forecasts.lead_gaps,
            predictors,
            centred=forecasts.centred,
        )

    @cached_property
    def bounds(self) -> tuple[Floats, Floats] | None:
        """Each layer's, from the options or else from what the errors were learned with."""
        scales = self.setting.scales
        if self.options.bounds is not None:
            return bounds_by_layer(self.setting.space, self.options.bounds)
        return (scales.low[: scales.own], scales.high[: scales.own]) if scales.is_candidate.any() else None

    @property
    def longest_block(self) -> int:
        """In times. If it is over one, several times may be combined at once."""
        return 1

    @property
    def regulates_taper(self) -> bool:
        """Whether the local solver's taper narrows for observations much better than the forecast."""
        return False

    @property
    def chooses_members(self) -> bool:
        """Whether it takes the whole state to say whose members make the covariance."""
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

    def hybrid(self, errors: Errors) -> Hybrid | None:
        """The covariance to analyse with, if it is more than the members'."""
        return None

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        if self.options.model_error is None:
            return prior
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

    def distribution(self, ensemble: Ensemble, moment: Moment, inflation: Floats | float = 1.0) -> Inflated:
        return Inflated(ensemble, inflation, partial(self._resized, moment))

    def restart_inflation(self, errors: Errors, moment: Moment) -> Floats | float:
        """A factor on the covariance of the analysis that the models go on from."""
        return 1.0

    def mixed(self, ensemble: Ensemble, moment: Moment) -> Ensemble:
        """Members in the order that the next forecast's will descend from."""
        return ensemble

    def restart(
        self, members: Floats, columns: Sequence[Integers], before: Sequence[Ensemble]
    ) -> list[Floats]:
        """What each model goes on from, given the ``columns`` of ``members`` that came from it.

        The models' ensembles ``before`` they were combined are not at hand in a cycle's tiles.
        """
        pairs = zip(columns, self.sizes, strict=True)
        return [members[..., own] if len(own) else sample_of(members, size) for own, size in pairs]

    def _resized(self, moment: Moment, ensemble: Ensemble, size: int) -> Ensemble:
        return ensemble.redrawn(size, moment.rng(self.options.seed, "members"))


class Mixture(Combined):
    """An ensemble made of the models' own, whose bias is known from the first time on."""

    def __init__(self, combination: Combination, prior: Prior, region: Region, members: Inflated) -> None:
        super().__init__(prior, region)
        self.combination = combination
        self._distribution = members
        self._is_debiased = prior.errors.count > 0 or not combination.options.bias

    @property
    def distribution(self) -> Inflated:
        return self._distribution

    outline = distribution

    @cached_property
    def is_debiased(self) -> Booleans:
        return np.full(self.prior.raw_means.shape[1:], self._is_debiased)

    def _credited(self, shares: Floats) -> Floats:
        """Shares in the detail of the lifted models, as those of the models that it came from."""
        setting = self.combination.setting
        has_reference = self.prior.counts[setting.reference, 0] > 0
        own = np.where(has_reference, own_detail(setting, self.region.trust[:, 0]), 1)
        return np.moveaxis(credited(setting, np.moveaxis(shares, -1, 0), own, has_reference), 0, -1)


def _resolution(mapping: StateMap | None) -> float:
    if not (isinstance(mapping, GridMap) and mapping.is_coarser):
        return 1.0
    return float(
        np.count_nonzero(np.diff(mapping.down.indptr)) / np.count_nonzero(np.diff(mapping.up.indptr))
    )


def superensemble(parts: Sequence[Ensemble]) -> Ensemble:
    return Ensemble.of(np.concatenate([part.members for part in parts], axis=-1)) if parts[1:] else parts[0]
