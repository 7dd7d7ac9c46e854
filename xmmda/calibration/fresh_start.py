"""Learning anew where the first times prove to have been wrong.

They had no record to be screened by. So once there is one time more than a record needs, the most extreme of
them is judged by the others.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from xmmda.enkf import extremes
from xmmda.enkf.combined import Combined
from xmmda.enkf.extremes import HIGH, HIGHEST, LOW, LOWEST, SETTLED, TIMES
from xmmda.enkf.learning.learner import Block, Learner
from xmmda.enkf.learning.model_error import MODEL_ERROR, MODEL_ERROR_COVARIANCE
from xmmda.enkf.learning.radius import RADIUS
from xmmda.exceptions import XmmdaWarning
from xmmda.kernels.arrays import Booleans, Floats
from xmmda.kernels.outliers import among_others, is_marked, is_unheard_of
from xmmda.kernels.ranges import Range
from xmmda.state.errors import EXPERIENCE, Errors, Quantity

# After so many times, starting again would cost more than it could gain.
TRIAL = 30


class FreshStart(Learner[Combined]):
    quantities = ()

    @property
    def is_wanted(self) -> bool:
        return self.options.gross_error is not None

    def solve(self, errors: Errors, block: Block) -> Errors:
        setting, scales = self.setting, self.setting.scales
        records = extremes.joined(errors, setting)
        times = records[..., TIMES].T
        is_due = (times > SETTLED) & (times <= SETTLED + len(block.times))
        if not is_due.any():
            return errors
        # Errors of an older format have much experience, and no record.
        experience = errors[EXPERIENCE][: scales.own].T
        is_due &= np.vstack([experience, experience.max(axis=0)]) <= TRIAL

        ends, inner = records.T[[LOWEST, HIGHEST]], records.copy()
        inner[..., [LOWEST, HIGHEST]] = records[..., [LOW, HIGH]]
        inner[..., TIMES] = np.where(times > SETTLED, times - 1, np.nan).T
        norm = extremes.norm_of(
            inner, setting, extremes.bounds_of(setting), extremes.may_be_temperature(setting.space)
        )
        witnesses = among_others(Range(*ends), (norm.record.low + norm.record.high) / 2)
        is_bad = is_due & (is_marked(ends, norm) | is_unheard_of(ends, norm, witnesses))
        if not is_bad.any():
            return errors
        self._warn(ends, is_bad)
        sources = is_bad[0] | is_bad[1]
        return forgetting(errors, block, (sources[:-1] | sources[-1]).T)

    def _warn(self, ends: Floats, is_bad: Booleans) -> None:
        sources = [*(f"the model {name!r}" for name in self.setting.names), "the observations"]
        for field in self.setting.space.fields:
            for k, source in enumerate(sources):
                if len(values := ends[:, k, field.layers][is_bad[:, k, field.layers]]):
                    message = (
                        f"{source} had absurd values of {str(field.name)!r} in the first times, such as "
                        f"{values[0]:.6g}, so what was learned from those times is dropped"
                    )
                    warnings.warn(message, XmmdaWarning, stacklevel=2)


def forgetting(errors: Errors, block: Block, changed: Booleans, but: Quantity | None = None) -> Errors:
    """All is learned again if the record is short; otherwise only what belongs to some (layer, model)."""
    sums, setting = block.sums, block.setting
    forgotten = [quantity for quantity in sums if quantity != but]
    if errors[EXPERIENCE].max() > TRIAL:
        where = changed[setting.scales.source]
        sums |= {quantity: _cleared(quantity, sums[quantity], where) for quantity in forgotten}
        return errors | {q: _cleared(q, values, where) for q, values in errors.values.items()}
    for quantity in forgotten:
        del sums[quantity]
    is_learned = isinstance(setting.options.model_error, str)
    kept = [RADIUS] if is_learned else [RADIUS, MODEL_ERROR, MODEL_ERROR_COVARIANCE]
    return replace(errors, values={}) | {q: errors[q] for q in kept if errors[q] is not None}


def _cleared(quantity: Quantity, values: Floats, where: Booleans) -> Floats:
    """Without what is known of some (layer, model)."""
    dims = ("place", "layer", *quantity.dims[1:]) if "state" in quantity.dims else quantity.dims
    if not {"layer", "model"} <= set(dims):
        return values
    others = [axis for axis, dim in enumerate(dims) if dim not in ("layer", "model")]
    return np.where(np.expand_dims(where, others), np.nan if quantity.has_gaps else 0, values)
