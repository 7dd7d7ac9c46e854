"""What users' predictors add to the model.

    μ' = μ + σ · shift(u) - δ · (s - s̄) - γ · (c - c̄)
    σ' = σ · exp(stretch(u))

``shift`` and ``stretch`` are a ``Surface`` for each layer. ``s`` are the static predictors and ``c`` the
model's own climate. ``δ`` and ``γ`` are the slopes of the bias by them, and ``s̄`` and ``c̄`` their values at
the places that the bias was learned from.

The last two terms are zero at an observed place. A place that is new to the errors has no climate yet, and
takes a ``δ`` that was fitted without it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.calibration.model import Prediction
from xmmda.enkf.learning.cycles import LABELS, harmonics
from xmmda.enkf.prior import by_model
from xmmda.kernels.arrays import Booleans, Floats, zeroed
from xmmda.kernels.fitting.gaps import averaged
from xmmda.kernels.fitting.surface import Surface
from xmmda.state.errors import Errors, Quantity
from xmmda.state.setting import Setting

USUAL = Quantity(
    "predictor_means",
    "mean of each predictor in the record",
    ("state", "column"),
    has_gaps=True,
    is_borrowed=True,
)
STATIC_SLOPES = Quantity(
    "static_slopes", "slope of the bias by each static predictor", ("layer", "column", "model", "given")
)
CLIMATE_BIAS = Quantity(
    "climate_bias",
    "bias that a model's own climate implies at a place with no record",
    ("state", "model"),
    power=1,
    has_gaps=True,
)
SURFACE = tuple(
    Quantity(f"surface_{name}", description, ("layer", *dims))
    for name, description, *dims in [
        ("standard", "mean of each feature, and the inverse of its deviation", "moment", "feature"),
        ("constant", "constant of the shift and of the log stretch", "effect"),
        ("slopes", "their slopes by each standardised feature", "feature", "effect"),
        ("centres", "standardised features of the kernels' centres", "centre", "feature"),
        ("metrics", "factor on each feature in a kernel's distance", "kernel", "feature"),
        ("weights", "weight of each centre", "kernel", "centre", "effect"),
        ("precision", "inverse of the features' correlation", "feature", "other_feature"),
        ("earned", "share of the error's variance that each feature removes", "feature"),
    ]
)
_FIRST_HARMONICS = [i for i, label in enumerate(LABELS) if "first" in label]
OWN_FEATURES = ["mean", "anomaly", "log spread", *(LABELS[i] for i in _FIRST_HARMONICS)]


def feature_labels(labels: Sequence[str]) -> list[str]:
    kinds = {"departure of": labels, "usual": labels, "forecast's": OWN_FEATURES}
    return [f"{kind} {label}" for kind, own in kinds.items() for label in own]


def is_static(setting: Setting) -> Booleans:
    return np.array([column.is_static for column in setting.predictors])


def features(errors: Errors, plain: Prediction, layer: int) -> Floats:
    """(time, place, feature). The bias has taken each place's mean, so a predictor is split at its own."""
    base = plain.design.base
    extra, static, usual = base.prior.extra, is_static(base.setting), errors[USUAL][:, layer]
    assert extra is not None
    variance = plain.variance[..., layer]
    own = (
        plain.location[..., layer],
        plain.design.anomaly[..., layer],
        np.log(np.where(variance > 0, variance, np.nan)),
    )
    waves = harmonics(base.prior.moments)[:, None, _FIRST_HARMONICS]
    found = np.empty((*extra.shape[:2], 2 * len(static) + len(OWN_FEATURES)))
    departure, level, rest = np.split(found, [len(static), 2 * len(static)], axis=-1)
    np.subtract(extra, usual, out=departure)
    departure[..., static] = 0
    level[:] = usual
    level[..., static] = extra[..., static]
    rest[..., : len(own)] = np.stack(own, axis=-1)
    rest[..., len(own) :] = waves
    return found


def corrected(errors: Errors, plain: Prediction) -> Prediction:
    """Where every predictor is missing, the forecast is the one without them."""
    base = plain.design.base
    if base.prior.extra is None or errors[USUAL] is None:
        return plain
    location, variance, static = plain.location.copy(), plain.variance.copy(), is_static(base.setting)
    if errors[STATIC_SLOPES] is not None:
        departure = zeroed(base.prior.extra[:, :, None, static] - errors[USUAL][..., static])
        alone, beside = np.einsum("tplc,lcmg->gmtpl", departure, errors[STATIC_SLOPES][:, static])
        # A place that is new to the errors has no climate yet.
        both = beside + by_model(errors[CLIMATE_BIAS])
        location -= base.of(np.where(np.isnan(both), alone, both))
    if errors[SURFACE[0]] is None:
        return plain._replace(location=location)
    has_any = np.isfinite(base.prior.extra[..., ~static if (~static).any() else static]).any(axis=-1)
    for layer in np.flatnonzero(errors[SURFACE[0]].any(axis=(1, 2))).tolist():
        surface = Surface._make(errors[quantity][layer] for quantity in SURFACE)
        rows = has_any & (variance[..., layer] > 0)
        found = surface.standardised(features(errors, plain, layer)[rows])
        mean, scatter = averaged(surface.at, found, surface.precision)
        location[rows, layer] += np.sqrt(variance[rows, layer]) * mean[:, 0]
        variance[rows, layer] *= np.exp(2 * mean[:, 1]) + scatter[:, 0]
    return plain._replace(location=location, variance=variance)
