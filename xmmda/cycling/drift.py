"""Bias in a cycle, from the mean increment (Dee and da Silva, 1998).

Increments reach every variable, in balance, and in a sound filter they average to nothing. So the drift of
the weighted mean is let in, from the whole domain down to the points, only as far as it exceeds what chance
would leave of them, and by one share for all variables. How the models differ from each other needs no
observation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.cycling.analysis import ANALYSIS
from xmmda.cycling.parameters import UNEXPLAINED, follows_analysis, parameter_layers
from xmmda.cycling.weights import corrected
from xmmda.enkf.learning.bias import BIAS, CYCLIC_BIAS, bias_at
from xmmda.enkf.learning.cycles import HARMONICS, LABELS, harmonics, usable
from xmmda.enkf.learning.learner import Block, Learner, Sums, Times
from xmmda.enkf.learning.samples import Samples
from xmmda.grids.regions import Level
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, along_places, ratio, zeroed
from xmmda.kernels.fitting.ridge import AKAIKE, beyond_chance
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors, Quantity, running_sum

if TYPE_CHECKING:
    from xmmda.cycling.supermodel import Supermodel

DRIFT = Quantity("drift", "bias of the weighted mean, and its cycles", ("state", "drift_term"), power=1)
_TOTALS = running_sum("drift_totals", "sums behind the drift", "state", "drift_term")
_WEIGHTS = running_sum("drift_weights", "sums of weights, and of their squares", "power", "drift_term")
_SCATTER = running_sum(
    "drift_scatter", "sums of squared increments in regions", "drift_level", "layer", "sum"
)
_MEMORY = running_sum(
    "drift_memory", "sums of squares and of lagged products of increments", "drift_level", "layer", "sum"
)
_LAST = running_sum("last_increment", "latest increment, less its running mean", "state")
_OFFSETS = running_sum("offset_totals", "sums of each model's difference from all", "state", "model", "sum")


class _Regions(NamedTuple):
    """A level of the pyramid; all None for the places themselves.

    ``overlaps`` are the means over the places of the products of two regions' weights.
    """

    gathering: sparse.csr_array | None = None
    spreading: sparse.csr_array | None = None
    overlaps: sparse.csr_array | None = None

    @classmethod
    def of(cls, level: Level, dtype: type[np.floating]) -> _Regions:
        if level is None:
            return cls()
        spreading, sums = level
        matrices = sums / sums.sum(axis=1)[:, None], spreading, sums @ spreading / spreading.shape[0]
        return cls(*(sparse.csr_array(each, dtype=dtype) for each in matrices))

    def means(self, values: Floats) -> Floats:
        return values if self.gathering is None else along_places(self.gathering, values)

    def at_places(self, means: Floats) -> Floats:
        return means if self.spreading is None else along_places(self.spreading, means)

    def mean_products(self, a: Floats, b: Floats) -> Floats:
        """Over the places, of two fields that are given by their regions' means."""
        b = b / len(b) if self.overlaps is None else along_places(self.overlaps, b)
        return np.asarray((a * b).sum(axis=0, dtype=float))


class Drift(Learner["Supermodel"]):
    quantities = (
        BIAS,
        *CYCLIC_BIAS.cycles,
        DRIFT,
        UNEXPLAINED,
        _TOTALS,
        _WEIGHTS,
        _SCATTER,
        _MEMORY,
        _LAST,
        _OFFSETS,
    )

    @property
    def is_wanted(self) -> bool:
        return self.options.bias is not None

    @cached_property
    def _levels(self) -> list[_Regions]:
        return [_Regions.of(level, self.setting.dtype) for level in self.setting.pyramid.levels]

    def bias(self, errors: Errors, moments: Sequence[Moment]) -> Floats | float:
        return bias_at(errors, moments)

    def sums(self, errors: Errors, forecast: Supermodel, samples: Samples) -> Sums:
        if not follows_analysis(errors):
            return {}
        fields: Sums = {"forecast": forecast.outline.uninflated.mean}
        if len(self.setting.names) > 1:
            fields[_OFFSETS] = np.stack([forecast.trust > 0, forecast.contrasts], axis=-1)
            fields |= {"weights": forecast.start_weights, "trust": forecast.trust}
        return {key: samples.of_core(field) for key, field in fields.items()}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        if follows_analysis(errors):
            sums[DRIFT] = zeroed(sums.pop("forecast") - sums[ANALYSIS].mean).astype(self.setting.dtype)
            sums["cycles"] = harmonics(times.moments)
        return errors

    def solve(self, errors: Errors, block: Block) -> Errors:
        if DRIFT not in block.new:
            return errors
        keep = block.keep(self.options.bias_rate)
        is_parameter = parameter_layers(errors, self.setting.space.shape[1])
        drift, certainty = self._drift(errors, block, keep, ~is_parameter)
        # Parameters say how the models are wrong, and a bias would hide from them what they must explain.
        if is_parameter.any():
            drift, errors = 0 * drift, errors | {UNEXPLAINED: certainty}
        offsets = np.zeros(1, drift.dtype)
        if _OFFSETS in block.new:
            offsets = block.mean(_OFFSETS, keep)
            weights = corrected(errors, block.new["weights"], block.new["trust"])
            offsets -= (weights * offsets).sum(axis=-1, keepdims=True)
        learned: dict[Quantity, Floats | None] = {DRIFT: drift, BIAS: drift[..., :1] + offsets}
        for k, quantity in enumerate(CYCLIC_BIAS.cycles):
            terms = drift[:, :, None, 1 + k * len(HARMONICS) :][..., : len(HARMONICS)]
            learned[quantity] = np.repeat(terms, offsets.shape[-1], axis=2) if terms.any() else None
        return errors | learned

    def _drift(self, errors: Errors, block: Block, keep: float, counts: Booleans) -> tuple[Floats, float]:
        """The terms, and the largest share of the constant that was let in. ``counts`` is by layer.

        Each term is the running mean of what it was, plus its part in what the analysis then took away.
        """
        miss, levels = block.new[DRIFT], self._levels
        features = np.append(1, block.new["cycles"] * usable(errors))
        features = features if self.options.bias == "varying" and block.is_dated else features[:1]
        shape = *miss.shape, len(features)
        applied = _applied(errors, shape)
        if _TOTALS not in block.sums and errors[BIAS] is not None:
            # A bias that came without its sums counts for as many times as were learned from.
            weights = np.full((2, len(features)), block.verified.max())
            block.sums.update({_TOTALS: weights[0] * applied, _WEIGHTS: weights})
        weight, squares = block.total(_WEIGHTS, np.array([[keep], [keep**2]]), np.stack([features**2] * 2))
        means = (level.means(miss) for level in levels)
        energies = [level.mean_products(own, own) for level, own in zip(levels, means, strict=True)]
        scatter = block.total(_SCATTER, keep, np.stack([np.ones_like(energies), energies], axis=-1))

        # A cycle that cannot be fitted yet has no weight, and on a large state would take much memory.
        terms = np.flatnonzero(weight > np.finfo(float).eps * weight.max())
        earlier, totals = block.sums.get(_TOTALS), np.zeros(shape, miss.dtype)
        features, weight, squares = (each[terms].astype(miss.dtype) for each in (features, weight, squares))
        applied = applied[..., terms]
        left = features * (features * applied + miss[..., None])
        if earlier is not None and earlier.shape == shape:
            left += keep * earlier[..., terms]
        totals[..., terms] = left
        block.sums[_TOTALS] = totals
        left /= weight
        scatter = scatter[..., 1] / scatter[..., 0]
        scatter = scatter * self._repetition(block, keep, miss + (applied - left) @ features)

        drift, certainty = np.zeros(shape, miss.dtype), 0.0
        for level, energy in zip(levels, scatter, strict=True):
            part = level.means(left)
            chance = energy[:, None] * squares / weight**2
            sizes = ratio(level.mean_products(part, part), chance)[counts & (energy > 0)]
            # Schwarz's price too, since one region's mean passes any fixed test sooner or later.
            price = AKAIKE + np.log(errors.count) / len(part)
            share = beyond_chance(sizes.sum(axis=0) / max(len(sizes), 1), price)
            if share.any():
                part = level.at_places(part * share.astype(miss.dtype))
                drift[..., terms] += part
                left -= part
            certainty = max(certainty, float(share[0]))
        return drift, certainty

    def _repetition(self, block: Block, keep: float, anomaly: Floats) -> Floats:
        """How many increments (level, layer) are worth an independent one: ``(1 + ρ) / (1 - ρ)``."""
        both = np.stack([anomaly, block.sums.get(_LAST, 0 * anomaly)], axis=-1)
        means = (level.means(both) for level in self._levels)
        pairs = zip(self._levels, means, strict=True)
        new = len(both) * np.array([level.mean_products(each[..., :1], each) for level, each in pairs])
        block.sums[_LAST] = anomaly
        square, product = np.moveaxis(block.total(_MEMORY, keep, new), -1, 0)
        return np.maximum(ratio(square + product, square - product, 1.0), 1)


def _applied(errors: Errors, shape: tuple[int, ...]) -> Floats:
    """The terms that the forecast had. A bias from stored forecasts is where they start."""
    if errors[DRIFT] is not None and errors[DRIFT].shape == shape:
        return np.asarray(errors[DRIFT])
    terms = np.zeros((*shape[:2], 1 + len(LABELS)))
    if errors[BIAS] is not None:
        terms[..., 0] = errors[BIAS].mean(axis=2)
    for k, quantity in enumerate(CYCLIC_BIAS.cycles):
        if errors[quantity] is not None:
            terms[..., 1 + k * len(HARMONICS) :][..., : len(HARMONICS)] = errors[quantity].mean(axis=2)
    return terms[..., : shape[2]]
