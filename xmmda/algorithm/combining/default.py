"""The default combination, for forecasts that people use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from xmmda.algorithm.combining.interface import Combination, Combined, Region
from xmmda.algorithm.combining.regression import DistributionalRegression
from xmmda.algorithm.combining.weighted_mean import WeightedMean, area_size
from xmmda.algorithm.local import PATCH_PLACES
from xmmda.algorithm.prior import Prior
from xmmda.algorithm.solver import Absorbed
from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.learning.calibration.location import POINT_WEIGHTS
from xmmda.learning.catalogue import CALIBRATED
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Learner
from xmmda.learning.learners.model_error import is_compact


class Calibrated(Combination):
    learners: ClassVar[Sequence[type[Learner]]] = CALIBRATED
    extends_regions = models_bounds = True

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        corrected = learning or any(each[POINT_WEIGHTS] is not None for each in errors)
        area = max(PATCH_PLACES, area_size(self.setting.space.geometry))
        return area * (corrected and self.options.correlated_errors)

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        """A learned, compact Q enters the weights as it is; noise is added for what is left after them."""
        return prior if is_compact(self.setting) else super().with_model_error(prior, geometry)

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        return DistributionalRegression(
            WeightedMean(self.setting, prior, region), self.result_models, inflation
        )

    def restart(self, members: Floats, columns: Sequence[Integers], prior: Prior) -> list[Floats]:
        """Each model's own anomalies, about the combined mean.

        The issued members are stretched point by point, and their spread is a function of the models'. If
        the models went on from them, both would compound from lead to lead until a model blew up.
        """
        mean = members.mean(axis=-1, keepdims=True)
        pairs = zip(prior.ensembles, self.sizes, strict=True)
        return [mean + own.anomalies if size > 1 else mean for own, size in pairs]

    def _resized(self, moment: Moment, ensemble: Ensemble, size: int) -> Ensemble:
        return ensemble.resized(size, self.options.seed).spaced()
