"""Many small ridge regressions, from running sums.

Normal equations are held as one array (node, layer, target, feature, feature + 1): ``Σ f fᵀ``, with
``Σ f t`` as its last column.
"""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, compiled, ratio

# Successive times are not independent trials, and short records mislead: each counts for this much.
_TEMPER = 0.125
_SYSTEMS_AT_ONCE = 16
# The price of a parameter, in squared standard errors.
AKAIKE = 2.0
# Before any evidence, a share may be anywhere from 0 to 1: it has a uniform distribution's precision.
SHARE_PRECISION = 12.0


@compiled
def add_equations(
    rows: Integers, samples: Integers, shares: Floats, features: Floats, targets: Floats, sums: Floats
) -> None:
    """To the row ``rows[e]`` of ``sums``, ``shares[e]`` of the sample ``samples[e]``.

    ``features`` is (sample, feature), or one row for all. A NaN among ``targets`` (sample, target) or in the
    features passes the sample over.
    """
    size = features.shape[1]
    for entry in range(len(rows)):
        row, sample, every = rows[entry], samples[entry], 0.0
        f = features[min(sample, len(features) - 1)]
        for i in range(size):
            every += f[i]
        for t in range(targets.shape[1]):
            if not np.isnan(targets[sample, t] + every):
                for i in range(size):
                    share = shares[entry] * f[i]
                    sums[row, t, i, size] += share * targets[sample, t]
                    for j in range(size):
                        sums[row, t, i, j] += share * f[j]


@compiled
def centred_equations(sums: Floats, about: Floats, kept: Integers) -> Floats:
    """The equations of the ``kept`` features, less what the first feature explains of them in ``about``."""
    size = len(kept)
    centred, means = np.zeros((*sums.shape[:3], size, size + 1)), np.zeros(size + 1)
    for n, layer, t in np.ndindex(sums.shape[:3]):
        own, first, out = sums[n, layer, t], about[n, layer, t, 0], centred[n, layer, t]
        if first[0] > 0:
            for j in range(size + 1):
                means[j] = first[kept[j] if j < size else -1] / first[0]
            for i in range(size):
                row, left = kept[i], own[0, kept[i]] - means[i] * own[0, 0]
                for j in range(size + 1):
                    column = kept[j] if j < size else -1
                    out[i, j] = own[row, column] - means[i] * own[0, column] - means[j] * left
            # Of a feature that never varied, only rounding is left.
            for i in range(size):
                if out[i, i] <= 1e-11 * own[kept[i], kept[i]]:
                    for j in range(size):
                        out[i, j + 1] = out[i, j] = out[j, i] = 0.0
    return centred


def residual_equations(sums: Floats, coefficients: Floats) -> Floats:
    """The equations for what ``coefficients`` leave unexplained."""
    left = sums.copy()
    left[..., -1] -= np.einsum("...ij,...j->...i", sums[..., :-1], coefficients)
    return left


def ridge_path(sums: Floats, penalties: Floats) -> Floats:
    """The coefficients (node, layer, target, penalty, feature) for each penalty on their squares.

    The last penalty is infinite.
    """
    size = sums.shape[3]
    if size == 1:
        return sums[..., None, :, 1] / (sums[..., None, :, 0] + penalties[:, None])
    solutions, flat = np.zeros((*sums.shape[:3], len(penalties), size)), sums.reshape(-1, size, size + 1)
    _solve_each(flat, penalties[:-1], solutions.reshape(len(flat), -1, size))
    return solutions


@compiled
def _solve_each(systems: Floats, penalties: Floats, solutions: Floats) -> None:
    """Symmetric elimination, with some systems and their penalties side by side so that it vectorises."""
    size, count = systems.shape[1], len(penalties)
    work = np.empty((size + 1, size + 1, min(_SYSTEMS_AT_ONCE, len(systems)) * count))
    for first in range(0, len(systems), _SYSTEMS_AT_ONCE):
        some = min(_SYSTEMS_AT_ONCE, len(systems) - first)
        lanes, factor = some * count, work[size, size]
        for s in range(some):
            for i in range(size):
                for j in range(i, size + 1):
                    for p in range(count):
                        work[i, j, s * count + p] = systems[first + s, i, j] + (
                            penalties[p] if i == j else 0.0
                        )
                for p in range(count):
                    # Rounding must not turn a tiny pivot negative.
                    work[size, i, s * count + p] = 1e-14 * work[i, i, s * count + p]
        for k in range(size):
            for b in range(lanes):
                work[k, k, b] = 1 / max(work[k, k, b], work[size, k, b])
            for i in range(k + 1, size):
                for b in range(lanes):
                    factor[b] = work[k, i, b] * work[k, k, b]
                for j in range(i, size + 1):
                    row, above = work[i, j], work[k, j]
                    for b in range(lanes):
                        row[b] -= factor[b] * above[b]
        for i in range(size - 1, -1, -1):
            row = work[i, size]
            for j in range(i + 1, size):
                for b in range(lanes):
                    row[b] -= work[i, j, b] * work[j, size, b]
            for s in range(some):
                for p in range(count):
                    row[s * count + p] *= work[i, i, s * count + p]
                    solutions[first + s, p, i] = row[s * count + p]


def trial(sums: Floats, coefficients: Floats, candidates: Floats) -> Floats:
    """Try candidate corrections to ``coefficients`` on one time's equations.

    Gives, by layer and candidate: the correction's square, and its product with the error that it was to
    remove.
    """
    scores = np.zeros((2, sums.shape[1], candidates.shape[3]))
    _add_scores(sums, coefficients, candidates, scores)
    return scores


@compiled
def _add_scores(sums: Floats, coefficients: Floats, candidates: Floats, scores: Floats) -> None:
    size = coefficients.shape[3]
    for n in range(sums.shape[0]):
        for layer in range(sums.shape[1]):
            for t in range(sums.shape[2]):
                own, tried = sums[n, layer, t], candidates[n, layer, t]
                for i in range(size):
                    if own[i, i] == 0:
                        continue
                    left = own[i, size]
                    for j in range(size):
                        left -= own[i, j] * coefficients[n, layer, t, j]
                    for c in range(len(tried)):
                        along = own[i, i] * tried[c, i]
                        for j in range(i):
                            along += 2 * own[i, j] * tried[c, j]
                        scores[0, layer, c] += along * tried[c, i]
                        scores[1, layer, c] += left * tried[c, i]


def posterior(prior: Floats, record: Floats, count: int) -> Floats:
    """The probabilities (level, layer, candidate), from the sums of ``count`` trials: s, g, s², s g and g².

    Squared errors become log-likelihoods through ``dof / 2σ²``. Nobody knows how many independent values a
    field has, but the trials tell: ``g`` scatters about a multiple of ``s`` with the variance ``s σ² / dof``.
    """
    odds = np.empty(record.shape[1:])
    # A few trials lie near a line by chance.
    _weigh(prior, np.ascontiguousarray(record), max(count - 3, 0) / max(count, 1), odds)
    return odds


@compiled
def _weigh(prior: Floats, record: Floats, trust: float, odds: Floats) -> None:
    for level in range(odds.shape[0]):
        for layer in range(odds.shape[1]):
            squares, scatter, best, total, own = 0.0, 0.0, np.inf, 0.0, odds[level, layer]
            for c in range(len(own)):
                s, g, ss, sg, gg = record[:, level, layer, c]
                squares, scatter = squares + s, scatter + gg - (trust * sg * sg / ss if ss > 0 else 0.0)
                own[c] = s - 2 * g
                best = min(best, own[c]) if prior[level, c] > 0 else best
            sharpness = _TEMPER * squares / (2 * scatter) if scatter > 0 else 0.0
            for c in range(len(own)):
                own[c] = prior[level, c] * np.exp(-sharpness * max(own[c] - best, 0.0))
                total += own[c]
            for c in range(len(own)):
                own[c] /= total


def beyond_chance(squares: Floats, price: float = AKAIKE) -> Floats:
    """The share to keep of an estimate, from its square in standard errors: Breiman's garrote (1995)."""
    return np.maximum(1 - ratio(price, squares, 1.0), 0)
