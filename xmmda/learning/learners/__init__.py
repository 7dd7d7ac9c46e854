"""Everything that is learned, in the order of learning."""

from __future__ import annotations

from xmmda.learning.learners.bias import Bias
from xmmda.learning.learners.blend import Blend, ResidualCorrelation
from xmmda.learning.learners.inflation import Inflation, InflationOfBlend, LocalInflation
from xmmda.learning.learners.model_error import ModelErrorCorrelation, ModelErrorVariances
from xmmda.learning.learners.model_error_matrix import ModelErrorMatrix
from xmmda.learning.learners.radius import AutomaticRadius
from xmmda.learning.learners.static_covariance import StaticCovariance
from xmmda.learning.learners.weights import WeightCorrections

_FIRST = (Inflation, ModelErrorMatrix, StaticCovariance, ModelErrorVariances, Bias)
# With the paper's weights, or with none.
PUBLISHED = (*_FIRST, ModelErrorCorrelation, LocalInflation, AutomaticRadius)
REGRESSION = (*_FIRST, WeightCorrections, ResidualCorrelation, Blend, InflationOfBlend, AutomaticRadius)

QUANTITIES = list(dict.fromkeys(q for learner in (*PUBLISHED, *REGRESSION) for q in learner.quantities))
