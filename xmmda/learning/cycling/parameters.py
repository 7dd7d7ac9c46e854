"""Parameters: layers that are uncertain, never observed, and handed back by a model as it got them.

No dynamics renew their spread, which may be gone before they are right. So while the forecasts keep drifting,
parameters take a random walk in the shapes of their first anomalies.
"""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import EXPERIENCE, Learner, Members, TrainingCase

IS_PARAMETER = Quantity("is_parameter", "1 for a variable that the models leave as it is", ("layer",))
UNEXPLAINED = Quantity("unexplained_drift", "how surely the forecasts drift in spite of the parameters")
_SHAPES = Quantity("parameter_anomalies", "first anomalies of the parameters", ("state", "draw"), power=1)
LAST_ANALYSIS = running_sum("last_analysis", "mean of the latest analysis", "state")
# Single precision rounds by less.
_UNCHANGED = 1e-6
# Of the first variance, each cycle: the paper's rate for the inflation.
_RENEWAL = 0.01


class Parameters(Learner):
    quantities = IS_PARAMETER, _SHAPES, LAST_ANALYSIS
    needs_samples = False
    is_wanted = True

    def extract(self, members: Members) -> dict[str, Floats]:
        return {"anomalies": max(members.raw, key=lambda each: np.count_nonzero(each.variance)).anomalies}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        last, case.sums[LAST_ANALYSIS] = case.sums.get(LAST_ANALYSIS), np.nan_to_num(case.analysis.mean)
        if last is None:
            return errors
        means, spread = case.forecast.arrays["raw_means"], case.analysis.variance
        is_kept = np.isclose(means, last[..., None], rtol=_UNCHANGED, atol=0) | np.isnan(means)
        is_static = (is_kept.all(axis=0) & np.isfinite(means).any(axis=0)).any(axis=-1)
        is_uncertain = (spread > (_UNCHANGED * last) ** 2).any(axis=0)
        is_unobserved = True if errors[EXPERIENCE] is None else ~errors[EXPERIENCE].any(axis=1)
        is_parameter = is_static & is_uncertain & is_unobserved
        if is_parameter.any() and errors[_SHAPES] is None:
            errors |= {_SHAPES: case.forecast.extracts["anomalies"] * is_parameter[:, None]}
        return errors | {IS_PARAMETER: 1.0 * is_parameter}


def parameter_steps(errors: Errors) -> Floats | None:
    """Patterns (place, layer, k) whose outer products sum to the covariance of the walk's steps."""
    if errors[_SHAPES] is None or not errors[UNEXPLAINED]:
        return None
    return np.asarray(errors[_SHAPES] * np.sqrt(errors[UNEXPLAINED] * _RENEWAL / errors[_SHAPES].shape[-1]))


def parameter_layers(errors: Errors, layers: int) -> Booleans:
    return np.zeros(layers, bool) if errors[IS_PARAMETER] is None else errors[IS_PARAMETER] > 0


def follows_analysis(case: TrainingCase) -> bool:
    """Otherwise the errors are the initial ensemble's, and say nothing of the models."""
    return LAST_ANALYSIS in case.errors.sums
