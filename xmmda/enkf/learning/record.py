"""What the screen judges by: the extremes of each model and of the observations, and the usual miss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, stdtrit

from xmmda.enkf.combined import Combined
from xmmda.enkf.extremes import (
    MODEL_EXTREMES,
    OBSERVED_EXTREMES,
    SETTLED,
    TERMS,
    TYPICAL_MISS,
    bounds_of,
    merged,
    of_times,
)
from xmmda.enkf.learning.learner import SLOWEST_RATE, Block, Learner, Sums, Times
from xmmda.enkf.learning.samples import Innovations, Samples
from xmmda.enkf.screen import Screen
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.kernels.outliers import rooted, tolerance
from xmmda.kernels.ranges import Range
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors, Quantity, running_sum

# In deviations: where a short record's tail is matched to a long one's.
_TAIL = 5.0
SET_ASIDE = running_sum("set_aside", "number of members' values that were set aside", "own_layer", "model")
_SQUARES = running_sum("miss_totals", "sums of squared innovations", "own_layer", "sum")
# Extremes do not add, so these hold them up to the latest time. The screen gets them at a block's end.
_LATEST = {
    each: Quantity(f"latest_{each.name}", each.description, each.dims, has_gaps=True, is_sum=True)
    for each in (MODEL_EXTREMES, OBSERVED_EXTREMES)
}


class Record(Learner[Combined]):
    quantities = *_LATEST, *_LATEST.values(), TYPICAL_MISS, _SQUARES, SET_ASIDE

    @property
    def is_wanted(self) -> bool:
        return self.options.gross_error is not None

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"extreme": TERMS}

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        if errors[TYPICAL_MISS] is None and _SQUARES in errors.sums:
            # Older formats have the sums alone, and not on a bounded variable's own scale.
            sums = errors.sums[_SQUARES] * ~self._bounds.is_finite[:, None]
            return self._with_typical_miss(replace(errors, sums={**errors.sums, _SQUARES: sums}), sums)
        return errors

    def sums(self, errors: Errors, forecast: Combined, samples: Samples) -> Sums:
        innovations, layers = samples.innovations, self.setting.scales.own
        layer, counts = _located(innovations, forecast, layers)
        misses = innovations.values
        if self._bounds.is_finite.any() and innovations.observed.function is None:
            bounds = Range(self._bounds.low[layer], self._bounds.high[layer])
            misses = rooted(innovations.targets, bounds) - rooted(innovations.targets - misses, bounds)
            # Or a dry climate's many exact forecasts would make every shower seem large.
            counts = counts & (innovations.targets != bounds.low) & (innovations.targets != bounds.high)
        squares = [np.bincount(layer, counts * each, layers) for each in (1, misses**2)]
        set_aside = np.zeros((layers, len(self.setting.names)))
        for fault in forecast.prior.faults:
            set_aside[fault.layer, fault.model] += fault.size
        return {
            _SQUARES: np.array(squares, float).T,
            SET_ASIDE: set_aside,
            MODEL_EXTREMES.name: [forecast.prior.extremes],
            OBSERVED_EXTREMES.name: [_observed_extremes(samples, layer)],
        }

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        running = dict(errors.sums)
        for quantity, latest in _LATEST.items():
            new = of_times(sums[quantity.name], len(self.setting.scales))
            running[latest] = merged(running.get(latest, errors[quantity]), new)
        return replace(errors, sums=running)

    def solve(self, errors: Errors, block: Block) -> Errors:
        if SET_ASIDE in block.new:
            block.total(SET_ASIDE, 1.0)
        errors |= {quantity: block.sums.pop(latest) for quantity, latest in _LATEST.items()}
        return self._with_typical_miss(errors, block.total(_SQUARES, block.keep(10 * SLOWEST_RATE)))

    def _with_typical_miss(self, errors: Errors, sums: Floats) -> Errors:
        weight, squares = sums.T
        typical = np.sqrt(ratio(squares, weight * (squares > 0), np.nan))
        if self._bounds.is_finite.any():
            # A dry spell leaves few misses to go by, for which Student's t allows.
            doubt = stdtrit(np.maximum(weight, 1), ndtr(-_TAIL)) / -_TAIL
            typical *= np.where(self._bounds.is_finite, doubt, 1)
        return errors | {TYPICAL_MISS: typical}

    @cached_property
    def _bounds(self) -> Range:
        return bounds_of(self.setting)


def credible(innovations: Innovations, errors: Errors, forecast: Combined, screen: Screen) -> Innovations:
    """Cut at so many deviations (Huber, 1964), wherever the forecast's bias is known."""
    if screen.threshold is None or errors[TYPICAL_MISS] is None or forecast.prior.errors.solved <= SETTLED:
        return innovations
    observed, misses = innovations.observed, innovations.values
    layer, counts = _located(innovations, forecast, len(errors[TYPICAL_MISS]))
    typical, deviation = errors[TYPICAL_MISS][layer], np.sqrt(innovations.variance + observed.noise)
    far = np.flatnonzero(counts & (typical > 0) & (np.abs(misses) > screen.threshold * deviation))
    if not len(far):
        return innovations
    mean, values = observed.values[far] - misses[far], misses.copy()
    low, high = tolerance(
        mean, deviation[far], screen.threshold, screen.bounds_of(observed, far), typical[far]
    )
    values[far] = np.clip(misses[far], low - mean, high - mean)
    return innovations._replace(targets=innovations.targets - (misses - values), values=values)


def _observed_extremes(samples: Samples, layer: Integers) -> Floats:
    """As ``Prior.extremes``, for no model. What a user's H gives is not in the layer's units."""
    observed, (times, places, _), layers = (
        samples.innovations.observed,
        samples.shape,
        samples.setting.scales.own,
    )
    found = Range(np.full(times * layers, np.inf), np.full(times * layers, -np.inf))
    if observed.function is None:
        cell = observed.element // (places * layers) * layers + layer
        np.minimum.at(found.low, cell, observed.values)
        np.maximum.at(found.high, cell, observed.values)
    extremes = np.array([*found, np.zeros(times * layers)]).reshape(-1, times, layers)
    return np.where(np.isinf(extremes), np.nan, extremes)


def _located(innovations: Innovations, forecast: Combined, layers: int) -> tuple[Integers, Booleans]:
    """Each one's layer, and whether the bias was known there."""
    element = innovations.observed.element
    return element % layers, forecast.is_debiased[..., :layers].ravel()[element]
