"""The analysis, as a cycle learns from it.

The tiles' sums are of the forecast alone. The analysis joins them whole, as its moments.
"""

from __future__ import annotations

from typing import NamedTuple

from xmmda.grids.localisation import Localisation
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble

# Its key among the sums.
ANALYSIS = "analysis"


class Analysis(NamedTuple):
    """The first three are (place, layer), and the others have a row for each observation that was used.

    ``before`` and ``after`` are H of the forecast's members and of the analysis's. ``misses`` are the
    departures from the forecast, as far as they are credible.
    """

    mean: Floats
    variance: Floats
    forecast_variance: Floats
    observed: ObservationVector
    before: Ensemble
    after: Ensemble
    misses: Floats
    localisation: Localisation

    @property
    def departures(self) -> Floats:
        return self.observed.values - self.before.mean
