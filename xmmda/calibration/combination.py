"""The default combination, for forecasts that people use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from xmmda.calibration.between_models import BetweenModels
from xmmda.calibration.cases import Cases
from xmmda.calibration.climate import Climate
from xmmda.calibration.covariance import Covariance, hybrid
from xmmda.calibration.dependence import LeadCorrelation
from xmmda.calibration.forecast import Calibration
from xmmda.calibration.fresh_start import FreshStart
from xmmda.calibration.layers import LayerCorrelation
from xmmda.calibration.model import LOCATION
from xmmda.calibration.patterns import LONGEST_BLOCK, Patterns
from xmmda.calibration.performance import Performance
from xmmda.calibration.persistence import Persistence
from xmmda.calibration.regression import Coefficients
from xmmda.calibration.transforms import Transforms
from xmmda.calibration.units import Units
from xmmda.calibration.usual import Usual
from xmmda.enkf.combination import COMMON_LEARNERS, Combination
from xmmda.enkf.combined import Combined, Region
from xmmda.enkf.hybrid import Hybrid
from xmmda.enkf.learning.bias import Bias
from xmmda.enkf.learning.experience import Experience
from xmmda.enkf.learning.learner import Learner
from xmmda.enkf.learning.model_error import is_compact
from xmmda.enkf.learning.radius import AutomaticRadius
from xmmda.enkf.local import PATCH_PLACES
from xmmda.enkf.prior import Prior
from xmmda.enkf.solver import Absorbed
from xmmda.enkf.weighted_mean import WeightedMean
from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.state.errors import Errors


class Calibrated(Combination):
    learners: ClassVar[Sequence[type[Learner[Any]]]] = (
        *(*COMMON_LEARNERS, Bias, Climate, Coefficients, BetweenModels, Transforms, Persistence, Performance),
        *(
            Usual,
            Cases,
            Covariance,
            Patterns,
            LeadCorrelation,
            AutomaticRadius,
            Experience,
            LayerCorrelation,
            Units,
            FreshStart,
        ),
    )
    extends_regions = models_bounds = True

    @property
    def longest_block(self) -> int:
        """Noise of the paper's Q, and a user's H, are for one time."""
        is_plain = is_compact(self.setting) or self.options.model_error is None
        return LONGEST_BLOCK if is_plain and self.options.obs_operator is None else 1

    def halo(self, errors: Sequence[Errors], *, learning: bool) -> int:
        corrected = learning or any(each[LOCATION] is not None for each in errors)
        area = max(PATCH_PLACES, self.setting.space.geometry.area_size)
        return area * (corrected and self.options.correlated_errors)

    def hybrid(self, errors: Errors) -> Hybrid | None:
        """A user's H has no place to measure distances from."""
        return hybrid(errors, self.setting) if self.options.obs_operator is None else None

    def with_model_error(self, prior: Prior, geometry: Geometry) -> Prior:
        """A learned, compact Q enters the weights as it is; noise is added for what is left after them."""
        return prior if is_compact(self.setting) else super().with_model_error(prior, geometry)

    def combine(
        self, prior: Prior, region: Region, absorbed: Sequence[Absorbed], inflation: Floats | float
    ) -> Combined:
        return Calibration(WeightedMean(self.setting, prior, region), self.result_models)

    def restart(
        self, members: Floats, columns: Sequence[Integers], before: Sequence[Ensemble]
    ) -> list[Floats]:
        """Each model's own anomalies, about the combined mean.

        The issued members are stretched point by point, and their spread is a function of the models'. If
        the models went on from them, both would compound from lead to lead until a model blew up.
        """
        mean = members.mean(axis=-1, keepdims=True)
        pairs = zip(before, self.sizes, strict=True)
        return [mean + own.anomalies if size > 1 else mean for own, size in pairs]

    def _resized(self, moment: Moment, ensemble: Ensemble, size: int) -> Ensemble:
        return ensemble.resized(size, self.options.seed).spaced()
