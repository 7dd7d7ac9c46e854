"""A solver's Gaussian update, made to suit bounded variables and single numbers, and relaxed if asked.

A report on a bound says "at or beyond", and enters as the Gaussian observation with the same effect on the
mean and the variance. With a user's H, members are only shifted and clipped, which keeps their mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmmda.enkf.plan import Plan
from xmmda.enkf.solver import Analyser
from xmmda.grids.space import Field
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.bounds import uncensored, uncensored_reports
from xmmda.kernels.members import Ensemble


def assimilated(
    plan: Plan,
    solver: Analyser,
    prior: Ensemble,
    observed: ObservationVector,
    equivalents: Ensemble,
    status: Integers,
    static: Floats | None = None,
) -> Ensemble:
    """With the observations that are fit to be used."""
    used = status == Status.used
    if not used.any() or prior.size == 1:
        return prior
    observed, equivalents = observed.where(used), equivalents.at(used)
    # A user's operator must not be shown values beyond the bounds.
    bounds = plan.bounds if observed.function is None else None
    if bounds is not None:
        prior = Ensemble.of(uncensored(prior.members, *bounds))
        observed, equivalents = _uncensored_observations(observed, equivalents, *bounds)
    is_whole = len(prior.mean) == plan.space.shape[0] and static is None
    numbers = plan.space.placeless if is_whole else []
    prior = _as_fields(prior, numbers)
    analysis = solver.assimilate(prior, observed, equivalents, static)
    if plan.options.relaxation:
        analysis = _relaxed(analysis, prior, plan.options.relaxation)
    analysis = _averaged(analysis, prior, numbers)
    return (
        analysis if bounds is None else Ensemble.of(np.clip(analysis.members, *(b[:, None] for b in bounds)))
    )


def _uncensored_observations(
    observed: ObservationVector, equivalents: Ensemble, low: Floats, high: Floats
) -> tuple[ObservationVector, Ensemble]:
    low, high = (bound[observed.element % len(bound)] for bound in (low, high))
    latent = Ensemble.of(uncensored(equivalents.members, low, high))
    values, noise = uncensored_reports(
        observed.values, observed.noise, latent.mean, latent.variance, low, high
    )
    covariance = (
        None if observed.covariance is None else observed.covariance + np.diag(noise - observed.noise)
    )
    return replace(observed, values=values, noise=noise, covariance=covariance), latent


def _relaxed(analysis: Ensemble, prior: Ensemble, share: float) -> Ensemble:
    """Relaxation to the prior spread (Whitaker and Hamill, 2012)."""
    spread = share * np.sqrt(prior.variance) + (1 - share) * np.sqrt(analysis.variance)
    return analysis.with_variance(spread**2)


def _as_fields(prior: Ensemble, numbers: list[Field]) -> Ensemble:
    """A variable that has no place is updated at every place, and then averaged (Aksoy et al., 2006)."""
    if not numbers:
        return prior
    mean, anomalies = prior.mean.copy(), prior.anomalies.copy()
    for field in numbers:
        for values in mean, anomalies:
            values[:, field.layers] = values[field.places, field.layers]
    return Ensemble(mean, anomalies)


def _averaged(analysis: Ensemble, prior: Ensemble, numbers: list[Field]) -> Ensemble:
    """Each place counts by the precision that its observations added."""
    if not numbers:
        return analysis
    mean, anomalies = analysis.mean.copy(), analysis.anomalies.copy()
    for field in numbers:
        added = ratio(np.maximum(prior.variance - analysis.variance, 0), analysis.variance)[:, field.layers]
        weights = ratio(added, added.sum(axis=0), 1 / len(added))
        for values, absent in (mean, np.nan), (anomalies, 0.0):
            average = np.einsum("pl,pl...->l...", weights, values[:, field.layers])
            values[:, field.layers] = absent
            values[field.places, field.layers] = average
    return Ensemble(mean, anomalies)
