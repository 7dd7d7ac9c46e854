"""Parameters: layers that are uncertain, never observed, and handed back by a model as it got them.

No dynamics renew their spread, which may be gone before they are right. So while the forecasts keep drifting,
parameters take a random walk in the shapes of their first anomalies.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xmmda.cycling.analysis import ANALYSIS, Analysis
from xmmda.enkf.learning.learner import Block, Learner, Sums
from xmmda.enkf.learning.samples import Samples
from xmmda.kernels.arrays import Booleans, Floats, zeroed
from xmmda.state.errors import EXPERIENCE, Errors, Quantity, running_sum

if TYPE_CHECKING:
    from xmmda.cycling.supermodel import Supermodel

IS_PARAMETER = Quantity("is_parameter", "1 for a variable that the models leave as it is", ("layer",))
UNEXPLAINED = Quantity("unexplained_drift", "how surely the forecasts drift in spite of the parameters")
_SHAPES = Quantity("parameter_anomalies", "first anomalies of the parameters", ("state", "draw"), power=1)
LAST_ANALYSIS = running_sum("last_analysis", "mean of the latest analysis", "state", in_every_tile=True)
# Single precision rounds by less.
_UNCHANGED = 1e-6
# Of the first variance, each cycle: the paper's rate for the inflation.
_RENEWAL = 0.01


class Parameters(Learner["Supermodel"]):
    quantities = IS_PARAMETER, _SHAPES, LAST_ANALYSIS

    def sums(self, errors: Errors, forecast: Supermodel, samples: Samples) -> Sums:
        if (last := errors.sums.get(LAST_ANALYSIS)) is None:
            return {}
        core = samples.extent.core_in_places
        means, last = forecast.raw_means[core], last[core, :, None]
        is_moved = (np.abs(means - last) > _UNCHANGED * np.abs(last)).any(axis=0)
        is_present = np.isfinite(means).any(axis=0)
        sums: Sums = {"moved": 1 * is_moved, "present": 1 * is_present}
        if errors[_SHAPES] is None:
            raw = [each.at(core) for each in forecast.prior.raw]
            has_spread = np.array([each.variance[core] > 0 for each in forecast.prior.raw])
            layers = np.flatnonzero((is_present & ~is_moved).any(axis=-1) & has_spread.any(axis=(0, 1)))
            sums["spread"] = has_spread.sum(axis=(1, 2))
            sums["shapes"] = [(samples.extent.core, layers, [each.anomalies[:, layers] for each in raw])]
        return sums

    def solve(self, errors: Errors, block: Block) -> Errors:
        analysis: Analysis = block.new[ANALYSIS]
        last = block.sums.get(LAST_ANALYSIS)
        block.sums[LAST_ANALYSIS] = zeroed(analysis.mean)
        if last is None:
            return errors
        is_parameter = ((block.new["present"] > 0) & (block.new["moved"] == 0)).any(axis=-1)
        if errors[EXPERIENCE] is not None:
            is_parameter &= ~errors[EXPERIENCE].any(axis=1)
        is_uncertain = analysis.variance[:, is_parameter] > (_UNCHANGED * last[:, is_parameter]) ** 2
        is_parameter[is_parameter] = is_uncertain.any(axis=0)
        if is_parameter.any() and errors[_SHAPES] is None:
            widest = int(block.new["spread"].argmax())
            shapes = np.zeros((*last.shape, self.setting.sizes[widest]))
            for core, layers, anomalies in block.new["shapes"]:
                shapes[core, layers] = anomalies[widest] * is_parameter[layers, None]
            errors |= {_SHAPES: shapes}
        return errors | {IS_PARAMETER: 1.0 * is_parameter}


def parameter_steps(errors: Errors) -> Floats | None:
    """Patterns (place, layer, k) whose outer products sum to the covariance of the walk's steps."""
    if errors[_SHAPES] is None or not errors[UNEXPLAINED]:
        return None
    return np.asarray(errors[_SHAPES] * np.sqrt(errors[UNEXPLAINED] * _RENEWAL / errors[_SHAPES].shape[-1]))


def parameter_layers(errors: Errors, layers: int) -> Booleans:
    return np.zeros(layers, bool) if errors[IS_PARAMETER] is None else errors[IS_PARAMETER] > 0


def follows_analysis(errors: Errors) -> bool:
    """Otherwise the errors are the initial ensemble's, and say nothing of the models."""
    return LAST_ANALYSIS in errors.sums
