"""What learning reads of a forecast. It has no members, so tiles can hand it to their neighbours."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from xmmda.grids.localisation import Localisation
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble


class ForecastSummary(NamedTuple):
    """``experience`` is how many times had been learned from when the forecast was made.

    ``arrays`` have places first. The combination's ``mean`` and ``variance``, and each model's ``raw_means``,
    ``debiased_means`` and ``raw_variances``, are always there. Combinations add their own. ``extracts``
    are what the learners took from the members.
    """

    moment: Moment
    experience: int
    arrays: Mapping[str, Any]
    extracts: Mapping[str, Any]


class AnalysisSummary(NamedTuple):
    """Of a whole state. ``before`` and ``after`` are H of the forecast's members and of the analysis's."""

    mean: Floats
    variance: Floats
    forecast_variance: Floats
    before: Ensemble
    after: Ensemble
    departures: Floats
    localisation: Localisation
