"""Members' values that no spread could explain, such as fill values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats
from xmmda.kernels.members import Ensemble

# The smallest of the usual fill values is 999.
FILL_SIZE = 900.0
_FEWEST, _FEW, _SET = 7, 11, 4
# How many times the others' range a value must lie beyond them; further if they can bunch by chance.
_FAR, _FAR_OF_FEW = 30, 1000


def suspect(members: Sequence[Floats], ensembles: Sequence[Ensemble]) -> Booleans:
    """Where (...) some models' ``members`` (..., member) may hold an absurd value, from a quick look.

    Of three sets of members, one holds neither the lowest nor the highest, so it has at most the others'
    range. And no member is further from its mean than the root of the summed squares.
    """
    columns = [part[..., k] for part in members for k in range(min(part.shape[-1], 3 * _SET))][: 3 * _SET]
    if len(columns) < _FEWEST:
        return np.zeros(columns[0].shape, bool)
    sets = np.array(columns[: len(columns) // 3 * 3]).reshape(-1, 3, *columns[0].shape)
    means = np.array([each.mean for each in ensembles])
    reach = np.sqrt([each.variance * each.size for each in ensembles])
    whole = np.fmax.reduce(means + reach) - np.fmin.reduce(means - reach)
    return np.asarray((whole > 0) & ~(whole < _FAR * np.ptp(sets, axis=0).min(axis=0)))


def absurd_values(members: Floats) -> Booleans:
    """Mark, in each row, a lowest or highest value that lies far beyond the others, and by a quarter of them.

    Where they have no spread, or pile up at zero under a long tail as rain does, it must also look like a
    fill value.
    """
    if members.shape[-1] < _FEWEST:
        return np.zeros(members.shape, bool)
    is_finite = np.isfinite(members)
    ordered, count = np.sort(np.where(is_finite, members, np.nan)), is_finite.sum(axis=-1, keepdims=True)
    ends = np.take_along_axis(ordered, np.array([0, 1, -2, -1]) + count * np.array([0, 0, 1, 1]), axis=-1)
    lowest, low, high, highest = ends.astype(float).T[..., None]
    margin = np.maximum(np.where(count > _FEW, _FAR, _FAR_OF_FEW) * (high - low), np.maximum(-low, high) / 4)
    ceiling = np.maximum(high + margin, np.where((low >= 0) & (low <= high - low), FILL_SIZE, -np.inf))
    is_judged = (count >= _FEWEST) & ((low < high) | (np.maximum(low - lowest, highest - high) >= FILL_SIZE))
    return np.asarray(is_judged & ((members < low - margin) | (members > ceiling)))
