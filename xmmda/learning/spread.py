"""The combination's variance: the paper's inflation, inflation by place, and the blend."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from xmmda.kernels.arrays import Floats, ratio
from xmmda.learning.lesson import Lesson
from xmmda.learning.pyramid import Shrinkage

INFLATION_BOUNDS = (0.1, 100.0)
# The level for the whole domain is found apart.
_LOCAL = Shrinkage(domain=np.inf, local=4)
# Once past errors give the level, the spread counts as it is and disagreement must earn its place.
_BLEND_PRIOR = np.array([1.0, 0.0, 0.0])
_SAMPLING_SHORTFALL = 1.3
_BLEND_PENALTY = np.array([1.0, 1.0, 0.0])


def updated_inflation(
    current: float, innovations: Floats, noise: Floats, variances: Floats, rate: float
) -> float:
    """The paper's ``λ̂ = (dᵀd - tr R) / tr(H P Hᵀ)``, smoothed in time and bounded."""
    if not variances.sum() > 0:
        return current
    estimate = (innovations @ innovations - noise.sum()) / variances.sum()
    return float(min(max(rate * estimate + (1 - rate) * current, INFLATION_BOUNDS[0]), INFLATION_BOUNDS[1]))


def _excess_and_scale(
    name: str, lesson: Lesson, mean: Floats, expected: Floats, keep: float
) -> tuple[Floats, Floats]:
    """``d² - r``, and one over its typical size; the floor keeps a collapsed spread from ruling the fit."""
    squares = (lesson.values - lesson.see(mean)) ** 2
    typical = lesson.layer_mean(f"{name}_scale", squares, keep)[lesson.layer]
    return squares - lesson.noise, ratio(2.0, expected + lesson.noise + typical)


def learn_local_inflation(
    lesson: Lesson, mean: Floats, variance: Floats, rate: float | None, *, domain_wide: bool
) -> Floats:
    """The factor (place, layer) that takes ``variance`` to that of the errors of ``mean``."""
    keep, expected = lesson.keep(rate), lesson.see(variance)
    excess, scale = _excess_and_scale("inflation", lesson, mean, expected, keep)
    if domain_wide:
        # The overall factor may be far from 1, which is no reason to shrink it.
        needed = lesson.layer_mean("inflation_needed", excess * scale, keep)
        given = lesson.layer_mean("inflation_given", expected * scale, keep)
        level = np.clip(ratio(needed, given, 1.0), *INFLATION_BOUNDS)
        expected = expected * level[lesson.layer]
    features, targets = (expected * scale)[:, None, None], ((excess - expected) * scale)[:, None]
    factor = 1 + lesson.regress("inflation", features, targets, keep, _LOCAL)[..., 0, 0]
    return np.clip(factor * level if domain_wide else factor, *INFLATION_BOUNDS)


def learn_blend(
    lesson: Lesson, mean: Floats, terms: Floats, current: Floats | None, rate: float | None, *, cycling: bool
) -> Floats:
    """Factors (layer, term) for ``terms`` (place, layer, term): spread, disagreement and a constant."""
    keep, features = lesson.keep(rate), lesson.see(terms)
    expected = (features * (_BLEND_PRIOR if current is None else current[lesson.layer])).sum(axis=1)
    excess, scale = _excess_and_scale("blend", lesson, mean, expected, keep)
    samples = np.column_stack([features, excess]) * scale[:, None]
    # A field of p observations is taken to be worth √p independent ones.
    worth = ratio(1.0, np.sqrt(lesson.by_layer(np.ones(len(samples)))))[:, None, None]
    sums = lesson.add("blend", worth * lesson.by_layer(samples[:, :3, None] * samples[:, None]), keep)

    blend = np.tile(_BLEND_PRIOR, (len(sums), 1))
    # A small shortfall is what sampling leaves, and keeps the members' shape; a large one is model error.
    blend[:, 0] = np.clip(ratio(sums[:, 2, 3], sums[:, 2, 0], 1.0), 1, _SAMPLING_SHORTFALL)
    least = np.zeros_like(blend)
    # In a cycle, a spread that is cut and then topped up with noise loses the dynamics for good.
    least[:, 0] = blend[:, 0] if cycling else INFLATION_BOUNDS[0]
    for layer in np.flatnonzero(sums.any(axis=(1, 2))):
        gram = sums[layer, :, :3] + np.diag(_BLEND_PENALTY)
        cross = sums[layer, :, 3] + _BLEND_PENALTY * blend[layer] - gram @ least[layer]
        free = np.flatnonzero(gram.diagonal() > 0)
        unit = 1 / np.sqrt(gram.diagonal()[free])
        root = np.linalg.cholesky(gram[np.ix_(free, free)] * np.outer(unit, unit) + 1e-9 * np.eye(len(free)))
        blend[layer, free] = (
            least[layer, free] + unit * nnls(root.T, np.linalg.solve(root, cross[free] * unit))[0]
        )
    return blend
