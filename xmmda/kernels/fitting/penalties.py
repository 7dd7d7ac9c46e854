"""Ridge regressions for every penalty at once, and their trials. Equations are laid out as in ``ridge``."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, compiled

# In samples: from next to no shrinkage to leaving the level out.
PENALTIES = np.array([0.25, 1, 4, 16, 64, 256, np.inf])
# As a constant, it lets the loops over the penalties unroll.
_FINITE = len(PENALTIES) - 1
_SYSTEMS_AT_ONCE = 16


def residual_equations(sums: Floats, coefficients: Floats) -> Floats:
    """The equations for what ``coefficients`` leave unexplained."""
    left = sums.copy()
    left[..., -1] -= np.einsum("...ij,...j->...i", sums[..., :-1], coefficients)
    return left


def ridge_path(sums: Floats) -> Floats:
    """The coefficients (node, layer, target, feature, penalty) for each finite penalty on their squares."""
    size = sums.shape[3]
    if size == 1:
        return np.asarray(sums[..., 1:] / (sums[..., :1] + PENALTIES[:_FINITE]))
    solutions = np.empty((*sums.shape[:4], _FINITE))
    _solve_each(sums.reshape(-1, size, size + 1), solutions.reshape(-1, size, _FINITE))
    return solutions


def chosen(candidates: Floats, choice: Floats) -> Floats:
    """Their mean with the weights (layer, penalty)."""
    return np.asarray(np.einsum("nltic,lc->nlti", candidates, choice[:, :_FINITE]))


def trial(sums: Floats, coefficients: Floats, candidates: Floats) -> Floats:
    """Try candidate corrections to ``coefficients`` on one time's equations.

    Gives, by layer and penalty: the correction's square, and its product with the error that it was to
    remove.
    """
    scores = np.zeros((2, sums.shape[1], len(PENALTIES)))
    if candidates.any():
        _add_scores(sums, coefficients, candidates, scores)
    return scores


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
def _add_scores(sums: Floats, coefficients: Floats, candidates: Floats, scores: Floats) -> None:
    size, along = coefficients.shape[3], np.empty(_FINITE)
    for n in range(sums.shape[0]):
        for layer in range(sums.shape[1]):
            for t in range(sums.shape[2]):
                for i in range(size):
                    square, left = sums[n, layer, t, i, i], sums[n, layer, t, i, size]
                    if square == 0:
                        continue
                    for j in range(size):
                        left -= sums[n, layer, t, i, j] * coefficients[n, layer, t, j]
                    for c in range(_FINITE):
                        along[c] = square * candidates[n, layer, t, i, c]
                    for j in range(i):
                        twice = 2 * sums[n, layer, t, i, j]
                        for c in range(_FINITE):
                            along[c] += twice * candidates[n, layer, t, j, c]
                    for c in range(_FINITE):
                        tried = candidates[n, layer, t, i, c]
                        scores[0, layer, c] += along[c] * tried
                        scores[1, layer, c] += left * tried
