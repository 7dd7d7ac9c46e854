"""Everything that is learned, in the order of learning."""

from __future__ import annotations

from xmmda.learning.calibration.dependence import LeadCorrelation, PlaceCorrelation
from xmmda.learning.calibration.layers import LayerCorrelation
from xmmda.learning.calibration.location import Location
from xmmda.learning.calibration.persistence import Persistence
from xmmda.learning.calibration.scale import Scale
from xmmda.learning.calibration.transforms import Transforms
from xmmda.learning.calibration.units import Units
from xmmda.learning.cycling.disagreement import Disagreement
from xmmda.learning.cycling.drift import Drift
from xmmda.learning.cycling.parameters import Parameters
from xmmda.learning.cycling.radius import LikelyRadius
from xmmda.learning.cycling.relaxation import Relaxation
from xmmda.learning.cycling.tendencies import Tendencies
from xmmda.learning.cycling.weights import Weights
from xmmda.learning.learners.bias import Bias, Climate
from xmmda.learning.learners.cycles import Cycles
from xmmda.learning.learners.experience import Experience
from xmmda.learning.learners.inflation import Inflation, LocalInflation
from xmmda.learning.learners.inherited import Inherited
from xmmda.learning.learners.model_error import ModelErrorCorrelation, ModelErrorVariances
from xmmda.learning.learners.model_error_matrix import ModelErrorMatrix
from xmmda.learning.learners.radius import AutomaticRadius
from xmmda.learning.learners.static_covariance import StaticCovariance

_FIRST = (Cycles, ModelErrorMatrix, StaticCovariance, ModelErrorVariances)
_LAST = (AutomaticRadius, Experience)
# With the paper's weights, or with none.
PUBLISHED = (Inflation, *_FIRST, Inherited, Bias, ModelErrorCorrelation, LocalInflation, *_LAST)
# The default, for forecasts that people use.
_MEAN = (*_FIRST, Inherited, Bias, Climate, Location, PlaceCorrelation)
CALIBRATED = (Transforms, *_MEAN, Scale, Persistence, LeadCorrelation, LayerCorrelation, *_LAST, Units)
# The default, for states that models go on from.
_OF_ANALYSES = (Parameters, Weights, Drift, Disagreement, Tendencies, Relaxation, LikelyRadius)
CYCLING = (*_FIRST, ModelErrorCorrelation, *_OF_ANALYSES, Experience)
