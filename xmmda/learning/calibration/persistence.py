"""Errors that persist from one forecast to the next.

Each place keeps running means of its standardised misses with several memories, and of its region's. A miss
is regressed on what those means were some time before, for every such gap at once. So a forecast gets what
the record shows for its own gap, whatever the delay, and nothing is assumed of how persistence fades.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.learning.calibration.residuals import misses_on_grid
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pooling import Record, gathered, summed
from xmmda.learning.pyramid import Nodes, along_places
from xmmda.learning.regression import constant_nodes
from xmmda.learning.samples import worth_of

# In times: from the last miss alone to all of the history.
_MEMORIES = np.array([0.25, 1, 4, 16, 64])
_KEPT = np.exp(-1 / _MEMORIES)
_GAINS = np.sqrt(1 - _KEPT**2)
_HISTORY = 64
# Gaps, in units of the first one: three to an octave.
_PER_OCTAVE, _SHORTEST, _GAPS = 3, 1 / 16, 40
# The regression is one for each layer, so this many of its places are enough to learn from.
_PROBES = 256
_PENALTIES = np.array([1, 4, 16, 64, 256, 1e9])[:, None, None]

RECENT_MISSES = Quantity("recent_misses", "running means of standardised misses", ("state", "memory"))
COVERAGE = Quantity("recent_coverage", "how often each place was observed of late", ("state",))
PERSISTENCE = Quantity(
    "persistence",
    "mean products of a miss and the running means before it",
    ("gap", "layer", "memory_row", "memory_column"),
)
PERSISTENCE_COUNT = Quantity(
    "persistence_count", "independent samples behind the persistence", ("gap", "layer")
)
FIRST_GAP = Quantity("persistence_unit", "the unit of the gaps, in seconds or the model's time")
_PAST = running_sum(
    "past_misses", "the running means after earlier times", "history", "layer", "probe", "memory"
)
_PAST_PLACES = running_sum(
    "past_places", "the places of past_misses, counted from 1", "history", "layer", "probe"
)
_PAST_AGES = running_sum("past_ages", "how long before last_time each of past_misses was", "history")


class Persistence(Learner):
    quantities = (
        RECENT_MISSES,
        COVERAGE,
        PERSISTENCE,
        PERSISTENCE_COUNT,
        FIRST_GAP,
        _PAST,
        _PAST_PLACES,
        _PAST_AGES,
    )

    @property
    def is_wanted(self) -> bool:
        return self.options.bias == "varying"

    @property
    def axes(self) -> dict[str, list[str]]:
        means = [
            f"{where} {memory:g}" for where in ("point", "region")[: self._extents] for memory in _MEMORIES
        ]
        return {"memory": means, "memory_row": [*means, "miss"], "memory_column": [*means, "miss"]}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        if case.is_late:
            return errors
        samples, gap = case.samples, case.forecast.moment.time - errors.last_time
        misses, first = case.once(misses_on_grid), samples.extent.core.start
        observed = np.isfinite(misses)
        unit, nodes = errors[FIRST_GAP] or gap, constant_nodes(samples.pyramid, samples.own_layers)

        def part() -> tuple[Any, ...]:
            place, layer = observed.nonzero()
            return place + first, layer, misses[observed]

        found = case.pool(PERSISTENCE, _compared, part, misses.shape[1], samples.own_layers, gap, unit)
        if errors[RECENT_MISSES] is None and not found.probes.any():
            return errors
        fields = [np.where(observed, misses, 0)]
        if found.regional is not None:
            fields.append(samples.spread(nodes, found.regional))
        means = np.concatenate([_GAINS * each[..., None] for each in fields], axis=-1)
        coverage: Floats = observed * 1.0
        if errors[RECENT_MISSES] is not None:
            means += errors[RECENT_MISSES] * np.concatenate([_KEPT] * len(fields))
            coverage += _KEPT[1] * (errors[COVERAGE] - coverage)
        position = found.probes - 1 - first
        is_here = (position >= 0) & (position < len(means))
        newest = means[position * is_here, np.arange(len(position))[:, None]] * is_here[..., None]
        case.pool(_PAST, _remember, newest, found.probes, gap)
        keep = samples.keep(None)
        totals = {
            q: each if errors[q] is None else each + keep * errors[q] for q, each in found.products.items()
        }
        return errors | {
            RECENT_MISSES: means,
            COVERAGE: coverage,
            FIRST_GAP: unit if totals else None,
            **totals,
        }

    @property
    def _extents(self) -> int:
        return 1 + (self.setting.space.shape[0] > 1)


class _Comparison(NamedTuple):
    """One time's ``regional`` misses at the nodes, its ``products`` with the past, and its ``probes``."""

    regional: Floats | None
    products: dict[Quantity, Floats]
    probes: Integers


def _compared(
    record: Record, parts: Sequence[tuple[Any, ...]], layers: int, own_layers: int, gap: float, unit: float
) -> _Comparison:
    (place, layer, values), size = gathered(parts), len(record.pyramid.geometry)
    misses, probes = np.full((size, layers), np.nan), np.zeros((layers, min(_PROBES, size)), int)
    misses[place, layer] = values
    for i, row in enumerate(probes):
        own = place[layer == i]
        own = own[:: (len(own) - 1) // _PROBES + 1 or 1]
        row[: len(own)] = own + 1
    regional = _regional(constant_nodes(record.pyramid, own_layers), misses) if size > 1 else None
    return _Comparison(
        regional, _products(record.sums, misses, gap, unit) if _PAST in record.sums else {}, probes
    )


def _regional(nodes: Nodes, misses: Floats) -> Floats:
    """The mean over the smallest regions, which on a large grid are the nodes' boxes."""
    observed = np.isfinite(misses)
    known = np.where(observed, misses, 0)
    if nodes.of_place is not None:
        return nodes.averaged([nodes.part(slice(None), known, observed * 1.0)])
    level = nodes.pyramid.levels[-2]
    assert level is not None
    return along_places(
        level[0], ratio(along_places(level[1], known), along_places(level[1], observed * 1.0))
    )


def _products(
    sums: dict[Quantity, Floats], misses: Floats, gap: float, unit: float
) -> dict[Quantity, Floats]:
    past, places = sums[_PAST], sums[_PAST_PLACES].astype(int)
    now = misses[places - 1, np.arange(misses.shape[1])[:, None]]
    is_known = (places > 0) & np.isfinite(now)
    rows = np.concatenate([past, now[..., None]], axis=-1)
    rows[~is_known] = 0
    worth = worth_of(is_known.sum(axis=-1))
    products = rows.swapaxes(-1, -2) @ rows / np.maximum(worth, 1)[..., None, None]
    shares = _interpolation((sums[_PAST_AGES] + gap) / unit)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return {PERSISTENCE: along_places(shares, products), PERSISTENCE_COUNT: shares @ worth}


def _remember(record: Record, parts: Sequence[Floats], probes: Integers, gap: float) -> None:
    sums, older = record.sums, gap if np.isfinite(gap) else 0.0
    for quantity, new in (_PAST, summed(parts)), (_PAST_PLACES, probes), (_PAST_AGES, np.zeros(())):
        earlier = record.recall(quantity, (_HISTORY, *new.shape))[:-1]
        sums[quantity] = np.concatenate([new[None], earlier + older if quantity == _PAST_AGES else earlier])
    # Rows that are not filled yet must not count as gaps.
    sums[_PAST_AGES][~sums[_PAST_PLACES].any(axis=(1, 2))] = -np.finfo(np.float32).max


def relocated(sums: dict[Quantity, Floats], source: Integers) -> dict[Quantity, Floats]:
    """The sums for other places, each of which was the place ``source``, or is new if that is -1."""
    if _PAST not in sums:
        return sums
    old = sums[_PAST_PLACES].astype(int)
    numbers = np.zeros(max(old.max(), source.max() + 1) + 1)
    numbers[source[source >= 0] + 1] = np.flatnonzero(source >= 0) + 1
    places, width = numbers[old], min(_PROBES, len(source))
    # The probes that remain go first, so that none is lost where there are now fewer.
    order = np.argsort(places == 0, axis=-1, kind="stable")[..., :width]
    padding = [(0, 0), (0, 0), (0, width - order.shape[-1])]
    return sums | {
        _PAST_PLACES: np.pad(np.take_along_axis(places, order, 2), padding),
        _PAST: np.pad(np.take_along_axis(sums[_PAST], order[..., None], 2), [*padding, (0, 0)]),
    }


def _interpolation(gaps: Floats) -> Floats:
    """Each gap's share (bin, gap) in the two nearest bins; none beyond their range."""
    position = _PER_OCTAVE * np.log2(np.maximum(gaps, _SHORTEST / 2) / _SHORTEST)
    return np.asarray(np.maximum(1 - np.abs(position - np.arange(_GAPS)[:, None]), 0))


def expected_miss(errors: Errors, moment: Moment) -> tuple[Floats | float, Floats | float]:
    """The standardised miss (place, layer) to expect, and the share of its variance that is then left.

    Ridge regressions are averaged by their marginal likelihood (MacKay, 1992).
    """
    if errors[PERSISTENCE] is None or not moment.time > errors.last_time:
        return 0.0, 1.0
    shares = _interpolation(np.array([(moment.time - errors.last_time) / errors[FIRST_GAP]]))[:, 0]
    products, count = along_places(shares[None], errors[PERSISTENCE])[0], shares @ errors[PERSISTENCE_COUNT]
    values, vectors = np.linalg.eigh(products[:, :-1, :-1])
    values, total = np.maximum(values, 0), products[:, -1, -1]
    cross = np.einsum("lij,li->lj", vectors, products[:, :-1, -1])
    penalties = _PENALTIES * ratio(total, count * (total > 0), 1.0)[:, None]
    slopes = cross / (values + penalties)
    left = np.maximum(1 - ratio((slopes * cross).sum(axis=-1), total), 1e-12)
    evidence = -count / 2 * np.log(left) - np.log1p(values / penalties).sum(axis=-1) / 2
    weights = np.exp(evidence - evidence.max(axis=0))
    weights /= weights.sum(axis=0)
    left *= 1 + (values / (values + penalties)).sum(axis=-1) / np.maximum(count, 1)
    slopes = np.einsum("lij,cl,clj->li", vectors, weights, slopes)
    explained = np.maximum(1 - (weights * left).sum(axis=0), 0)
    return np.einsum("plk,lk->pl", errors[RECENT_MISSES], slopes), 1 - explained * errors[COVERAGE]
