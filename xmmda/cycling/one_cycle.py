"""One cycle on arrays, from the forecast to the restarts, which ``cycle`` and ``step`` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from xmmda.cycling.analysis import ANALYSIS, Analysis
from xmmda.cycling.combination import Cycling
from xmmda.cycling.divergence import check_finite
from xmmda.cycling.observation_errors import FACTORS, corrected_errors, set_factors
from xmmda.cycling.pooled import pooling
from xmmda.cycling.restarting import Restarting
from xmmda.enkf.learning.learner import Sums
from xmmda.enkf.learning.network import Network
from xmmda.enkf.learning.training import MISSES
from xmmda.enkf.plan import Plan
from xmmda.enkf.step import Forecast, Step
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.options import Options
from xmmda.state.dataset import known_sets
from xmmda.state.errors import Errors


class Cycled(NamedTuple):
    """``observed`` have the errors that were assumed, and ``equivalents`` are H before and after.

    The next forecast's members descend from those of the ``mixed`` analysis.
    """

    observed: ObservationVector
    status: Integers
    equivalents: tuple[Ensemble, Ensemble]
    analysis: Ensemble
    mixed: Ensemble
    errors: Errors
    states: list[Floats]


def cycling_plan(
    options: Options, forecasts: Forecasts, observations: ObservationRecord, stored: object
) -> Plan:
    return Plan(
        options,
        forecasts,
        observations,
        default=Cycling,
        pooled=pooling(options),
        assimilating=True,
        cycling=True,
        sets=observations.sets(known_sets(stored)),
    )


def one_cycle(
    step: Step,
    restarting: Restarting,
    members: Sequence[Floats],
    forecast: Forecast,
    stated: ObservationVector,
) -> Cycled:
    """Assimilate into the ``forecast`` that was made of the models' ``members``, learn, and hand back."""
    plan, errors, moment = step.plan, forecast.prior.errors, forecast.prior.moment
    observed = as_learned(stated, errors, plan)
    analysis, status = step.analyse(forecast, observed)
    check_finite(analysis, forecast.prior.means[..., 0])
    equivalents = (
        forecast.equivalents(observed),
        step.analysis_equivalents(analysis, forecast, observed, status),
    )
    if not errors.has_seen(moment):
        sums = step.sums(errors, forecast, Network([observed], plan.space.shape[1]), status)
        moments = analysis.mean, analysis.variance, forecast.ensemble.variance
        sums |= sums_of_analysis(plan, errors, moments, observed, status, equivalents, sums[MISSES][0])
        errors = plan.training.learn(errors, sums, [moment])
    mixed = plan.combination.mixed(analysis, moment)
    inflated = step.handed_on(mixed, plan.combination.restart_inflation(errors, moment), moment)
    return Cycled(
        observed, status, equivalents, analysis, mixed, errors, restarting(inflated, forecast.prior, members)
    )


def as_learned(stated: ObservationVector, errors: Errors, plan: Plan) -> ObservationVector:
    """With the factor on each set's error."""
    return corrected_errors(stated, set_factors(errors, plan.setting), plan.setting)


def sums_of_analysis(
    plan: Plan,
    errors: Errors,
    moments: Sequence[Floats],
    observed: ObservationVector,
    status: Integers,
    equivalents: Sequence[Ensemble],
    misses: Floats,
) -> Sums:
    """What joins those of the forecast. For ``moments`` and ``misses``, see ``Analysis``."""
    used = status == Status.used
    mean, variance, forecast_variance = moments
    before, after = (each.at(used) for each in equivalents)
    localisation = plan.localisation(plan.radius(errors))
    analysis = Analysis(
        mean, variance, forecast_variance, observed.where(used), before, after, misses, localisation
    )
    return {ANALYSIS: analysis, FACTORS: set_factors(errors, plan.setting)}
