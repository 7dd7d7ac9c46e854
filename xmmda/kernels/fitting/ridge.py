"""Many small ridge regressions, from running sums.

Normal equations are held as one array (node, layer, target, feature, feature + 1): ``Σ f fᵀ``, with
``Σ f t`` as its last column.
"""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, compiled, ratio
from xmmda.kernels.fitting.cholesky import factorise, substitute

# Successive times are not independent trials, and short records mislead: each counts for this much.
_TEMPER = 0.125
# The price of a parameter, in squared standard errors.
AKAIKE = 2.0
# Before any evidence, a share may be anywhere from 0 to 1: it has a uniform distribution's precision.
SHARE_PRECISION = 12.0


@compiled
def normal_equations(
    rows: Integers, samples: Integers, shares: Floats, features: Floats, targets: Floats, size: int
) -> Floats:
    """Sums for ``size`` rows, of which ``rows[e]`` takes ``shares[e]`` of the sample ``samples[e]``.

    ``features`` is (sample, feature), or one row for all. A NaN among ``targets`` (sample, target) or in the
    features passes the sample over.
    """
    n_targets, n_features = targets.shape[1], features.shape[1]
    sums = np.zeros((size, n_targets, n_features, n_features + 1))
    for entry in range(len(rows)):
        row, sample = rows[entry], samples[entry]
        f = features[min(sample, len(features) - 1)]
        for t in range(n_targets):
            if np.isnan(targets[sample, t] + f.sum()):
                continue
            for i in range(n_features):
                sums[row, t, i, n_features] += shares[entry] * f[i] * targets[sample, t]
                for j in range(n_features):
                    sums[row, t, i, j] += shares[entry] * f[i] * f[j]
    return sums


@compiled
def centred_equations(sums: Floats, about: Floats, kept: Integers) -> Floats:
    """The equations of the ``kept`` features, less what the first feature explains of them in ``about``."""
    columns = np.append(kept, sums.shape[3])
    centred = np.zeros((*sums.shape[:3], len(kept), len(columns)))
    for n, layer, t in np.ndindex(sums.shape[:3]):
        own, first = sums[n, layer, t], about[n, layer, t, 0]
        if first[0] > 0:
            for i, row in enumerate(kept):
                for j, column in enumerate(columns):
                    a, b = first[row] / first[0], first[column] / first[0]
                    centred[n, layer, t, i, j] = (
                        own[row, column] - a * own[0, column] - b * (own[0, row] - a * own[0, 0])
                    )
            # Of a feature that never varied, only rounding is left.
            for i, row in enumerate(kept):
                if centred[n, layer, t, i, i] <= 1e-11 * own[row, row]:
                    centred[n, layer, t, i, :] = centred[n, layer, t, :, i] = 0.0
    return centred


@compiled
def residual_equations(sums: Floats, coefficients: Floats) -> Floats:
    """The equations for what ``coefficients`` leave unexplained."""
    left, size = sums.copy(), coefficients.shape[3]
    for n, layer, t in np.ndindex(sums.shape[:3]):
        for i in range(size):
            for j in range(size):
                left[n, layer, t, i, size] -= sums[n, layer, t, i, j] * coefficients[n, layer, t, j]
    return left


@compiled
def ridge_path(sums: Floats, penalties: Floats) -> Floats:
    """The coefficients (node, layer, target, penalty, feature) for each penalty on their squares."""
    size = sums.shape[3]
    solutions = np.zeros((*sums.shape[:3], len(penalties), size))
    work, vector = np.empty((size, size)), np.empty(size)
    for n, layer, t in np.ndindex(sums.shape[:3]):
        for p in range(len(penalties)):
            if np.isinf(penalties[p]):
                continue
            if size == 1:
                solutions[n, layer, t, p, 0] = sums[n, layer, t, 0, 1] / (
                    sums[n, layer, t, 0, 0] + penalties[p]
                )
                continue
            for i in range(size):
                for j in range(i + 1):
                    work[i, j] = sums[n, layer, t, i, j]
                work[i, i] += penalties[p]
                vector[i] = sums[n, layer, t, i, size]
            factorise(work, size)
            substitute(work, vector, size)
            for i in range(size):
                solutions[n, layer, t, p, i] = vector[i]
    return solutions


@compiled
def trial(sums: Floats, coefficients: Floats, candidates: Floats) -> Floats:
    """Try candidate corrections to ``coefficients`` on one time's equations.

    Gives, by layer and candidate: the correction's square ``s``, its product ``g`` with the error that it
    was to remove, and then ``s²``, ``s g`` and ``g²``.
    """
    left, size = residual_equations(sums, coefficients), coefficients.shape[3]
    scores = np.zeros((5, sums.shape[1], candidates.shape[3]))
    for n, layer, t in np.ndindex(sums.shape[:3]):
        for c in range(candidates.shape[3]):
            for i in range(size):
                along = 0.0
                for j in range(size):
                    along += left[n, layer, t, i, j] * candidates[n, layer, t, c, j]
                scores[0, layer, c] += along * candidates[n, layer, t, c, i]
                scores[1, layer, c] += left[n, layer, t, i, size] * candidates[n, layer, t, c, i]
    for layer in range(scores.shape[1]):
        for c in range(scores.shape[2]):
            s, g = scores[0, layer, c], scores[1, layer, c]
            scores[2, layer, c], scores[3, layer, c], scores[4, layer, c] = s * s, s * g, g * g
    return scores


def posterior(prior: Floats, record: Floats, count: int) -> Floats:
    """The candidates' probabilities, from the sums of their ``count`` trials.

    Squared errors become log-likelihoods through ``dof / 2σ²``. Nobody knows how many independent values a
    field has, but the trials tell: ``g`` scatters about a multiple of ``s`` with the variance ``s σ² / dof``.
    """
    s, g, ss, sg, gg = record
    # A few trials lie near a line by chance.
    scatter = gg - ratio(sg**2, ss) * max(count - 3, 0) / max(count, 1)
    sharpness = ratio(_TEMPER * s.sum(axis=-1, keepdims=True), 2 * scatter.sum(axis=-1, keepdims=True))
    loss = s - 2 * g
    behind = loss - np.where(prior > 0, loss, np.inf).min(axis=-1, keepdims=True)
    odds = prior * np.exp(-sharpness * np.maximum(behind, 0))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def beyond_chance(squares: Floats, price: float = AKAIKE) -> Floats:
    """The share to keep of an estimate, from its square in standard errors: Breiman's garrote (1995)."""
    return np.maximum(1 - ratio(price, squares, 1.0), 0)
