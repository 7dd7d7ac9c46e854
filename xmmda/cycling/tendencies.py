"""Model error in the shapes of past tendencies, which are in balance (Hamill and Whitaker, 2005).

Its size is what the innovations show beyond the spread. A shortfall ``e`` in the forecast's variance is made
good by adding ``κ e`` each cycle, since the analysis removes the share ``κ`` of whatever has built up.

Far from observations nothing removes it, and the tendencies there are chance increments, which grow with the
spread. So it stops at the largest error for which there is evidence: the first ensemble's, that found at the
observations, or that of a past state picked at random, which is twice the variance of the kept analyses.

When the factor on the observations' error changes, the record is judged again with the new one. Error that
the observed variables do not show, and that the models share, gets no spread.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xmmda.cycling.analysis import ANALYSIS
from xmmda.cycling.observation_errors import FACTORS, set_factors
from xmmda.cycling.parameters import LAST_ANALYSIS, follows_analysis, parameter_layers
from xmmda.cycling.relaxation import FIRST_VARIANCE
from xmmda.enkf.learning.learner import Block, Learner, Sums, Times, gathered
from xmmda.enkf.learning.model_error import is_compact
from xmmda.enkf.learning.samples import Samples
from xmmda.kernels.arrays import Floats, Integers, ratio, zeroed
from xmmda.kernels.fitting.ridge import beyond_chance
from xmmda.state.errors import Errors, Quantity, running_sum

if TYPE_CHECKING:
    from xmmda.cycling.supermodel import Supermodel

_KEPT = 30

TENDENCIES = Quantity("tendencies", "latest changes from one analysis to the next", ("state", "age"), power=1)
TENDENCY_FACTOR = Quantity(
    "tendency_factor", "factor on the covariance of the tendencies, as model error", ("layer",)
)
_TOTALS = running_sum(
    "tendency_totals", "sums behind the factor on the tendencies", "layer", "shortfall", in_every_tile=True
)
_NOISES = running_sum(
    "tendency_noise", "sums of each set's stated variance in what is needed", "layer", "set"
)
_SUMS = ["weight", "squared weight", "error", "noise", "needed", "scatter"]


class _Reports(NamedTuple):
    """For each sample, but for the ``elements`` and ``weights`` of H, of which each has some ``entries``."""

    layer: Integers
    set: Integers
    noise: Floats
    error: Floats
    variance: Floats
    added: Floats
    entries: Integers
    elements: Integers
    weights: Floats


class Tendencies(Learner["Supermodel"]):
    quantities = TENDENCIES, TENDENCY_FACTOR, _TOTALS, _NOISES

    @property
    def is_wanted(self) -> bool:
        return is_compact(self.setting)

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"shortfall": _SUMS}

    def sums(self, errors: Errors, forecast: Supermodel, samples: Samples) -> Sums:
        if not follows_analysis(errors):
            return {}
        reports = _Reports(
            samples.layer,
            self.setting.sets.of_row[samples.reports],
            samples.noise,
            (samples.values - samples.apply(forecast.outline.uninflated.mean)) ** 2 - samples.noise,
            samples.apply(forecast.outline.ensemble.variance),
            samples.apply(forecast.added_variance),
            np.diff(samples.operator.indptr),
            samples.elements,
            samples.operator.data,
        )
        return {"tendency reports": [reports]}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        if not follows_analysis(errors):
            return errors
        latest = zeroed(sums[ANALYSIS].mean - errors.sums[LAST_ANALYSIS])[..., None].astype(
            self.setting.dtype
        )
        if errors[TENDENCIES] is not None:
            latest = np.concatenate([latest, errors[TENDENCIES][..., : _KEPT - 1]], axis=-1)
        reports = _Reports(*gathered(sums["tendency reports"]))
        layer, noise = reports.layer, reports.noise

        def by_layer(values: Floats) -> Floats:
            return np.bincount(layer, values, latest.shape[1]) * 1.0

        counts = by_layer(np.ones(len(layer)))
        expected = noise + ratio(by_layer(reports.variance), counts)[layer]
        weights = ratio(1.0, expected**2, 1.0)
        weights = weights / by_layer(weights)[layer]
        variances = _variances(latest, reports.elements)
        rows = np.arange(len(layer)).repeat(reports.entries)
        size = np.bincount(rows, reports.weights * variances, len(layer))
        terms = reports.error, reports.variance, noise, reports.added, size
        factors = sums[FACTORS]
        stated = [by_layer(weights * noise * (reports.set == s)) for s in range(len(factors))]
        sums[TENDENCIES] = latest
        sums[_TOTALS] = np.array([counts > 0, *(by_layer(weights * each) for each in terms)])
        sums[_NOISES] = np.array(stated).reshape(len(factors), len(counts)).T / factors**2
        return errors

    def solve(self, errors: Errors, block: Block) -> Errors:
        if TENDENCIES not in block.new:
            return errors
        needed, uncertainty = self._needed(errors, block)
        size = block.new[_TOTALS][-1]
        factor = _credible(ratio(needed, size), ratio(size**2, uncertainty))
        is_parameter = parameter_layers(errors, len(factor))
        return errors | {TENDENCIES: block.new[TENDENCIES], TENDENCY_FACTOR: factor * ~is_parameter}

    def _needed(self, errors: Errors, block: Block) -> tuple[Floats, Floats]:
        """The variance to add in each layer, as a running mean, and the square of its standard error."""
        is_observed, error, variance, noise, added, _ = block.new[_TOTALS]
        keep = block.keep(self.options.model_error_rate)
        past = block.sums.get(_TOTALS, np.zeros((len(error), len(_SUMS)))).T
        weight, squares = keep * past[0] + is_observed, keep**2 * past[1] + is_observed
        misses, noises = keep * past[2] + error, keep * past[3] + noise
        level = np.maximum(ratio(misses, weight), variance)
        removed = ratio(level, level + ratio(noises, weight))
        shortfall = removed * (error - variance)
        needed, scatter = keep * past[4] + added + shortfall, keep * past[5] + shortfall**2
        # The whole record is judged by what is now known of the observations' errors.
        before = block.new[FACTORS] ** 2
        stated = block.total(_NOISES, keep, removed[:, None] * block.new[_NOISES])
        needed = needed - stated @ (set_factors(errors, self.setting) ** 2 - before)
        block.sums[_TOTALS] = np.stack([weight, squares, misses, noises, needed, scatter], axis=-1)
        return ratio(needed, weight), ratio(scatter * squares, weight**3)


def _variances(tendencies: Floats, elements: Integers) -> Floats:
    """At some values of the state. Those of a large one may lie on disk, and are then read in passing."""
    if isinstance(tendencies, np.ndarray):
        return np.asarray(tendencies.reshape(-1, tendencies.shape[-1])[elements].var(axis=-1, dtype=float))
    return np.asarray(tendencies.var(axis=-1)).ravel()[elements]


def _credible(factors: Floats, precisions: Floats) -> Floats:
    """One factor for all layers, and each layer's departure from it, as far as they go beyond chance."""
    common = _shrunk(np.maximum(ratio(precisions @ factors, precisions.sum()), 0), precisions.sum())
    return np.maximum(common + _shrunk(factors - common, precisions), 0)


def _shrunk(estimates: Floats, precisions: Floats) -> Floats:
    return estimates * beyond_chance(estimates**2 * precisions)


def perturbations(errors: Errors, variance: Floats) -> Floats | None:
    """Patterns (place, layer, k) whose outer products sum to what is added to a forecast's ``variance``."""
    if errors[TENDENCIES] is None or errors[TENDENCY_FACTOR] is None or not errors[TENDENCY_FACTOR].any():
        return None
    past = errors[TENDENCIES]
    room = np.maximum(_ceiling(errors) - variance, 0)
    factor = np.minimum(errors[TENDENCY_FACTOR], ratio(room, past.var(axis=-1)))
    return np.asarray(
        (past - past.mean(axis=-1, keepdims=True)) * np.sqrt(factor / past.shape[-1])[..., None]
    )


def _ceiling(errors: Errors) -> Floats:
    weight, _, misses, *_ = errors.sums.get(_TOTALS, np.zeros(len(_SUMS))).T
    of_layer = np.maximum(ratio(misses, weight), errors.sums.get(FIRST_VARIANCE, 0))
    return np.asarray(np.maximum(2 * errors[TENDENCIES].cumsum(axis=-1).var(axis=-1), of_layer))
