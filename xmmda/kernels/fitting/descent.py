"""One level of a regression that is solved from coarse to fine: ridge corrections for each region.

Normal equations are laid out as in ``ridge``. The kernels see a place's layers and targets as one axis.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xmmda.kernels.arrays import Floats, Integers, compiled

# In samples: from next to no shrinkage to leaving the level out.
PENALTIES = np.array([0.25, 1, 4, 16, 64, 256, np.inf])
# As a constant, it lets the loops over the penalties unroll.
_FINITE = len(PENALTIES) - 1
_SYSTEMS_AT_ONCE = 16


def correct(
    total: Floats, sums: Floats, regions: sparse.csr_array | None, choice: Floats, new: Floats | None
) -> Floats:
    """Add to the coefficients ``total`` the ``choice`` (layer, penalty) of fits to what they leave.

    ``regions`` are weights (place, region), or None for a fit at each place. Gives each penalty's trial on
    the equations of a ``new`` time (2, layer, penalty): the correction's square, and its product with the
    error that it was to remove.
    """
    (places, layers, targets, size), trials = total.shape, np.zeros((2, *choice.shape))
    flat = total.reshape(places, layers * targets, size)
    left = _residual_equations(sums.reshape(*flat.shape, -1), flat)
    if regions is not None:
        left = _averaged(left, regions.indptr, regions.indices, regions.data, regions.shape[1])
    candidates = np.empty((*left.shape[:3], _FINITE))
    _solve_each(left.reshape(-1, size, size + 1), candidates.reshape(-1, size, _FINITE))
    if new is not None:
        _add_trials(new.reshape(*flat.shape, -1), flat, _at_places(regions, candidates), trials)
    flat += _at_places(regions, _chosen(candidates, choice))
    return trials


def _at_places(regions: sparse.csr_array | None, values: Floats) -> Floats:
    if regions is None:
        return values
    flat = _product(regions.indptr, regions.indices, regions.data, values.reshape(len(values), -1))
    return flat.reshape(-1, *values.shape[1:])


@compiled
def _product(starts: Integers, columns: Integers, weights: Floats, values: Floats) -> Floats:
    """SciPy's own spends as long on checks as on a few hundred places."""
    out = np.zeros((len(starts) - 1, values.shape[1]))
    for row in range(len(out)):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column, weight = np.uint64(columns[entry]), weights[entry]
            for k in range(out.shape[1]):
                out[row, k] += weight * values[column, k]
    return out


@compiled
def _residual_equations(sums: Floats, coefficients: Floats) -> Floats:
    left, size = np.empty(sums.shape), sums.shape[2]
    for p in range(sums.shape[0]):
        for q in range(sums.shape[1]):
            for i in range(size):
                target = sums[p, q, i, size]
                for j in range(size):
                    left[p, q, i, j] = sums[p, q, i, j]
                    target -= sums[p, q, i, j] * coefficients[p, q, j]
                left[p, q, i, size] = target
    return left


@compiled
def _averaged(sums: Floats, starts: Integers, regions: Integers, weights: Floats, count: int) -> Floats:
    """Over each region's observed places. Neighbours' errors are too alike to count as more samples."""
    places, systems, size, _ = sums.shape
    flat, observed, width = sums.reshape(places, -1), np.empty(systems), size * (size + 1)
    totals, counts = np.zeros((count, systems * width)), np.zeros((count, systems))
    for p in range(places):
        for q in range(systems):
            trace = 0.0
            for i in range(size):
                trace += sums[p, q, i, i]
            observed[q] = trace > 0
        for entry in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            region, weight = np.uint64(regions[entry]), weights[entry]
            for k in range(flat.shape[1]):
                totals[region, k] += weight * flat[p, k]
            for q in range(systems):
                counts[region, q] += weight * observed[q]
    for r in range(count):
        for q in range(systems):
            for k in range(np.uint64(q * width), np.uint64((q + 1) * width)):
                totals[r, k] /= max(counts[r, q], 1.0)
    return totals.reshape(count, systems, size, size + 1)


@compiled
def _solve_each(systems: Floats, solutions: Floats) -> None:
    """Symmetric elimination, with some systems and their penalties side by side so that it vectorises.

    What a loop reads and what it writes are kept in separate arrays, or it would not.
    """
    size, most = systems.shape[1], min(_SYSTEMS_AT_ONCE, len(systems)) * _FINITE
    upper, inverses = np.empty((size, size + 1, most)), np.empty((size, most))
    row, factor = np.empty((size + 1, most)), np.empty(most)
    for first in range(0, len(systems), _SYSTEMS_AT_ONCE):
        some, out = systems[first : first + _SYSTEMS_AT_ONCE], solutions[first : first + _SYSTEMS_AT_ONCE]
        lanes = len(some) * _FINITE
        for i in range(size):
            for j in range(np.uint64(i), np.uint64(size + 1)):
                for s in range(len(some)):
                    value = some[s, i, j]
                    for p in range(_FINITE):
                        row[j, s * _FINITE + p] = value
            for s in range(len(some)):
                for p in range(_FINITE):
                    row[i, s * _FINITE + p] += PENALTIES[p]
            for b in range(lanes):
                # Rounding must not turn a tiny pivot negative.
                inverses[i, b] = 1e-14 * row[i, b]
            for k in range(i):
                for b in range(lanes):
                    factor[b] = upper[k, i, b] * inverses[k, b]
                for j in range(np.uint64(i), np.uint64(size + 1)):
                    for b in range(lanes):
                        row[j, b] -= factor[b] * upper[k, j, b]
            for b in range(lanes):
                inverses[i, b] = 1 / max(row[i, b], inverses[i, b])
            for j in range(np.uint64(i + 1), np.uint64(size + 1)):
                for b in range(lanes):
                    upper[i, j, b] = row[j, b]
        for i in range(size - 1, -1, -1):
            for b in range(lanes):
                factor[b] = upper[i, size, b]
            for j in range(i + 1, size):
                for b in range(lanes):
                    factor[b] -= upper[i, j, b] * row[j, b]
            for b in range(lanes):
                row[i, b] = factor[b] * inverses[i, b]
            for s in range(len(some)):
                for p in range(_FINITE):
                    out[s, i, p] = row[i, s * _FINITE + p]


@compiled
def _add_trials(sums: Floats, coefficients: Floats, candidates: Floats, trials: Floats) -> None:
    size, targets, along = sums.shape[2], sums.shape[1] // trials.shape[1], np.empty(_FINITE)
    for p in range(sums.shape[0]):
        for layer in range(trials.shape[1]):
            for q in range(np.uint64(layer * targets), np.uint64((layer + 1) * targets)):
                for i in range(size):
                    square, left = sums[p, q, i, i], sums[p, q, i, size]
                    if square == 0:
                        continue
                    for j in range(size):
                        left -= sums[p, q, i, j] * coefficients[p, q, j]
                    for c in range(_FINITE):
                        along[c] = square * candidates[p, q, i, c]
                    for j in range(i):
                        twice = 2 * sums[p, q, i, j]
                        for c in range(_FINITE):
                            along[c] += twice * candidates[p, q, j, c]
                    for c in range(_FINITE):
                        tried = candidates[p, q, i, c]
                        trials[0, layer, c] += along[c] * tried
                        trials[1, layer, c] += left * tried


@compiled
def _chosen(candidates: Floats, choice: Floats) -> Floats:
    chosen, targets = np.empty(candidates.shape[:3]), candidates.shape[1] // len(choice)
    for p in range(len(candidates)):
        for layer in range(len(choice)):
            for q in range(np.uint64(layer * targets), np.uint64((layer + 1) * targets)):
                for i in range(candidates.shape[2]):
                    mean = 0.0
                    for c in range(_FINITE):
                        mean += choice[layer, c] * candidates[p, q, i, c]
                    chosen[p, q, i] = mean
    return chosen
