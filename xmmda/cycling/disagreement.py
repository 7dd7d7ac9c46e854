"""How much of the models' disagreement is an error of their weighted mean.

If their errors were independent, it would be ``Σ wₘ² δₘ²``. Weights may cancel related errors instead, so a
share of that is fitted to the innovations, by Fisher scoring.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xmmda.cycling.parameters import follows_analysis
from xmmda.enkf.learning.learner import Block, Learner, Sums
from xmmda.enkf.learning.samples import Samples
from xmmda.kernels.arrays import ratio
from xmmda.kernels.fitting.ridge import SHARE_PRECISION
from xmmda.state.errors import Errors, Quantity, running_sum

if TYPE_CHECKING:
    from xmmda.cycling.supermodel import Supermodel

DISAGREEMENT_SHARE = Quantity("disagreement_share", "share of the disagreement that is added", default=1.0)
_INFORMATION = running_sum("disagreement_information", "precision of that share, beyond its prior's")


class Disagreement(Learner["Supermodel"]):
    quantities = DISAGREEMENT_SHARE, _INFORMATION

    @property
    def is_wanted(self) -> bool:
        return len(self.setting.names) > 1

    def sums(self, errors: Errors, forecast: Supermodel, samples: Samples) -> Sums:
        if not follows_analysis(errors):
            return {}
        total = samples.apply(forecast.outline.ensemble.variance) + samples.noise
        part = ratio(samples.apply(forecast.disagreement), total)
        squares = ratio((samples.values - samples.apply(forecast.outline.uninflated.mean)) ** 2, total)
        return {_INFORMATION: part @ part / 2, DISAGREEMENT_SHARE: part @ (squares - 1) / 2}

    def solve(self, errors: Errors, block: Block) -> Errors:
        if _INFORMATION not in block.new:
            return errors
        step = block.new[DISAGREEMENT_SHARE] / (SHARE_PRECISION + block.total(_INFORMATION, block.keep()))
        return errors | {DISAGREEMENT_SHARE: float(np.clip(errors[DISAGREEMENT_SHARE] + step, 0, 1))}
