"""A recursive regression at every place, with coefficients pooled over regions.

Its state is the running normal equations, so it is a Kalman filter on the coefficients in information form.
Slopes come from the samples' departures from each place's own means (the within estimator), so no offset can
reach them. The constant then takes what they leave.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.kernels.fitting.penalties import PENALTIES
from xmmda.kernels.fitting.ridge import advanced, centred_equations, posterior
from xmmda.learning.errors import Quantity, running_sum
from xmmda.learning.pooling import Record, summed
from xmmda.learning.pyramid import Level, Nodes, Pyramid, Shrinkage, descend, prior_odds
from xmmda.learning.samples import Samples

# Above these sizes the regions are built on a coarser grid of nodes. Slopes take far more memory.
_MOST_NODES, _MOST_CONSTANTS = 20_000, 200_000
_MOST_SLOPES, _FEWEST_NODES = 8_000, 200
AXES = {"period": ["earlier", "latest"], "sum": ["weight", "total"], "trial": ["s", "g", "ss", "sg", "gg"]}
_POWERS, _LAST = np.array([1, 1, 2, 2, 2])[:, None, None, None], slice(-1, None)


class Fit(NamedTuple):
    """Coefficients (place, layer, target), with the features after them."""

    constant: Floats
    slopes: Floats | None = None


class Design(NamedTuple):
    """One time's samples, weighted already: ``targets`` (sample, target), and ``features`` (sample, feature).

    The first feature multiplies the constant. One row of features stands for all samples.
    """

    targets: Floats
    features: Floats = np.ones((1, 1))


class Regression:
    """``target`` is the dimension of what is regressed side by side, and ``feature`` that of the features.

    Each penalty is chosen by how its candidates predicted new times. Errors persist, which would flatter
    them, so they are tried without the latest time; hence each sum has an earlier and a latest part.
    """

    def __init__(self, name: str, target: str = "target", feature: str | None = None) -> None:
        trials = "trial", "level", "layer", "penalty"
        self.totals = running_sum(
            f"{name}_totals", f"sums behind the constant of {name}", "state", target, "period", "sum"
        )
        self.trials = running_sum(
            f"{name}_trials", f"how each penalty on the constant of {name} did", *trials
        )
        self.equations = running_sum(
            f"{name}_equations",
            f"normal equations of {name}",
            "node",
            "layer",
            target,
            "period",
            f"{feature}_row",
            f"{feature}_column",
        )
        self.slope_trials = running_sum(
            f"{name}_slope_trials",
            f"how each penalty on the slopes of {name} did",
            "trial",
            "slope_level",
            *trials[2:],
        )
        self.quantities = self.totals, self.trials, *([self.equations, self.slope_trials] if feature else [])

    def update(
        self,
        samples: Samples,
        design: Design,
        keep: float,
        constant: Shrinkage,
        slopes: Shrinkage | None = None,
        *,
        usable: Booleans | None = None,
        centred: bool = True,
        about: Floats | float = 0.0,
        known: Callable[[], Fit | None] = lambda: None,
    ) -> Fit:
        """Add a time, carrying over the share ``keep`` of the earlier ones, and solve.

        Only ``usable`` slopes are fitted, though all are recorded. Where no constant will take up the
        features' means, they must not be ``centred``. The constant is counted from ``about``.
        Coefficients that are ``known`` without their sums count for as many times as were learned from.
        """
        sums, seed = samples.attempt.sums, None
        if self.totals not in sums and samples.worth.any() and (start := known()) is not None:
            sums[self.totals], seed = _seeded(samples, start, about)
        new = samples.equations(design.features[:, :1], design.targets)[..., 0, :]
        stages, fitted = _advanced(sums, self.totals, new, keep), None
        explained: Sequence[Floats | float] = 0.0, 0.0, 0.0
        if slopes is not None:
            kept = np.arange(1, design.features.shape[1])
            fit = _SlopeFit(keep, slopes, kept if usable is None else kept[usable], centred)
            fitted, explained = self._slopes(samples, design, fit, seed)
        for stage, part in zip(stages, explained, strict=True):
            stage[..., 1] -= stage[..., 0] * (about + part)
        return Fit(self._constant(samples, [each[..., None, :] for each in stages], constant)[..., 0], fitted)

    def weight(self, samples: Samples) -> Floats:
        """How much each sample's place has seen of the first target."""
        if (totals := samples.attempt.sums.get(self.totals)) is None:
            return np.zeros(len(samples.values))
        return samples.at_place((self.totals, "weight"), totals[:, :, 0, :, 0].sum(axis=-1, dtype=float))

    def _slopes(
        self, samples: Samples, design: Design, fit: _SlopeFit, seed: Any
    ) -> tuple[Floats, Sequence[Floats | float]]:
        """The slopes, and what they explain of the mean target in each of the three stages."""
        nodes = slope_nodes(samples.pyramid, samples.own_layers)
        solved = samples.attempt.pool(
            self.equations,
            self._solve_slopes,
            lambda: (samples.equations_by_node(nodes, design.features, design.targets), seed),
            *(samples.own_layers, fit, _Trials.of(samples, self.slope_trials)),
        )
        slopes = np.zeros((*samples.shape, design.targets.shape[1], design.features.shape[1] - 1))
        if solved is None:
            return slopes, (0.0, 0.0, 0.0)
        before, after = (samples.spread(nodes, each) for each in solved[:2])
        node = samples.extent.core if nodes.of_place is None else nodes.of_place[samples.extent.core]
        slopes[..., fit.kept - 1] = after
        pairs = zip((before, before, after), solved[2:], strict=True)
        return slopes, [np.einsum("pltk,pltk->plt", slope, means[node]) for slope, means in pairs]

    def _solve_slopes(
        self, record: Record, parts: Sequence[Any], layers: int, fit: _SlopeFit, trials: _Trials
    ) -> list[Floats] | None:
        """At the nodes: the kept slopes before and after, and their features' means in the three stages."""
        nodes, kept = slope_nodes(record.pyramid, layers), fit.kept
        if parts[0][1] is not None:
            record.sums[self.equations] = _seed_equations(nodes.averaged([seed for _, seed in parts]))
        new = nodes.averaged([equations for equations, _ in parts])
        older, new, total = stages = _advanced(record.sums, self.equations, new, fit.keep)
        if not len(kept):
            return None
        if fit.centred:
            left = [centred_equations(a, b, kept) for a, b in [(older, older), (new, older), (total, total)]]
        else:
            left = [np.ascontiguousarray(each[..., kept[:, None], np.append(kept, -1)]) for each in stages]
        means = [ratio(each[..., 0, kept], each[..., 0, :1]) for each in stages]
        return [*trials.solved(record, left, nodes.pyramid.levels, fit.expected)[:2], *means]

    def _constant(self, samples: Samples, stages: list[Floats], expected: Shrinkage) -> Floats:
        (older, new, total), core, pool = stages, samples.extent.core, samples.attempt.pool
        if expected.local == 0 or (expected.domain == 0 and len(samples.pyramid.geometry) == 1):
            return ratio(total[..., 1], total[..., 0], np.nan if expected.local == 0 else 0.0)
        nodes, trials = constant_nodes(samples.pyramid, samples.own_layers), _Trials.of(samples, self.trials)

        def part() -> tuple[Any, ...]:
            overall = (older.sum(axis=0), total.sum(axis=0)) if expected.domain == 0 else None
            return overall, *(nodes.part(core, each, (total[..., 0, 0] > 0) * 1.0) for each in stages)

        *starts, choice = pool(self.totals, _solve_constant, part, samples.own_layers, expected, trials)
        if nodes.of_place is None:
            return starts[1][core]
        # The places themselves are one more level.
        choice = pool(
            self.trials,
            _choose_at_places,
            lambda: descend(older, [None], choice, samples.spread(nodes, starts[0]), new)[1][0],
            *(expected, trials),
        )
        return descend(total, [None], choice, samples.spread(nodes, starts[1]))[0]


class _SlopeFit(NamedTuple):
    keep: float
    expected: Shrinkage
    kept: Integers
    centred: bool


class _Trials(NamedTuple):
    """The record (trial, level, layer, penalty) of how each penalty did, after ``times`` earlier ones."""

    quantity: Quantity
    times: int
    keep: float

    @classmethod
    def of(cls, samples: Samples, quantity: Quantity) -> _Trials:
        return cls(quantity, samples.count, samples.keep(None))

    def solved(
        self,
        record: Record,
        stages: Sequence[Floats],
        levels: Sequence[Level],
        expected: Shrinkage,
        starts: Sequence[Any] = (0.0, 0.0),
        finer: int = 0,
    ) -> tuple[Floats, Floats]:
        """The coefficients without the new time and the one before it, and with them.

        The record has room for ``finer`` levels below these.
        """
        (older, new, total), own, prior = stages, slice(len(levels)), prior_odds(expected, len(levels))
        shape = len(AXES["trial"]), len(levels) + finer, new.shape[1], len(PENALTIES)
        record.sums[self.quantity] = record.recall(self.quantity, shape)
        before, trials = descend(older, levels, self.choice(record, own, prior), starts[0], new)
        self.add(record, own, np.array(trials))
        return before, descend(total, levels, self.choice(record, own, prior), starts[1])[0]

    def choice(self, record: Record, levels: slice, prior: Floats) -> Floats:
        return posterior(prior, record.sums[self.quantity][:, levels], self.times)

    def add(self, record: Record, levels: slice, trials: Floats) -> None:
        sums, s, g = record.sums[self.quantity].copy(), trials[:, 0], trials[:, 1]
        sums[:, levels] = self.keep**_POWERS * sums[:, levels] + np.array([s, g, s * s, s * g, g * g])
        record.sums[self.quantity] = sums


def _solve_constant(
    record: Record, parts: Sequence[Any], layers: int, expected: Shrinkage, trials: _Trials
) -> tuple[Floats, Floats, Any]:
    """At the nodes, before and after; and the choice so far for the places, if those are not the nodes."""
    nodes, (overall, *by_stage) = constant_nodes(record.pyramid, layers), zip(*parts, strict=True)
    starts = (
        (0.0, 0.0) if expected.domain else [ratio(each[..., 1], each[..., 0]) for each in summed(overall)]
    )
    stages, is_coarse = [nodes.averaged(each) for each in by_stage], nodes.of_place is not None
    solved = trials.solved(record, stages, nodes.pyramid.levels, expected, starts, finer=is_coarse)
    return *solved, trials.choice(record, _LAST, _local_odds(expected)) if is_coarse else None


def _choose_at_places(
    record: Record, parts: Sequence[Floats], expected: Shrinkage, trials: _Trials
) -> Floats:
    trials.add(record, _LAST, summed(parts)[None])
    return trials.choice(record, _LAST, _local_odds(expected))


def _local_odds(expected: Shrinkage) -> Floats:
    return prior_odds(Shrinkage(expected.local, expected.local), 1)


def feature_axes(feature: str, labels: Sequence[str]) -> dict[str, list[str]]:
    """The labels of normal equations with these slopes."""
    return {f"{feature}_row": ["constant", *labels], f"{feature}_column": ["constant", *labels, "target"]}


def slope_nodes(pyramid: Pyramid, layers: int) -> Nodes:
    return pyramid.nodes(max(_MOST_SLOPES // layers, _FEWEST_NODES))


def constant_nodes(pyramid: Pyramid, layers: int) -> Nodes:
    return pyramid.nodes(max(min(_MOST_NODES, _MOST_CONSTANTS // layers), _FEWEST_NODES))


def _seeded(samples: Samples, known: Fit, about: Floats | float) -> tuple[Floats, Any]:
    """The totals behind known coefficients, and the nodes' part of their weight and weighted values."""
    worth = np.broadcast_to(samples.worth[:, None], known.constant.shape) * np.isfinite(known.constant)
    level = np.nan_to_num(known.constant + about)
    totals = _as_earlier(np.stack([worth, worth * level], axis=-1))
    if known.slopes is None:
        return totals, None
    weighted = np.concatenate([totals[:, :, :, 0], known.slopes * worth[..., None]], axis=-1)
    nodes = slope_nodes(samples.pyramid, samples.own_layers)
    return totals, nodes.part(samples.extent.core, weighted, np.ones(worth.shape))


def _seed_equations(weighted: Floats) -> Floats:
    gram = weighted[..., :1, None] * np.eye(weighted.shape[-1] - 1)
    return _as_earlier(np.concatenate([gram, weighted[..., 1:, None]], axis=-1))


def _as_earlier(sums: Floats) -> Floats:
    return np.stack([sums, 0 * sums], axis=3)


def _advanced(sums: dict[Quantity, Floats], quantity: Quantity, new: Floats, keep: float) -> list[Floats]:
    """Store a time's sums. Gives those before the latest time, the new ones, and those of all times."""
    sums[quantity], older, total = advanced(sums.get(quantity), new, keep)
    return [older, new, total]
