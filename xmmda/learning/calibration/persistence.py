"""Errors that persist from one forecast to the next.

Each place keeps running means of its standardised misses with several memories, and of its region's. A miss
is regressed on what those means were some time before, for every such gap at once. So a forecast gets what
the record shows for its own gap, whatever the delay, and nothing is assumed of how persistence fades.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.learning.calibration.residuals import misses_on_grid
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.pyramid import along_places
from xmmda.learning.samples import Samples, worth_of

# In times: from the last miss alone to all of the history.
_MEMORIES = np.array([0.25, 1, 4, 16, 64])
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
        misses = case.once(misses_on_grid)
        observed, known = np.isfinite(misses), np.nan_to_num(misses)
        if errors[RECENT_MISSES] is None and not observed.any():
            return errors
        fields = [known, self._regional(samples, known, observed)] if self._extents > 1 else [known]
        kept = np.exp(-1 / _MEMORIES)
        means = np.concatenate([np.sqrt(1 - kept**2) * each[..., None] for each in fields], axis=-1)
        coverage: Floats = observed * 1.0
        if errors[RECENT_MISSES] is not None:
            means += errors[RECENT_MISSES] * np.tile(kept, len(fields))
            coverage += kept[1] * (errors[COVERAGE] - coverage)
        if _PAST in case.sums:
            errors = self._regressed(errors | {FIRST_GAP: errors[FIRST_GAP] or gap}, samples, misses, gap)
        _remember(case.sums, means, observed, gap)
        return errors | {RECENT_MISSES: means, COVERAGE: coverage}

    @property
    def _extents(self) -> int:
        return 1 + (self.setting.space.shape[0] > 1)

    def _regional(self, samples: Samples, misses: Floats, observed: Booleans) -> Floats:
        """The mean over the smallest regions."""
        level = samples.pyramid.levels[-2]
        assert level is not None
        return along_places(
            level[0], ratio(along_places(level[1], misses), along_places(level[1], observed * 1.0))
        )

    def _regressed(self, errors: Errors, samples: Samples, misses: Floats, gap: float) -> Errors:
        past, places = samples.sums[_PAST], samples.sums[_PAST_PLACES].astype(int)
        now = np.where(places > 0, misses[places - 1, np.arange(misses.shape[1])[:, None]], np.nan)
        rows = np.concatenate([past, np.nan_to_num(now)[..., None]], axis=-1) * np.isfinite(now)[..., None]
        worth = worth_of(np.isfinite(now).sum(axis=-1))
        products = ratio(rows.swapaxes(-1, -2) @ rows, worth[..., None, None])
        shares = _interpolation((samples.sums[_PAST_AGES] + gap) / errors[FIRST_GAP])
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        new: dict[Quantity, Floats] = {
            PERSISTENCE: np.tensordot(shares, products, 1),
            PERSISTENCE_COUNT: shares @ worth,
        }
        return errors | {
            q: each + (0 if errors[q] is None else samples.keep(None) * errors[q]) for q, each in new.items()
        }


def _remember(sums: dict[Quantity, Floats], means: Floats, observed: Booleans, gap: float) -> None:
    places = np.zeros((observed.shape[1], min(_PROBES, len(observed))))
    for layer, row in enumerate(places):
        own = np.flatnonzero(observed[:, layer])
        own = own[:: (len(own) - 1) // _PROBES + 1 or 1]
        row[: len(own)] = own + 1
    newest = means[places.astype(int) - 1, np.arange(len(places))[:, None]]
    for quantity, new in (_PAST, newest), (_PAST_PLACES, places), (_PAST_AGES, np.zeros(())):
        earlier = sums.get(quantity, np.zeros((_HISTORY, *new.shape)))[:-1]
        sums[quantity] = np.concatenate(
            [new[None], earlier + (np.nan_to_num(gap) if quantity == _PAST_AGES else 0)]
        )
    # Design that are not filled yet must not count as gaps.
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
    products, count = np.tensordot(shares, errors[PERSISTENCE], 1), shares @ errors[PERSISTENCE_COUNT]
    values, vectors = np.linalg.eigh(products[:, :-1, :-1])
    values, total = np.maximum(values, 0), products[:, -1, -1]
    cross = np.einsum("lij,li->lj", vectors, products[:, :-1, -1])
    penalties = _PENALTIES * ratio(total, count * (total > 0), 1.0)[:, None]
    slopes = cross / (values + penalties)
    left = np.maximum(1 - ratio((slopes * cross).sum(axis=-1), total), 1e-12)
    evidence = -count / 2 * np.log(left) - np.log1p(values / penalties).sum(axis=-1) / 2
    weights = softmax(evidence, axis=0)
    left *= 1 + (values / (values + penalties)).sum(axis=-1) / np.maximum(count, 1)
    slopes = np.einsum("lij,cl,clj->li", vectors, weights, slopes)
    explained = np.maximum(1 - (weights * left).sum(axis=0), 0)
    return np.einsum("plk,lk->pl", errors[RECENT_MISSES], slopes), 1 - explained * errors[COVERAGE]
