"""Matrix weights in linear time: the closed form, solved on a small patch around each point.

A patch holds the point, its nearest neighbours, and the nearest layers (levels, scales, variables) at its
place. Every model enters in the same way, through the inverse of its tapered covariance on the patch, and
only the centre's row of the solution is kept. Patches go side by side on the last axis, so that it
vectorises.
"""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats, Integers, compiled
from xmmda.kernels.sweep import invert
from xmmda.kernels.taper import Sites, short_way, taper

# Of the models' summed variance: keeps singular covariances invertible and moves nothing else.
_NUGGET = 1e-10
# On correlations, where a model has too few members to span the patch and would claim to be exact.
_FEW_MEMBERS = 0.8
_PATCHES_AT_ONCE = 64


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
    mean, variance, shares = (
        np.full(means.shape[:2], np.nan),
        np.zeros(means.shape[:2]),
        np.full(means.shape, np.nan),
    )
    is_present = np.asarray(~np.isnan(means).all(axis=-1))
    centres = np.flatnonzero(is_present)
    for first in range(0, len(centres), _PATCHES_AT_ONCE):
        places, layers = _patches(
            centres[first : first + _PATCHES_AT_ONCE], is_present, near_places, near_layers
        )
        tapers = _tapers(places, layers, state.points, state.half_widths, periods, layer_taper)
        precisions = _covariances(places, layers, anomalies, starts, extra_variance, tapers)
        for each in precisions:
            invert(each)
        combined = _summed(places, layers, means, precisions)
        invert(combined)
        _weigh(places, layers, means, precisions, combined, mean, variance, shares)
    return mean, variance, shares


@compiled
def _patches(
    centres: Integers, is_present: Booleans, near_places: Integers, near_layers: Integers
) -> tuple[Integers, Integers]:
    """The place and layer of each (entry, patch), centre first. The place is -1 where no model has one."""
    beside = near_places.shape[1]
    places = np.empty((1 + beside + near_layers.shape[1], len(centres)), np.int64)
    layers = np.empty(places.shape, np.int64)
    for b in range(len(centres)):
        place, layer = centres[b] // is_present.shape[1], centres[b] % is_present.shape[1]
        for i in range(len(places)):
            p = near_places[place, i - 1] if 0 < i <= beside else place
            a = near_layers[layer, i - 1 - beside] if i > beside else layer
            places[i, b], layers[i, b] = p if min(p, a) >= 0 and is_present[p, a] else -1, a
    return places, layers


@compiled
def _tapers(
    places: Integers,
    layers: Integers,
    points: Floats,
    half_widths: Floats,
    periods: Floats,
    layer_taper: Floats,
) -> Floats:
    size, lanes = places.shape
    tapers, squares = np.empty((size, size, lanes)), np.empty(lanes)
    where, widths = np.empty((size, len(periods), lanes)), np.empty((size, lanes))
    for i in range(size):
        for b in range(lanes):
            widths[i, b] = half_widths[places[i, b], layers[i, b]]
            for axis in range(len(periods)):
                where[i, axis, b] = points[places[i, b], axis]
        for j in range(i + 1):
            for b in range(lanes):
                squares[b] = 0
            for axis in range(len(periods)):
                period = periods[axis]
                for b in range(lanes):
                    squares[b] += short_way(where[i, axis, b] - where[j, axis, b], period) ** 2
            for b in range(lanes):
                across = layer_taper[layers[i, b], layers[j, b]]
                tapers[i, j, b] = across * taper(np.sqrt(squares[b]), widths[i, b], widths[j, b])
    return tapers


@compiled
def _covariances(
    places: Integers, layers: Integers, anomalies: Floats, starts: Integers, extra: Floats, tapers: Floats
) -> Floats:
    """The lower triangles (model, entry, entry, patch). An absent entry is coupled to nothing."""
    (size, lanes), n_models = places.shape, len(starts) - 1
    out, own = np.empty((n_models, size, size, lanes)), np.zeros((size, anomalies.shape[2], lanes))
    entries, total = np.zeros(lanes), np.empty(lanes)
    for i in range(size):
        for b in range(lanes):
            if places[i, b] >= 0:
                p, a = np.uint64(places[i, b]), np.uint64(layers[i, b])
                entries[b] += 1
                for k in range(anomalies.shape[2]):
                    own[i, k, b] = anomalies[p, a, k]
    for m in range(n_models):
        freedom = max(starts[m + 1] - starts[m] - 1, 1)
        for i in range(size):
            for j in range(i + 1):
                for b in range(lanes):
                    total[b] = 0
                for k in range(np.uint64(starts[m]), np.uint64(starts[m + 1])):
                    for b in range(lanes):
                        total[b] += own[i, k, b] * own[j, k, b]
                whole, shrunk = 1 / freedom, (1.0 if i == j else _FEW_MEMBERS) / freedom
                for b in range(lanes):
                    out[m, i, j, b] = tapers[i, j, b] * total[b] * (shrunk if freedom < entries[b] else whole)
    for i in range(size):
        for b in range(lanes):
            summed = 0.0
            for m in range(n_models):
                out[m, i, i, b] += extra[places[i, b], layers[i, b], m] if places[i, b] >= 0 else 1.0
                summed += out[m, i, i, b]
            for m in range(n_models):
                out[m, i, i, b] += _NUGGET * summed + 1e-100
    return out


@compiled
def _summed(places: Integers, layers: Integers, means: Floats, precisions: Floats) -> Floats:
    """The models' precisions together, after each has lost the entries that it lacks."""
    total = np.zeros(precisions.shape[1:])
    for m in range(len(precisions)):
        for i in range(len(places)):
            for b in range(places.shape[1]):
                if places[i, b] >= 0 and np.isnan(means[places[i, b], layers[i, b], m]):
                    precisions[m, i, i, b] = 0.0
            for j in range(i + 1):
                for b in range(places.shape[1]):
                    total[i, j, b] += precisions[m, i, j, b]
    return total


@compiled
def _weigh(
    places: Integers,
    layers: Integers,
    means: Floats,
    precisions: Floats,
    covariance: Floats,
    mean: Floats,
    variance: Floats,
    shares: Floats,
) -> None:
    """Write the centres' results. The weights are the combined ``covariance`` times each precision."""
    n_models, size, _, lanes = precisions.shape
    weights = np.zeros((n_models, size, lanes))
    for m in range(n_models):
        for i in range(size):
            for j in range(size):
                row, column = max(i, j), min(i, j)
                for b in range(lanes):
                    weights[m, i, b] += precisions[m, row, column, b] * covariance[j, 0, b]
    for b in range(lanes):
        place, layer, total = places[0, b], layers[0, b], 0.0
        for i in range(size):
            # Weights sum to the identity, so a common value can be taken out to keep precision.
            common = np.nan
            for m in range(n_models if places[i, b] >= 0 else 0):
                value = means[places[i, b], layers[i, b], m]
                if np.isnan(common):
                    common = value
                    total += value if i == 0 and not np.isnan(value) else 0.0
                elif not np.isnan(value):
                    total += weights[m, i, b] * (value - common)
        mean[place, layer], variance[place, layer] = total, covariance[0, 0, b]
        for m in range(n_models):
            shares[place, layer, m] = weights[m, 0, b]
