"""The model error covariance Q, from innovations: ``E[d dᵀ] = H (Pᵖ + Q) Hᵀ + R``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.covariance import nearest_semidefinite, sample_covariance
from xmmda.kernels.members import Ensemble
from xmmda.learning.lesson import Lesson
from xmmda.learning.pyramid import Shrinkage

_VARIANCES = Shrinkage(domain=1, local=4)

Structure = Callable[[Floats, Floats, Floats], Floats]


def updated_matrix(
    current: Floats,
    ensemble: Ensemble,
    operator: Floats,
    values: Floats,
    noise: Floats,
    fit: Structure,
    rate: float,
) -> Floats:
    """The paper's estimate for one model, smoothed in time and repaired.

    Observations of what the model lacks are left out.
    """
    mean = ensemble.mean.ravel()
    if (absent := np.isnan(mean)).any():
        rows = ~operator[:, absent].any(axis=1)
        if not rows.any():
            return current
        operator, values, noise, mean = (
            operator[rows],
            values[rows],
            noise[np.ix_(rows, rows)],
            np.nan_to_num(mean),
        )
    innovation = values - operator @ mean
    predictability = sample_covariance(operator @ ensemble.anomalies.reshape(len(mean), -1))
    estimate = fit(np.outer(innovation, innovation) - noise - predictability, operator, current)
    return nearest_semidefinite(rate * estimate + (1 - rate) * current)


def learn_variances(lesson: Lesson, means: Floats, variances: Floats, rate: float | None) -> Floats:
    """The diagonal of each model's Q (place, layer, model), from its debiased mean and its own variance."""
    excess = (lesson.values[:, None] - lesson.see(means)) ** 2 - lesson.noise[:, None] - lesson.see(variances)
    return np.maximum(
        lesson.regress("model_error", np.ones(1), excess, lesson.keep(rate), _VARIANCES)[..., 0], 0
    )


def lengths(geometry: Geometry) -> Floats:
    """The correlation lengths that a compact Q mixes. The first is as good as white."""
    return np.append(geometry.spacing / 4, geometry.lags[::2])


def learn_lengths(name: str, lesson: Lesson, means: Floats, rate: float | None) -> Floats:
    """Each length's share (target, length) in the errors of ``means`` (place, layer, target)."""
    geometry, keep = lesson.pyramid.geometry, lesson.keep(rate)
    innovations = lesson.values[:, None] - lesson.see(means)
    scale = ratio(1.0, np.sqrt(lesson.layer_mean(f"{name}_scale", innovations**2, keep)))[lesson.layer]
    fields = np.full((2, *means.shape), np.nan)
    fields[:, lesson.place, lesson.layer] = (
        innovations * scale,
        (innovations**2 - lesson.noise[:, None]) * scale**2,
    )

    first, second, lag = lesson.pyramid.pairs(np.unique(lesson.place))
    products = np.stack([fields[0, first] * fields[0, second], (fields[1, first] + fields[1, second]) / 2])
    at_lag = (lag == np.arange(len(geometry.lags))[:, None]).astype(float)
    covariance, variance = lesson.add(name, at_lag @ np.nansum(products, axis=2), keep)

    shapes = np.exp(-0.5 * (geometry.lags[:, None] / lengths(geometry)) ** 2)
    shares = np.zeros((means.shape[-1], shapes.shape[1]))
    for target in range(len(shares)):
        trust = np.sqrt(ratio(np.maximum(variance[:, target], 0), variance[:, target].max()))
        correlation = np.clip(ratio(covariance[:, target], variance[:, target]), -1, 1)
        # The white part takes what the others leave.
        shares[target, 1:] = nnls(shapes[:, 1:] * trust[:, None], correlation * trust, maxiter=1000)[0]
        shares[target, 0] = max(1 - shares[target].sum(), 0)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))
