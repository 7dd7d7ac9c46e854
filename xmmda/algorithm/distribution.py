"""A combined forecast at some places, and the members that are drawn from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, zeroed
from xmmda.kernels.bounds import kept_on_bounds
from xmmda.kernels.fitting.logistic import quantiles
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.calibration.dependence import copula_noise
from xmmda.learning.calibration.scale import TYPICAL_ERROR
from xmmda.learning.calibration.transforms import TRANSFORM_WEIGHTS, bounded_members
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Setting

# Of the forecast's deviation: enough noise to order members that are tied on a bound.
_TIE_BREAK = 1e-6


class Ties(NamedTuple):
    """The models' own members, of which some lie on these bounds."""

    members: Floats
    low: Floats
    high: Floats


class Distribution(Protocol):
    @property
    def ensemble(self) -> Ensemble:
        """The members that the filter works with."""

    @property
    def uninflated(self) -> Ensemble: ...

    def at(self, places: slice) -> Distribution: ...

    def resized(self, size: int) -> Floats:
        """Any number of members."""

    def selected(self, columns: Integers) -> Floats:
        """Some of the working members, standing for all."""


@dataclass(frozen=True, eq=False)
class Inflated:
    """An ensemble is its own distribution."""

    uninflated: Ensemble
    inflation: Floats | float
    resize: Callable[[Ensemble, int], Ensemble]

    @cached_property
    def ensemble(self) -> Ensemble:
        return self.uninflated.inflated(self.inflation)

    def at(self, places: slice) -> Inflated:
        return Inflated(self.uninflated.at(places), _part(self.inflation, places), self.resize)

    def resized(self, size: int) -> Floats:
        return self.resize(self.ensemble, size).members

    def selected(self, columns: Integers) -> Floats:
        return _selected(self.ensemble, columns).members


@dataclass(frozen=True, eq=False)
class Predictive:
    """A location and a deviation on each scale, and a template that gives members their dependence.

    The template is the models' own members, ``raw``, plus noise with the errors' learned correlations for the
    variance that those leave unexplained. Bounded variables take their quantiles in its order.
    Until something is learned, they only keep their ``ties``.
    """

    raw: Ensemble
    location: Floats
    deviation: Floats
    inflation: Floats | float
    setting: Setting
    geometry: Geometry
    errors: Errors
    moment: Moment
    ties: Ties | None = None

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble.of(self._members(self._working)) if self._bounded else self._working

    @property
    def uninflated(self) -> Ensemble:
        return self.ensemble.inflated(1 / self.inflation)

    def at(self, places: slice) -> Predictive:
        return replace(
            self,
            raw=self.raw.at(places),
            location=self.location[places],
            deviation=self.deviation[places],
            inflation=_part(self.inflation, places),
            geometry=self.geometry.at(self.geometry.points[places]),
            errors=self.errors.subset(places),
            ties=self.ties and self.ties._replace(members=self.ties.members[places]),
        )

    def resized(self, size: int) -> Floats:
        template = self._template(self.raw.resized(size, self.setting.options.seed))
        return self._members(template.spaced(None if self.errors[TYPICAL_ERROR] is None else quantiles(size)))

    def selected(self, columns: Integers) -> Floats:
        return self._members(_selected(self._working, columns))

    @cached_property
    def _working(self) -> Ensemble:
        template = self._template(self.raw)
        return Ensemble.of(kept_on_bounds(template.members, *self.ties)) if self.ties else template

    @cached_property
    def _bounded(self) -> list[int]:
        """The layers that follow their transforms."""
        weights = self.errors[TRANSFORM_WEIGHTS]
        return [] if weights is None else np.unique(self.setting.scales.source[weights > 0]).tolist()

    def _template(self, raw: Ensemble) -> Ensemble:
        variance = zeroed(self.deviation[:, : self.setting.scales.own]) ** 2
        added = np.where(raw.variance < variance * (1 - 1e-9), variance - raw.variance, 0)
        added[:, self._bounded] += _TIE_BREAK**2 * variance[:, self._bounded]
        if not added.any():
            return raw
        grid, seed = self.setting.space.geometry, self.setting.options.seed
        noise = copula_noise(grid, self.geometry, self.errors, raw.anomalies.shape, self.moment, seed)
        return (
            Ensemble(raw.mean, raw.anomalies + np.sqrt(added)[..., None] * noise)
            .centred()
            .with_variance(variance)
        )

    def _members(self, template: Ensemble) -> Floats:
        members = template.members
        for layer in self._bounded:
            ranked = Ensemble(template.mean[:, layer], template.anomalies[:, layer]).ranked(
                quantiles(template.size)
            )
            members[:, layer] = bounded_members(
                self.setting.scales, self.errors, self.location, self.deviation, ranked, layer
            )
        return members


def _part(values: Any, places: slice) -> Any:
    return values[places] if np.ndim(values) else values


def _selected(ensemble: Ensemble, columns: Integers) -> Ensemble:
    return ensemble.selected(columns) if len(columns) < ensemble.size else ensemble
