"""Learning from one forecast and the observations that verify it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from xmmda.filtering.dense import DenseSolver
from xmmda.filtering.observed import Observed, Status
from xmmda.filtering.plan import Plan
from xmmda.filtering.prior import samples_model_error
from xmmda.filtering.shrunk import Shrunk
from xmmda.filtering.step import Forecast, Step
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.learning import bias, model_error, radius, spread, weights
from xmmda.learning.errors import Errors
from xmmda.learning.lesson import SLOWEST_RATE, Lesson

# Times after which the past misses say how large a miss can be.
_SETTLED = 3


def learn(step: Step, errors: Errors, forecast: Forecast, observed: Observed, status: Integers) -> Errors:
    """The errors after one more time."""
    plan, options, prior = step.plan, step.plan.options, forecast.prior
    observed = observed.where(status == Status.used)
    if not len(observed):
        return errors
    operator = observed.linear(forecast.combined)
    seen = observed.see(forecast.combined)
    linear_mean = seen.mean
    if observed.function is not None:
        linear_mean = operator @ np.nan_to_num(forecast.combined.mean.ravel())
    innovations: Floats = observed.values - seen.mean
    if options.gross_error is not None:
        innovations, errors = _limited(innovations, observed, seen, plan, errors, options.gross_error)

    if plan.structure is not None:
        errors = _with_matrices(
            plan, errors, forecast, operator.toarray(), linear_mean + innovations, observed
        )
    if options.inflation == "adaptive" and not options.local_inflation:
        rate = options.inflation_rate or max(1 / (errors.count + 1), 10 * SLOWEST_RATE)
        inflation = spread.updated_inflation(
            errors.inflation, innovations, observed.noise, seen.variance, rate
        )
        errors = replace(errors, inflation=inflation, local_inflation=None)
    if plan.static_count and errors.static_covariance is None:
        errors = _with_static(step, errors, forecast)
    if _learns_by_place(plan) and (
        lesson := _lesson(plan, errors, operator, linear_mean + innovations, observed)
    ):
        errors = _by_place(plan, errors, forecast, lesson)
    time = prior.moment.time
    return replace(
        errors, count=errors.count + 1, first_time=np.fmin(errors.first_time, time), last_time=time
    )


def probed_places(plan: Plan) -> Integers:
    """The places (2, pair) whose members ``first_radius`` needs."""
    return np.stack(plan.pyramid.all_pairs[:2])


def needs_radius(plan: Plan, errors: Errors) -> bool:
    return isinstance(plan.options.radius, str) and np.isnan(errors.radius) and plan.space.shape[0] > 1


def first_radius(plan: Plan, probes: Sequence[Floats]) -> float:
    """A first radius, from one forecast's members at the probed places."""
    return _best_radius(plan, _correlations(plan, probes))


def _correlations(plan: Plan, probes: Sequence[Floats]) -> Floats:
    return radius.squared_correlations(probes, plan.pyramid.all_pairs.lag, len(plan.space.geometry.lags))


def _best_radius(plan: Plan, sums: Floats) -> float:
    sizes = plan.working_sizes
    # Matrix weights rest on each model's own members.
    size = (
        sum(sizes[m] for m in plan.carriers) if plan.is_shrunk or plan.method == "pooled" else np.mean(sizes)
    )
    return radius.best_radius(sums, plan.space.geometry, float(size))


def _limited(
    innovations: Floats,
    observed: Observed,
    seen: Ensemble,
    plan: Plan,
    errors: Errors,
    threshold: float,
) -> tuple[Floats, Errors]:
    """Cut innovations down to what is credible, so that an unnoticed wild value teaches little."""
    n_layers = plan.space.shape[1]
    layer, sums = observed.element % n_layers, errors.memory.get("misses", np.zeros((2, n_layers)))
    if errors.count >= _SETTLED:
        past = ratio(sums[0], sums[1] * (sums[0] > 0), np.inf)[layer]
        limit = threshold * np.sqrt(np.maximum(past, seen.variance + observed.noise))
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


def _by_place(plan: Plan, errors: Errors, forecast: Forecast, lesson: Lesson) -> Errors:
    options, prior, combined = plan.options, forecast.prior, forecast.combined
    if plan.learns_model_error and plan.structure is None:
        errors = _with_compact_model_error(plan, errors, forecast, lesson)
    if options.bias:
        varying = options.bias == "varying"
        # In a cycle, recent misses are mostly the error of the state, which the analyses already correct.
        recent = varying and options.bias_rate is None and not plan.is_cycling
        errors = bias.learn_bias(
            errors,
            lesson,
            prior.raw_means,
            prior.moment,
            varying=varying,
            recent=recent,
            rate=options.bias_rate,
        )
    if forecast.shrunk is not None:
        errors = _with_weights(plan, errors, forecast.shrunk, lesson)
    # A blend that is still to be learned would make any factor on it out of date at once.
    if (
        options.inflation == "adaptive"
        and options.local_inflation
        and (prior.errors.count or not plan.is_shrunk)
    ):
        inflation = spread.learn_local_inflation(
            lesson, combined.mean, combined.variance, options.inflation_rate, domain_wide=not plan.is_shrunk
        )
        errors = replace(errors, local_inflation=inflation)
    if isinstance(options.radius, str) and plan.space.shape[0] > 1:
        places = probed_places(plan)
        probes = [raw.mean[places][..., None] + raw.anomalies[places] for raw in prior.raw]
        sums = lesson.add("correlations", _correlations(plan, probes), lesson.keep(None))
        errors = replace(errors, radius=_best_radius(plan, sums))
    return replace(errors, memory=lesson.memory)


def _with_compact_model_error(plan: Plan, errors: Errors, forecast: Forecast, lesson: Lesson) -> Errors:
    prior, rate = forecast.prior, plan.options.model_error_rate
    means = prior.raw_means - prior.bias
    variances = model_error.learn_variances(
        lesson, means, np.stack([raw.variance for raw in prior.raw], axis=-1), rate
    )
    if rate is not None and plan.model_error is not None:
        variances = variances + (1 - rate) ** (errors.count + 1) * (plan.model_error.variances - variances)
    shares = None
    if samples_model_error(plan) and plan.space.shape[0] > 1:
        shares = model_error.learn_lengths("model_error_lengths", lesson, means, rate)
    return replace(errors, model_error=variances, model_error_lengths=shares, model_error_covariance=None)


def _with_weights(plan: Plan, errors: Errors, shrunk: Shrunk, lesson: Lesson) -> Errors:
    options, prior, rate = plan.options, shrunk.prior, plan.options.model_error_rate
    # Before the bias is known, the models' differences are mostly bias.
    is_debiased = prior.errors.count > 0 or not options.bias
    if (options.correlated_errors or options.bias == "varying") and is_debiased:
        errors = weights.learn_corrections(errors, lesson, shrunk.base, shrunk.predictors)
    if options.correlated_errors:
        errors = replace(errors, independence=weights.learn_independence(lesson, prior.means))
    if options.bias == "varying":
        errors = replace(errors, climate=weights.learn_climate(lesson, prior.raw_means))
    if not samples_model_error(plan) and plan.space.shape[0] > 1:
        shares = model_error.learn_lengths("residual_lengths", lesson, shrunk.mean[..., None], rate)
        errors = replace(errors, residual_lengths=shares[0])
    return replace(
        errors,
        blend=spread.learn_blend(
            lesson,
            shrunk.mean,
            shrunk.terms * [1, is_debiased, 1],
            errors.blend,
            rate,
            cycling=plan.is_cycling,
        ),
    )
