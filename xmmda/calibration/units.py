"""A model in other units than the observations', which its metadata did not show.

A model's first times decide between two hypotheses: that its units are right, and that its values need the
factor that gives them the observations' variance. The second is for wrong units alone. Milder errors of
amplitude are the location's to correct.

A river model can be several times off for a month, hence the wide margin. A factor is undone if later times
contradict it.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from xmmda.calibration.fresh_start import TRIAL, forgetting
from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.learner import Block, Learner, Sums, Times
from xmmda.enkf.learning.samples import Samples, effective_size
from xmmda.exceptions import XmmdaWarning
from xmmda.kernels.arrays import Booleans, Floats, ratio
from xmmda.state.errors import EXPERIENCE, Errors, Quantity, running_sum

# Models in the right units are seldom off by an order of magnitude. The evidence must also reach these odds.
_IMPLAUSIBLE, _ODDS = 10, 100
GAIN = Quantity(
    "unit_factor",
    "factor that takes a model to the observations' units",
    ("own_layer", "model"),
    new_model=1.0,
)
_MOMENTS = running_sum(
    "unit_moments", "sums of raw forecasts x and observations y", "own_layer", "model", "unit_moment"
)


class Units(Learner[Combined]):
    quantities = GAIN, _MOMENTS

    @property
    def is_wanted(self) -> bool:
        return self.options.bias == "varying"

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"unit_moment": ["worth", "count", "x", "y", "xx", "xy", "yy"]}

    def gain(self, errors: Errors) -> Any:
        return 1.0 if errors[GAIN] is None else errors[GAIN]

    def sums(self, errors: Errors, forecast: Combined, samples: Samples) -> Sums:
        if not self._is_on_trial(errors).any():
            return {}
        scales, y = self.setting.scales, samples.reported
        layer = scales.source[samples.layer]
        x = samples.apply(forecast.prior.raw_means) / self._gains(errors)[layer].T
        # A value on a bound is the same in all units.
        counts = (
            np.isfinite(x) & (y > scales.low[layer]) & (y < scales.high[layer]) & (samples.layer == layer)
        )
        x, y = np.where(counts, x, 0), counts * y
        return {"moments": samples.by_time(np.stack([counts, x, y, x * x, x * y, y * y], 1))[:, : scales.own]}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        if (moments := sums.get("moments")) is not None:
            sums[_MOMENTS] = np.concatenate([effective_size(moments[..., :1]), moments], axis=-1).sum(axis=0)
        return errors

    def solve(self, errors: Errors, block: Block) -> Errors:
        if _MOMENTS not in block.new:
            return errors
        moments, current = block.total(_MOMENTS, 1.0), self._gains(errors)
        gains, is_on_trial = current.copy(), self._is_on_trial(errors, len(block.times))
        for field in self.setting.space.fields:
            before = current[field.layers.start]
            factor = _best_factor(moments[field.layers], before == 1)
            changes = is_on_trial[field.layers].all(axis=0) & (np.abs(np.log(factor / before)) > np.log(2))
            gains[field.layers, changes] = factor[changes]
            for m in np.flatnonzero(changes & (factor != 1)).tolist():
                message = f"{field.name!r} of {self.setting.names[m]!r} seems to be in other units, so it is "
                message += f"multiplied by {factor[m]:.3g}; convert it, or give its units"
                warnings.warn(message, XmmdaWarning, stacklevel=2)
        if (gains == current).all():
            return errors
        return forgetting(errors, block, gains != current, but=_MOMENTS) | {GAIN: gains}

    def _gains(self, errors: Errors) -> Floats:
        return np.asarray(self.gain(errors) + np.zeros((self.setting.scales.own, len(self.setting.names))))

    def _is_on_trial(self, errors: Errors, just_added: int = 0) -> Booleans:
        """A rescaled model stays on trial, so that a false alarm does not last."""
        counts = 0 if errors[EXPERIENCE] is None else errors[EXPERIENCE][: self.setting.scales.own]
        return np.asarray((counts - just_added < TRIAL) | (self._gains(errors) != 1))


def _best_factor(moments: Floats, is_trusted: Booleans) -> Floats:
    """For each model, from its moments (layer, model, moment) in the layers of one variable."""
    size, count, x, y, xx, xy, yy = np.moveaxis(moments, -1, 0)
    xx, xy, yy = ((ab - ratio(a * b, count)).sum(axis=0) for a, b, ab in [(x, x, xx), (x, y, xy), (y, y, yy)])
    magnitude = np.sqrt(ratio(moments[..., 6].sum(axis=0), moments[..., 4].sum(axis=0), 1.0))
    # Below this share of the squares, a variance is rounding.
    varies = (xx > 1e-12 * moments[..., 4].sum(axis=0)) & (yy > 1e-12 * moments[..., 6].sum(axis=0))
    factor = np.sqrt(ratio(yy * varies, xx * varies, 1.0))
    plain, scaled = (np.maximum(yy - 2 * k * xy + k * k * xx, 1e-12 * np.abs(yy)) for k in (1, factor))
    evidence = (size.sum(axis=0) - 2) / 2 * np.log(ratio(plain * varies, scaled * varies, 1.0))
    # Two standard errors of the logarithm of a ratio of deviations: the benefit of the doubt.
    doubt = is_trusted * 2 / np.sqrt(np.maximum(size.sum(axis=0) - 1, 1))
    # In a calm spell the variances may differ, but not the values' sizes as well.
    excess = np.minimum(
        np.abs(np.log(factor)), np.sign(np.log(factor)) * np.log(magnitude + (magnitude == 0))
    )
    is_wrong = (excess - doubt > np.log(_IMPLAUSIBLE)) & (evidence > np.log(_ODDS))
    return np.where(is_wrong, factor, 1.0)
