"""A model in other units than the observations', which its metadata did not show.

A model's first times decide between two hypotheses: that its units are right, and that its values need the
factor that gives them the observations' variance. The second is for wrong units alone. Milder errors of
amplitude are the location's to correct.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.kernels.arrays import Booleans, Floats, ratio
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import EXPERIENCE, Learner, TrainingCase
from xmmda.learning.learners.model_error import MODEL_ERROR, MODEL_ERROR_COVARIANCE
from xmmda.learning.learners.radius import RADIUS
from xmmda.learning.pooling import Record, summed
from xmmda.learning.samples import worth_of

# Models in the right units are seldom off by an order of magnitude. The evidence must also reach these odds.
_IMPLAUSIBLE, _ODDS = 10, 100
# After so many times, starting again would cost more than it could gain.
_TRIAL = 30
GAIN = Quantity("unit_factor", "factor that takes a model to the observations' units", ("own_layer", "model"))
_MOMENTS = running_sum(
    "unit_moments", "sums of raw forecasts x and observations y", "own_layer", "model", "unit_moment"
)


class Units(Learner):
    quantities = GAIN, _MOMENTS
    follows = True

    @property
    def is_wanted(self) -> bool:
        return self.options.bias == "varying"

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"unit_moment": ["worth", "count", "x", "y", "xx", "xy", "yy"]}

    def gain(self, errors: Errors) -> Any:
        return 1.0 if errors[GAIN] is None else errors[GAIN]

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        space, own = self.setting.space, self.setting.scales.own
        current = self.gain(errors) + np.zeros((own, len(self.setting.names)))
        # A rescaled model stays on trial, so that a false alarm does not last.
        on_trial = (errors[EXPERIENCE][:own] <= _TRIAL) | (current != 1)
        if not on_trial.any():
            return errors
        moments, gain = case.pool(_MOMENTS, _added, lambda: self._moments(case, current)), current.copy()
        messages = []
        for field in space.fields:
            before = current[field.layers.start]
            factor = _best_factor(moments[field.layers], before == 1)
            changes = on_trial[field.layers].all(axis=0) & (np.abs(np.log(factor / before)) > np.log(2))
            gain[field.layers, changes] = factor[changes]
            for m in np.flatnonzero(changes & (factor != 1)).tolist():
                message = f"{field.name!r} of {self.setting.names[m]!r} seems to be in other units, so it is "
                message += f"multiplied by {factor[m]:.3g}; convert it, or give its units"
                messages.append(message)
        if (gain == current).all():
            return errors
        return self._forgetting(errors, case, gain != current, messages) | {GAIN: gain}

    def _moments(self, case: TrainingCase, gain: Floats) -> Floats:
        samples, scales = case.unscaled, self.setting.scales
        layer, y = scales.source[samples.layer], samples.values[:, None]
        x = case.sampled("raw_means") / gain[layer]
        # A value on a bound is the same in all units.
        is_inside = (samples.values > scales.low[layer]) & (samples.values < scales.high[layer])
        counts = np.isfinite(x) & (is_inside & (samples.layer == layer))[:, None]
        x, y = np.where(counts, x, 0), counts * y
        return samples.by_layer(np.stack([counts, x, y, x * x, x * y, y * y], axis=-1))[: scales.own]

    def _forgetting(
        self, errors: Errors, case: TrainingCase, changed: Booleans, messages: list[str]
    ) -> Errors:
        """All is learned again if the record is short; otherwise only what belongs to the newcomer."""
        where = None if errors[EXPERIENCE].max() <= _TRIAL else changed[self.setting.scales.source]
        case.pool(GAIN, _forget_pooled, None, where, messages)
        _forget(case.sums, where)
        if where is not None:
            return errors | {q: _cleared(q, values, where) for q, values in errors.values.items()}
        prescribed = (
            () if isinstance(self.options.model_error, str) else (MODEL_ERROR, MODEL_ERROR_COVARIANCE)
        )
        return replace(errors, values={}) | {quantity: errors[quantity] for quantity in (RADIUS, *prescribed)}


def _added(record: Record, parts: Sequence[Floats]) -> Floats:
    sums = summed(parts)
    return record.add([np.concatenate([worth_of(sums[..., :1]), sums], axis=-1)], _MOMENTS, 1.0)


def _forget_pooled(record: Record, _: object, where: Booleans | None, messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, XmmdaWarning, stacklevel=2)
    _forget(record.sums, where)


def _forget(sums: dict[Quantity, Floats], where: Booleans | None) -> None:
    for quantity in set(sums) - {_MOMENTS}:
        if where is None:
            del sums[quantity]
        else:
            sums[quantity] = _cleared(quantity, sums[quantity], where)


def _cleared(quantity: Quantity, values: Floats, where: Booleans) -> Floats:
    """Without what is known of some (layer, model)."""
    dims = ("place", "layer", *quantity.dims[1:]) if "state" in quantity.dims else quantity.dims
    if not {"layer", "model"} <= set(dims):
        return values
    others = [axis for axis, dim in enumerate(dims) if dim not in ("layer", "model")]
    return np.where(np.expand_dims(where, others), np.nan if quantity.has_gaps else 0, values)


def _best_factor(moments: Floats, is_trusted: Booleans) -> Floats:
    """For each model, from its moments (layer, model, moment) in the layers of one variable."""
    worth, count, x, y, xx, xy, yy = np.moveaxis(moments, -1, 0)
    xx, xy, yy = ((ab - ratio(a * b, count)).sum(axis=0) for a, b, ab in [(x, x, xx), (x, y, xy), (y, y, yy)])
    size = np.sqrt(ratio(moments[..., 6].sum(axis=0), moments[..., 4].sum(axis=0), 1.0))
    # Below this share of the squares, a variance is rounding.
    varies = (xx > 1e-12 * moments[..., 4].sum(axis=0)) & (yy > 1e-12 * moments[..., 6].sum(axis=0))
    factor = np.sqrt(ratio(yy * varies, xx * varies, 1.0))
    plain, scaled = (np.maximum(yy - 2 * k * xy + k * k * xx, 1e-12 * np.abs(yy)) for k in (1, factor))
    evidence = (worth.sum(axis=0) - 2) / 2 * np.log(ratio(plain * varies, scaled * varies, 1.0))
    # Two standard errors of the logarithm of a ratio of deviations: the benefit of the doubt.
    doubt = is_trusted * 2 / np.sqrt(np.maximum(worth.sum(axis=0) - 1, 1))
    # In a calm spell the variances may differ, but not the values' sizes as well.
    excess = np.minimum(np.abs(np.log(factor)), np.sign(np.log(factor)) * np.log(size + (size == 0)))
    is_wrong = (excess - doubt > np.log(_IMPLAUSIBLE)) & (evidence > np.log(_ODDS))
    return np.where(is_wrong, factor, 1.0)
