"""Matrix weights in linear time: the closed form, solved on a small patch around each point.

A patch holds the point, its nearest neighbours, and the nearest layers (levels, scales, variables) at its
place. Every model enters in the same way, through the inverse of its tapered covariance on the patch, and
only the centre's row of the solution is kept.
"""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, compiled, inner
from xmmda.kernels.fitting.cholesky import factorise, invert, substitute
from xmmda.kernels.taper import Sites, distances_between, taper

# Of the models' summed variance: keeps singular covariances invertible and moves nothing else.
_NUGGET = 1e-10
# On correlations, where a model has too few members to span the patch and would claim to be exact.
_FEW_MEMBERS = 0.8


@compiled
def patch_weights(
    means: Floats,
    anomalies: Floats,
    starts: Integers,
    extra_variance: Floats,
    state: Sites,
    periods: Floats,
    layer_taper: Floats,
    near_places: Integers,
    near_layers: Integers,
) -> tuple[Floats, Floats, Floats]:
    """The combined mean and variance (place, layer), and each model's share (place, layer, model).

    ``means`` is NaN where a model is absent. Model ``m`` owns the columns ``starts[m]:starts[m + 1]`` of
    ``anomalies``. The two tables of neighbours leave out the centre and are padded with -1.
    """
    n_places, n_layers, n_models = means.shape
    mean, variance = np.full((n_places, n_layers), np.nan), np.zeros((n_places, n_layers))
    shares = np.full(means.shape, np.nan)
    most = 1 + near_places.shape[1] + near_layers.shape[1]
    places, layers = np.empty(most, np.int64), np.empty(most, np.int64)
    precisions, total = np.empty((n_models, most, most)), np.empty((most, most))
    column = np.empty(most)
    for place in range(n_places):
        for layer in range(n_layers):
            size = _gather(means, place, layer, near_places[place], near_layers[layer], places, layers)
            if size == 0:
                continue
            _covariances(anomalies, starts, state, periods, layer_taper, places, layers, size, precisions)
            _invert_each(precisions, means, extra_variance, places, layers, size, total)
            for i in range(size):
                column[i] = i == 0
                for j in range(i + 1):
                    total[i, j] = 0.0
                    for m in range(n_models):
                        total[i, j] += precisions[m, i, j]
            factorise(total, size)
            substitute(total, column, size)
            variance[place, layer], mean[place, layer] = column[0], 0.0
            for i in range(size):
                # Weights sum to the identity, so a common value can be taken out to keep precision.
                common = _any_value(means, places[i], layers[i])
                mean[place, layer] += common if i == 0 else 0.0
                for m in range(n_models):
                    weight = 0.0
                    for j in range(size):
                        weight += precisions[m, i, j] * column[j]
                    if i == 0:
                        shares[place, layer, m] = weight
                    if weight != 0:
                        mean[place, layer] += weight * (means[places[i], layers[i], m] - common)
    return mean, variance, shares


@inner
def _any_value(means: Floats, place: int, layer: int) -> float:
    for m in range(means.shape[2]):
        if not np.isnan(means[place, layer, m]):
            return float(means[place, layer, m])
    return np.nan


@inner
def _gather(
    means: Floats,
    place: int,
    layer: int,
    near_places: Integers,
    near_layers: Integers,
    places: Integers,
    layers: Integers,
) -> int:
    """List the entries of the patch that some model has, centre first, and return how many they are."""
    if np.isnan(_any_value(means, place, layer)):
        return 0
    places[0], layers[0], size = place, layer, 1
    for other in near_places:
        if other >= 0 and not np.isnan(_any_value(means, other, layer)):
            places[size], layers[size], size = other, layer, size + 1
    for other in near_layers:
        if other >= 0 and not np.isnan(_any_value(means, place, other)):
            places[size], layers[size], size = place, other, size + 1
    return size


@inner
def _covariances(
    anomalies: Floats,
    starts: Integers,
    state: Sites,
    periods: Floats,
    layer_taper: Floats,
    places: Integers,
    layers: Integers,
    size: int,
    out: Floats,
) -> None:
    points = state.points[places[:size]]
    apart = distances_between(points, points, periods)
    for i in range(size):
        for j in range(i + 1):
            p, q, a, b = places[i], places[j], layers[i], layers[j]
            rho = layer_taper[a, b] * taper(apart[i, j], state.half_widths[p, a], state.half_widths[q, b])
            for m in range(len(starts) - 1):
                total = 0.0
                # Unsigned indices spare the check for negative ones, which costs a tenth of the time.
                for k in range(np.uint64(starts[m]), np.uint64(starts[m + 1])):
                    total += anomalies[p, a, k] * anomalies[q, b, k]
                freedom = max(starts[m + 1] - starts[m] - 1, 1)
                out[m, i, j] = rho * total / freedom * (_FEW_MEMBERS if i != j and freedom < size else 1.0)


@inner
def _invert_each(
    matrices: Floats,
    means: Floats,
    extra: Floats,
    places: Integers,
    layers: Integers,
    size: int,
    work: Floats,
) -> None:
    """Turn covariances into precisions, which are zero where a model is absent."""
    for i in range(size):
        summed = 0.0
        for m in range(len(matrices)):
            matrices[m, i, i] += extra[places[i], layers[i], m]
            summed += matrices[m, i, i]
        for m in range(len(matrices)):
            matrices[m, i, i] += _NUGGET * summed + 1e-100
    for m in range(len(matrices)):
        for i in range(size):
            for j in range(i + 1):
                work[i, j] = matrices[m, i, j]
        factorise(work, size)
        invert(work, matrices[m], size)
        # An absent entry has zero anomalies, so it was coupled to nothing and can be dropped now.
        for i in range(size):
            if np.isnan(means[places[i], layers[i], m]):
                matrices[m, i, i] = 0.0
