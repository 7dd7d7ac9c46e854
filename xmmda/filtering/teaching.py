"""Learning from one forecast and the observations that verify it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from xmmda.filtering.by_place import learn_by_place
from xmmda.filtering.dense import DenseSolver
from xmmda.filtering.digest import Digest
from xmmda.filtering.observed import Observed, Status
from xmmda.filtering.plan import Plan
from xmmda.filtering.quality import Comparison
from xmmda.filtering.step import Forecast, Step
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.learning import model_error, spread
from xmmda.learning.errors import Errors, Moment
from xmmda.learning.lesson import SLOWEST_RATE, Lesson

# Times after which the past misses say how large a miss can be.
_SETTLED = 3


def verified(step: Step, errors: Errors, forecast: Forecast, observed: Observed) -> tuple[Errors, Integers]:
    """The errors after checking a forecast against its observations, and the observations' status."""
    if errors.has_seen(forecast.prior.moment):
        return errors, observed.status[:0]
    status = step.screen(observed, observed.see(forecast.ensemble), observed)
    return learn(step, errors, forecast, observed, status), status


def verified_in_tiles(
    plan: Plan, errors: Errors, digest: Digest, observed: Observed, comparison: Comparison
) -> tuple[Errors, Integers]:
    """The same, from what the tiles found."""
    if errors.has_seen(digest.moment):
        return errors, observed.status[:0]
    used = comparison.status == Status.used
    if not used.any():
        return errors, comparison.status
    observed, mean = observed.where(used), comparison.mean[used]
    innovations, errors = _innovations(plan, errors, observed, mean, comparison.uninflated_variance[used])
    if _learns_by_place(plan):
        lesson = _lesson(plan, errors, observed.without_gaps(digest.mean), mean + innovations, observed)
        errors = learn_by_place(plan, errors, digest, lesson) if lesson else errors
    return _counted(errors, digest.moment), comparison.status


def learn(step: Step, errors: Errors, forecast: Forecast, observed: Observed, status: Integers) -> Errors:
    """The errors after one more time."""
    plan, observed = step.plan, observed.where(status == Status.used)
    if not len(observed):
        return errors
    operator, seen = observed.linear(forecast.combined), observed.see(forecast.combined)
    innovations, errors = _innovations(plan, errors, observed, seen.mean, seen.variance)
    linear_mean = seen.mean
    if observed.function is not None:
        linear_mean = operator @ np.nan_to_num(forecast.combined.mean.ravel())
    values = linear_mean + innovations

    if plan.structure is not None:
        errors = _with_matrices(plan, errors, forecast, operator.toarray(), values, observed)
    if plan.static_count and errors.static_covariance is None:
        errors = _with_static(step, errors, forecast)
    if _learns_by_place(plan) and (lesson := _lesson(plan, errors, operator, values, observed)):
        errors = learn_by_place(plan, errors, Digest.of(plan, forecast), lesson)
    return _counted(errors, forecast.prior.moment)


def _counted(errors: Errors, moment: Moment) -> Errors:
    first = np.fmin(errors.first_time, moment.time)
    return replace(errors, count=errors.count + 1, first_time=first, last_time=moment.time)


def _innovations(
    plan: Plan, errors: Errors, observed: Observed, mean: Floats, variance: Floats
) -> tuple[Floats, Errors]:
    """The innovations to learn from, and the errors with the one inflation that they call for."""
    options = plan.options
    innovations: Floats = observed.values - mean
    if options.gross_error is not None:
        innovations, errors = _limited(innovations, observed, variance, plan, errors, options.gross_error)
    if options.inflation == "adaptive" and not options.local_inflation:
        rate = options.inflation_rate or max(1 / (errors.count + 1), 10 * SLOWEST_RATE)
        inflation = spread.updated_inflation(errors.inflation, innovations, observed.noise, variance, rate)
        errors = replace(errors, inflation=inflation, local_inflation=None)
    return innovations, errors


def _limited(
    innovations: Floats,
    observed: Observed,
    variance: Floats,
    plan: Plan,
    errors: Errors,
    threshold: float,
) -> tuple[Floats, Errors]:
    """Cut innovations down to what is credible, so that an unnoticed wild value teaches little."""
    n_layers = plan.space.shape[1]
    layer, sums = observed.element % n_layers, errors.memory.get("misses", np.zeros((2, n_layers)))
    if errors.count >= _SETTLED:
        past = ratio(sums[0], sums[1] * (sums[0] > 0), np.inf)[layer]
        limit = threshold * np.sqrt(np.maximum(past, variance + observed.noise))
        innovations = np.clip(innovations, -limit, limit)
    new = np.stack([np.bincount(layer, values, n_layers) for values in (innovations**2, np.ones(len(layer)))])
    return innovations, replace(
        errors, memory={**errors.memory, "misses": (1 - 10 * SLOWEST_RATE) * sums + new}
    )


def _with_matrices(
    plan: Plan, errors: Errors, forecast: Forecast, operator: Floats, values: Floats, observed: Observed
) -> Errors:
    assert plan.structure is not None
    prior, size = forecast.prior, plan.space.size
    current = errors.model_error_covariance
    if current is None:
        variances = np.zeros(prior.means.shape) if errors.model_error is None else errors.model_error
        current = np.eye(size) * variances.reshape(size, -1).T[:, None]
    rate = plan.options.model_error_rate or max(1 / (errors.count + 1), SLOWEST_RATE)
    means, noise = prior.raw_means - prior.bias, observed.noise_matrix
    matrices = np.stack(
        [
            model_error.updated_matrix(
                current[m],
                Ensemble(means[..., m], raw.anomalies),
                operator,
                values,
                noise,
                plan.structure,
                rate,
            )
            for m, raw in enumerate(prior.raw)
        ]
    )
    variances = np.einsum("mii->im", matrices).reshape(means.shape)
    return replace(errors, model_error=np.maximum(variances, 0), model_error_covariance=matrices)


def _with_static(step: Step, errors: Errors, forecast: Forecast) -> Errors:
    solver = step.solver(forecast.prior.errors)
    assert isinstance(solver, DenseSolver)
    memory = dict(errors.memory)
    covariances = np.stack([solver.covariance(forecast.prior, m) for m in range(len(step.plan.names))])
    total, count = memory.pop("static_sum", 0.0) + covariances, memory.pop("static_count", np.zeros(1)) + 1
    if count[0] < step.plan.static_count:
        return replace(errors, memory=memory | {"static_sum": total, "static_count": count})
    return replace(errors, memory=memory, static_covariance=total / count[0])


def _learns_by_place(plan: Plan) -> bool:
    options = plan.options
    compact = plan.learns_model_error and plan.structure is None
    return bool(
        compact
        or plan.is_shrunk
        or options.bias
        or options.local_inflation
        or isinstance(options.radius, str)
    )


def _lesson(
    plan: Plan, errors: Errors, operator: sparse.csr_array, values: Floats, observed: Observed
) -> Lesson | None:
    """The observations as samples of the state. One of a difference is no such sample, and is left out."""
    noise = observed.noise
    if observed.function is not None:
        total = operator.sum(axis=1)
        kept = np.flatnonzero(np.abs(total) > abs(operator).sum(axis=1) / 2)
        operator = sparse.csr_array(sparse.diags_array(1 / total[kept]) @ operator[kept])
        values, noise = values[kept] / total[kept], noise[kept] / total[kept] ** 2
    return Lesson(operator, values, noise, plan.pyramid, errors.memory, errors.count) if len(values) else None
