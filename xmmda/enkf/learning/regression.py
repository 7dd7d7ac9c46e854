"""A recursive regression at every place, with coefficients pooled over regions.

Its state is the running normal equations, so it is a Kalman filter on the coefficients in information form.
Slopes come from the samples' departures from each place's own means (the within estimator), so no offset can
reach them. The constant then takes what they leave.

Penalties are judged by how well they predict each new block. Errors persist, so a small state tries them
without the block just before.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from xmmda.enkf.learning.learner import Block, Sums
from xmmda.enkf.learning.samples import Rows, Samples
from xmmda.grids.regions import Nodes
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.kernels.fitting.descent import PENALTIES, Levels, at_places, descend
from xmmda.kernels.fitting.ridge import TIMES_PER_TRIAL, centred_equations, posterior
from xmmda.state.errors import Quantity, running_sum

AXES = {"sum": ["weight", "total"], "trial": ["s", "g", "ss", "sg", "gg"]}
_POWERS = np.array([1, 1, 2, 2, 2])[:, None, None, None]
# An expected penalty may well be wrong by a factor of eight.
_DOUBT = np.log(8)


class Shrinkage(NamedTuple):
    """The penalties expected before there is evidence, for the whole domain and for the finer levels.

    A constant's may be 0, for a diffuse prior, or infinite, for none at all.
    """

    domain: float
    local: float


class Fit(NamedTuple):
    """Coefficients (place, layer, target), with the features after them."""

    constant: Floats
    slopes: Floats | None = None


class Stages(NamedTuple):
    """The sums before a block, its own, and all together."""

    older: Floats
    new: Floats
    total: Floats


class Regression:
    """``target`` is the dimension of what is regressed side by side, and ``feature`` that of the features.

    The slopes' equations lie on ``nodes`` of some kind. Each penalty is chosen by how its candidates
    predicted new blocks. Errors persist, which flatters them where there are too few places to average over.
    So a small state tries them without the block before, whose sums it keeps for that.
    """

    def __init__(
        self, name: str, target: str = "target", feature: str | None = None, nodes: str = "region"
    ) -> None:
        square = f"{feature}_row", f"{feature}_column"
        self.totals = running_sum(
            f"{name}_totals", f"sums behind the constant of {name}", "state", target, "sum"
        )
        self.equations = running_sum(
            f"{name}_equations", f"normal equations of {name}", nodes, "layer", target, *square
        )
        self._trials, self._slope_trials = (
            running_sum(f"{name}_{kind}trials", f"how each penalty on the {what} of {name} did", *dims)
            for kind, what, dims in [
                ("", "constant", ("trial", "level", "layer", "penalty")),
                ("slope_", "slopes", ("trial", f"{nodes}_level", "layer", "penalty")),
            ]
        )
        self._nodes = nodes
        sums = [self.totals, self.equations] if feature else [self.totals]
        self.quantities: tuple[Quantity, ...] = *sums, *map(_latest, sums), self._trials, self._slope_trials

    def sums(self, samples: Samples, targets: Floats, features: Floats | None = None) -> Sums:
        """Of samples that are weighted already: see ``Samples.equations``.

        The first feature multiplies the constant.
        """
        features = np.ones((1, len(samples))) if features is None else features
        part = samples.equations(features[:1] if features.ndim == 2 else np.ones((1, len(samples))), targets)
        totals = samples.part((part.values if isinstance(part, Rows) else part)[..., 0, :])
        if len(features) == 1:
            return {self.totals: totals}
        nodes = samples.setting.nodes(self._nodes)
        return {self.totals: totals, self.equations: samples.equations(features, targets, nodes)}

    def shifted(self, block: Block, shift: Floats) -> Block:
        """As if each layer's targets had been so much higher."""
        totals, equations = (block.new[quantity].copy() for quantity in (self.totals, self.equations))
        totals[..., 1] += totals[..., 0] * shift[:, None]
        equations[..., -1] += equations[..., 0] * shift[:, None, None]
        return replace(block, new={**block.new, self.totals: totals, self.equations: equations})

    def has_samples(self, block: Block) -> bool:
        return bool(block.new[self.totals][..., 0].any())

    def solve(
        self,
        block: Block,
        keep: float,
        constant: Shrinkage,
        slopes: Shrinkage | None = None,
        *,
        usable: Booleans | None = None,
        centred: bool = True,
        about: Floats | float = 0.0,
        prior_slopes: Floats | None = None,
        known: Callable[[], Fit | None] = lambda: None,
    ) -> Fit:
        """Add a block, carrying over the share ``keep`` of the earlier ones, and solve.

        Only ``usable`` slopes are fitted, though all are recorded. Where no constant will take up the
        features' means, they must not be ``centred``. The constant is counted from ``about``, and the slopes
        are shrunk to zero or to ``prior_slopes`` (2, layer, feature): without the block, and with it.
        Coefficients that are ``known`` without their sums count for as many times as were learned from.
        """
        if self.totals not in block.sums and block.verified.any() and (start := known()) is not None:
            self._seed(block, start, about)
        stages, fitted = _advanced(block, self.totals, keep), None
        explained: Sequence[Floats | float] = 0.0, 0.0, 0.0
        if slopes is not None and usable is not None and self.equations in block.new:
            equations = _advanced(block, self.equations, keep)
            fitted = np.zeros((*stages.new.shape[:3], len(usable)), stages.new.dtype)
            if usable.any():
                kept = 1 + np.flatnonzero(usable)
                starts = (0.0, 0.0) if prior_slopes is None else list(prior_slopes[:, :, None, usable])
                fitted[..., usable], explained = self._slopes(block, equations, kept, slopes, centred, starts)
        stages = Stages(*(_less(stage, about + part) for stage, part in zip(stages, explained, strict=True)))
        return Fit(self._constant(block, stages, constant)[..., 0], fitted)

    def _slopes(
        self,
        block: Block,
        stages: Stages,
        kept: Integers,
        expected: Shrinkage,
        centred: bool,
        starts: Sequence[Floats | float],
    ) -> tuple[Floats, Sequence[Floats]]:
        """The ``kept`` slopes, and what they explain of the mean target in each of the stages."""
        nodes, (older, new, total) = block.setting.nodes(self._nodes), stages
        if centred:
            left = [centred_equations(a, b, kept) for a, b in [(older, older), (new, older), (total, total)]]
        else:
            left = [each[..., kept[:, None], np.append(kept, -1)] for each in stages]
        levels = nodes.pyramid.packed_levels
        trials = _Trials(block, self._slope_trials, _prior_odds(expected, len(levels.sizes)))
        before, after = trials.solved(Stages(*left), levels, slice(None), starts)
        explained = [
            ratio(np.einsum("nltk,nltk->nlt", slopes, each[..., 0, kept]), each[..., 0, 0])
            for slopes, each in zip((before, before, after), stages, strict=True)
        ]
        return nodes.spread(after), [nodes.spread(each) for each in explained]

    def _constant(self, block: Block, stages: Stages, expected: Shrinkage) -> Floats:
        older, _, total = stages
        if expected.domain == np.inf:
            return np.zeros_like(total[..., 0])
        if expected.local == 0 or (expected.domain == 0 and len(total) == 1):
            return ratio(total[..., 1], total[..., 0], np.nan if expected.local == 0 else 0.0)
        starts: Sequence[Floats | float] = 0.0, 0.0
        if expected.domain == 0:
            overall = (np.einsum("p...->...", each, dtype=float) for each in (older, total))
            starts = [ratio(each[..., 1], each[..., 0]) for each in overall]
        nodes = block.setting.nodes("constant_node")
        levels, is_coarse = nodes.pyramid.packed_levels, nodes.of_place is not None
        trials = _Trials(block, self._trials, _prior_odds(expected, len(levels.sizes) + is_coarse))
        if not is_coarse:
            return trials.solved(stages, levels, slice(None), starts)[1]
        observed = np.maximum(nodes.summed((total[..., :1] > 0) * 1.0), 1)
        on_nodes = Stages(*(nodes.summed(each) / observed for each in stages))
        starts = [nodes.spread(each) for each in trials.solved(on_nodes, levels, slice(-1), starts)]
        # The places themselves are one more level.
        return trials.solved(stages, None, slice(-1, None), starts)[1]

    def _seed(self, block: Block, known: Fit, about: Floats | float) -> None:
        weight = block.verified[:, None] * np.isfinite(known.constant)
        totals = np.stack([weight, weight * np.nan_to_num(known.constant + about)], axis=-1)
        block.sums[self.totals] = totals
        if known.slopes is not None:
            nodes = block.setting.nodes(self._nodes)
            weighted = _mean(nodes, np.concatenate([totals, known.slopes * weight[..., None]], axis=-1))
            gram = weighted[..., :1, None] * np.eye(weighted.shape[-1] - 1)
            block.sums[self.equations] = np.concatenate([gram, weighted[..., 1:, None]], axis=-1)


class _Trials(NamedTuple):
    """The record (trial, level, layer, penalty) of how each penalty did, and their ``prior`` odds."""

    block: Block
    quantity: Quantity
    prior: Floats

    def solved(
        self,
        stages: Stages,
        levels: Levels | None,
        own: slice,
        starts: Sequence[Floats | float] = (0.0, 0.0),
    ) -> tuple[Floats, Floats]:
        """The coefficients without the new block, and with it.

        ``own`` are the levels' rows in the record. Without ``levels``, each place is solved on its own.
        """
        block, prior = self.block, self.prior[own]
        shape = len(_POWERS), len(self.prior), stages.new.shape[1], len(PENALTIES)
        record = block.sums.get(self.quantity, np.zeros(0))
        block.sums[self.quantity] = record = record.copy() if record.shape == shape else np.zeros(shape)

        def solve(sums: Floats, start: Floats | float, new: Floats | None) -> tuple[Floats, Floats]:
            choice = posterior(prior, record[:, own], block.before)
            return (
                descend(sums, levels, choice, start, new) if levels else at_places(sums, choice, start, new)
            )

        before, trials = solve(stages.older, starts[0], stages.new)
        s, g = trials.swapaxes(0, 1)
        # The scatter of a block's sums already shows how little its times are worth.
        scatter = np.array([s * s, s * g, g * g]) / min(len(block.times), TIMES_PER_TRIAL)
        record[:, own] = block.keep() ** _POWERS * record[:, own] + [s, g, *scatter]
        return before, solve(stages.total, starts[1], None)[0]


def feature_axes(feature: str, labels: Sequence[str]) -> dict[str, list[str]]:
    """The labels of normal equations with these slopes."""
    return {f"{feature}_row": ["constant", *labels], f"{feature}_column": ["constant", *labels, "target"]}


@cache
def _prior_odds(expected: Shrinkage, levels: int) -> Floats:
    """(level, penalty): log-normal about the expected penalties."""
    ladder = np.log(np.minimum(PENALTIES, 4 * PENALTIES[-2]))
    odds = [
        np.isinf(PENALTIES)
        if centre in (0, np.inf)
        else np.exp(-0.5 * ((ladder - np.log(centre)) / _DOUBT) ** 2)
        for centre in (expected.domain, *[expected.local] * (levels - 1))
    ]
    return np.array(odds, float)


def _mean(nodes: Nodes, values: Floats) -> Floats:
    return nodes.summed(values) / nodes.summed(np.ones((len(values), 1, 1, 1)))


def _less(totals: Floats, level: Floats | float) -> Floats:
    """A constant's equations, for what lies above a ``level``."""
    if np.any(level):
        totals = totals.copy()
        totals[..., 1] -= totals[..., 0] * level
    return totals[..., None, :]


def _advanced(block: Block, quantity: Quantity, keep: float) -> Stages:
    new = block.new[quantity]
    older = block.sums[quantity] if quantity in block.sums else np.zeros_like(new)
    older, new = (each.astype(np.result_type(older, new), copy=False) for each in (older, new))
    block.sums[quantity] = keep * older + new
    if block.setting.is_small:
        older = older - block.sums.get(_latest(quantity), 0.0)
        block.sums[_latest(quantity)] = new
    return Stages(older, new, block.sums[quantity])


@cache
def _latest(quantity: Quantity) -> Quantity:
    return running_sum(
        f"latest_{quantity.name}", f"{quantity.description}, in the last block", *quantity.dims
    )
