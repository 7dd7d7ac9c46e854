"""The members that are drawn from the model's distribution, by ensemble copula coupling.

The models' own members supply as much of ``σ²`` as they can: ``W``, and ``Σ w²`` times their disagreement.
They keep their own dependence, right or wrong. The rest is isotropic noise, whose correlations between
places, leads and layers multiply. It ties together the leads of a run, but not forecasts along ``time``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmmda.calibration.dependence import LAYER_CORRELATION, LEAD_POSITION, PLACE_LENGTHS
from xmmda.calibration.model import TYPICAL_ERROR
from xmmda.calibration.transforms import TRANSFORM_WEIGHTS, bounded_members
from xmmda.grids.correlations import random_waves
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, zeroed
from xmmda.kernels.bounds import kept_on_bounds, on_bounds
from xmmda.kernels.covariance import symmetric_root
from xmmda.kernels.fitting.logistic import quantiles
from xmmda.kernels.members import Ensemble
from xmmda.kernels.noise import WAVES, frequencies, superposed
from xmmda.kernels.ranges import Range
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors
from xmmda.state.setting import Setting

# Of the forecast's deviation: enough noise to order members that are tied on a bound.
_TIE_BREAK = 1e-6


class Ties(NamedTuple):
    """The models' own members, of which some lie on these bounds."""

    members: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Predictive:
    """A location and a deviation on each scale, and a template that gives members their dependence.

    Arrays have the ``points`` again for each of the ``moments``. The template is the models' own members,
    ``raw``, plus noise with the errors' learned correlations for the variance that those leave unexplained.
    Bounded variables take their quantiles in its order. Until something is learned, they only keep their
    ``ties``, and the members that are issued stay within the ``limits``.
    """

    raw: Ensemble
    location: Floats
    deviation: Floats
    setting: Setting
    points: Floats
    errors: Errors
    moments: Sequence[Moment]
    ties: Ties | None = None
    limits: Range | None = None

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble.of(self._members(self.template)) if self._bounded else self.template

    @property
    def template(self) -> Ensemble:
        return self._template(self.raw, np.arange(self.raw.size))

    def at(self, places: slice) -> Predictive:
        rows = np.arange(len(self.location)).reshape(len(self.moments), -1)[:, places].ravel()
        return replace(
            self,
            raw=self.raw.at(rows),
            location=self.location[rows],
            deviation=self.deviation[rows],
            points=self.points[places],
            ties=self.ties and self.ties._replace(members=self.ties.members[rows]),
            limits=self.limits and Range(self.limits.low[rows], self.limits.high[rows]),
        )

    def resized(self, size: int) -> Floats:
        template = self._noisy(self.raw.resized(size, self.setting.options.seed), np.arange(size))
        return self._members(template.spaced(None if self.errors[TYPICAL_ERROR] is None else quantiles(size)))

    def selected(self, columns: Integers) -> Floats:
        members = self._members(self._template(self.raw, columns))
        if self.limits is None:
            return members
        held = self.limits.holding(members)
        return _still_tied(held, members, self.ties, self.limits) if self.ties else held

    @cached_property
    def _bounded(self) -> list[int]:
        """The layers that follow their transforms."""
        weights = self.errors[TRANSFORM_WEIGHTS]
        return [] if weights is None else np.unique(self.setting.scales.source[weights > 0]).tolist()

    def _template(self, raw: Ensemble, columns: Integers) -> Ensemble:
        template = self._noisy(raw, columns)
        return Ensemble.of(kept_on_bounds(template.members, *self.ties)) if self.ties else template

    def _noisy(self, raw: Ensemble, columns: Integers) -> Ensemble:
        """Some of the members, with the whole variance."""
        variance = zeroed(self.deviation[:, : self.setting.scales.own]) ** 2
        added = np.where(raw.variance < variance * (1 - 1e-9), variance - raw.variance, 0)
        added[:, self._bounded] += _TIE_BREAK**2 * variance[:, self._bounded]
        if not added.any():
            return raw.selected(columns) if len(columns) < raw.size else raw
        return raw.with_noise(columns, np.sqrt(added), self._noise(columns), variance)

    def _noise(self, columns: Integers) -> Floats:
        """Of unit variance, with the errors' correlations. All leads of a run share its amplitudes."""
        errors, seed, geometry = self.errors, self.setting.options.seed, self.setting.space.geometry
        times, layers, has_leads = (
            len(self.moments),
            self.setting.scales.own,
            np.isfinite(self.moments[0].start),
        )
        has_waves = len(geometry) > 1 or has_leads
        amplitudes = np.empty((times, columns.max() + 1, layers, 2 * WAVES if has_waves else 1))
        for moment, own in zip(self.moments, amplitudes, strict=True):
            rng = moment.run.rng(seed, "residual error")
            # A sum of so many waves is normal whatever its amplitudes, and uniform ones are quick to draw.
            (rng.random if has_waves else rng.standard_normal)(out=own)
        amplitudes = amplitudes if len(columns) == amplitudes.shape[1] else amplitudes.take(columns, axis=1)
        if has_waves:
            amplitudes -= 0.5
            amplitudes *= np.sqrt(12)
        rng = Moment(0.0).rng(seed, "residual waves")
        waves, speeds = random_waves(geometry, errors[PLACE_LENGTHS], rng), frequencies(rng)
        if has_leads and errors[LEAD_POSITION] is not None:
            position = np.broadcast_to(errors[LEAD_POSITION], (times, layers))[:, None, :, None]
            amplitudes = (amplitudes.view(complex) * np.exp(1j * position * speeds)).view(float)
        if (rho := errors[LAYER_CORRELATION]) is not None:
            # Scaled to their variance, a few members are less correlated than their source by this much.
            amplitudes = (
                symmetric_root(rho * (1 + (1 - rho**2) / (2 * max(len(columns) - 1, 1)))) @ amplitudes
            )
        if not has_waves:
            return np.asarray(amplitudes[..., 0].swapaxes(1, 2))
        amplitudes = amplitudes.reshape(*amplitudes.shape[:3], WAVES, 2).transpose(4, 3, 0, 2, 1)
        noise = superposed(self.points, waves, amplitudes.reshape(2, WAVES, times, -1))
        return noise.reshape(-1, layers, len(columns))

    def _members(self, template: Ensemble) -> Floats:
        members, scales = template.members, self.setting.scales
        for layer in self._bounded:
            own = Ensemble(template.mean[:, layer], template.anomalies[:, layer])
            ranked = own.ranked(quantiles(template.size))
            members[:, layer] = bounded_members(
                scales, self.errors, self.location, self.deviation, ranked, layer
            )
        return members


def _still_tied(members: Floats, before: Floats, ties: Ties, limits: Range) -> Floats:
    """Keeping the mean within the limits must not lift the dry members off zero."""
    at_low, at_high = on_bounds(before, ties.low, ties.high)
    return kept_on_bounds(members, np.where(at_low | at_high, before, np.nan), *limits)
