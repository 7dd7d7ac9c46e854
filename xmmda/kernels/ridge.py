"""Many small ridge regressions, from running sums."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, compiled, ratio
from xmmda.kernels.cholesky import factorise, substitute


@compiled
def normal_equations(
    nodes: Integers, samples: Integers, shares: Floats, features: Floats, targets: Floats, size: int
) -> tuple[Floats, Floats]:
    """Sum ``f fᵀ`` and ``f t`` into ``size`` nodes; ``nodes[e]`` takes ``shares[e]`` of ``samples[e]``.

    ``features`` is (sample, target, feature). A sample with a NaN is passed over for that target.
    """
    _, n_targets, n_features = features.shape
    gram = np.zeros((size, n_targets, n_features, n_features))
    cross = np.zeros((size, n_targets, n_features))
    for entry in range(len(nodes)):
        node, sample = nodes[entry], samples[entry]
        for t in range(n_targets):
            f = features[sample, t]
            if not np.isfinite(targets[sample, t] + f.sum()):
                continue
            for i in range(n_features):
                cross[node, t, i] += shares[entry] * f[i] * targets[sample, t]
                for j in range(n_features):
                    gram[node, t, i, j] += shares[entry] * f[i] * f[j]
    return gram, cross


@compiled
def ridge_path(gram: Floats, cross: Floats, penalties: Floats) -> Floats:
    """Solve ``(gram + κ I) β = cross`` for each row and penalty: (row, penalty, feature)."""
    rows, size = cross.shape
    solutions = np.zeros((rows, len(penalties), size))
    work = np.empty((size, size))
    for row in range(rows):
        for p in range(len(penalties)):
            if np.isinf(penalties[p]):
                continue
            for i in range(size):
                for j in range(i + 1):
                    work[i, j] = gram[row, i, j]
                work[i, i] += penalties[p]
                solutions[row, p, i] = cross[row, i]
            factorise(work, size)
            substitute(work, solutions[row, p], size)
    return solutions


def hedge(losses: Floats, gap: Floats) -> Floats:
    """AdaHedge's weights for candidates along the last axis (de Rooij et al., 2014).

    They need no learning rate: ``gap`` sums what hedging has cost so far, and sets it.
    """
    behind = losses - losses.min(axis=-1, keepdims=True)
    odds = np.exp(-ratio(behind * np.log(losses.shape[-1]), gap[..., None]))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def hedging_cost(losses: Floats, gap: Floats, new: Floats) -> Floats:
    """What a round with the losses ``new`` adds to AdaHedge's gap."""
    weights = hedge(losses, gap)
    scale = gap / np.log(losses.shape[-1])

    def soft_minimum(values: Floats) -> Floats:
        best = values.min(axis=-1)
        odds = np.exp(-ratio(values - best[..., None], scale[..., None]))
        return np.asarray(best - scale * np.log(odds.sum(axis=-1)))

    mixed = soft_minimum(losses + new) - soft_minimum(losses)
    return np.asarray(np.maximum((weights * new).sum(axis=-1) - mixed, 0))
