"""Which of the learners that work place by place the options call for, and what each is shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xmmda.filtering.digest import Digest
from xmmda.filtering.plan import Plan
from xmmda.filtering.prior import samples_model_error
from xmmda.kernels.arrays import Floats
from xmmda.learning import bias, model_error, radius, spread, weights
from xmmda.learning.errors import Errors
from xmmda.learning.lesson import Lesson


def learn_by_place(plan: Plan, errors: Errors, digest: Digest, lesson: Lesson) -> Errors:
    options = plan.options
    if plan.learns_model_error and plan.structure is None:
        errors = _with_compact_model_error(plan, errors, digest, lesson)
    if options.bias:
        varying = options.bias == "varying"
        # In a cycle, recent misses are mostly the error of the state, which the analyses already correct.
        recent = varying and options.bias_rate is None and not plan.is_cycling
        errors = bias.learn_bias(
            errors,
            lesson,
            digest.raw_means,
            digest.moment,
            varying=varying,
            recent=recent,
            rate=options.bias_rate,
        )
    if plan.is_shrunk:
        errors = _with_weights(plan, errors, digest, lesson)
    # A blend that is still to be learned would make any factor on it out of date at once.
    if options.inflation == "adaptive" and options.local_inflation and (digest.count or not plan.is_shrunk):
        inflation = spread.learn_local_inflation(
            lesson, digest.mean, digest.variance, options.inflation_rate, domain_wide=not plan.is_shrunk
        )
        errors = replace(errors, local_inflation=inflation)
    if digest.probes is not None:
        probes = np.split(digest.probes, np.cumsum(plan.sizes)[:-1], axis=-1)
        sums = lesson.add("correlations", _correlations(plan, probes), lesson.keep(None))
        errors = replace(errors, radius=_best_radius(plan, sums))
    return replace(errors, memory=lesson.memory)


def needs_radius(plan: Plan, errors: Errors) -> bool:
    return plan.learns_radius and bool(np.isnan(errors.radius))


def first_radius(plan: Plan, probes: Sequence[Floats]) -> float:
    """A first radius, from each model's members at the probed places."""
    return _best_radius(plan, _correlations(plan, probes))


def _correlations(plan: Plan, probes: Sequence[Floats]) -> Floats:
    _, pairs, lag = plan.pyramid.probes
    return radius.squared_correlations([part[pairs] for part in probes], lag, len(plan.space.geometry.lags))


def _best_radius(plan: Plan, sums: Floats) -> float:
    sizes = plan.working_sizes
    # Matrix weights rest on each model's own members.
    size = (
        sum(sizes[m] for m in plan.carriers) if plan.is_shrunk or plan.method == "pooled" else np.mean(sizes)
    )
    return radius.best_radius(sums, plan.space.geometry, float(size))


def _with_compact_model_error(plan: Plan, errors: Errors, digest: Digest, lesson: Lesson) -> Errors:
    rate = plan.options.model_error_rate
    variances = model_error.learn_variances(lesson, digest.debiased_means, digest.raw_variances, rate)
    if rate is not None and plan.model_error is not None:
        variances = variances + (1 - rate) ** (errors.count + 1) * (plan.model_error.variances - variances)
    shares = None
    if samples_model_error(plan) and plan.space.shape[0] > 1:
        shares = model_error.learn_lengths("model_error_lengths", lesson, digest.debiased_means, rate)
    return replace(errors, model_error=variances, model_error_lengths=shares, model_error_covariance=None)


def _with_weights(plan: Plan, errors: Errors, digest: Digest, lesson: Lesson) -> Errors:
    options, rate = plan.options, plan.options.model_error_rate
    assert digest.means is not None
    assert digest.terms is not None
    if digest.base is not None and digest.predictors is not None:
        errors = weights.learn_corrections(errors, lesson, digest.base, digest.predictors)
    if options.correlated_errors:
        errors = replace(errors, independence=weights.learn_independence(lesson, digest.means))
    if options.bias == "varying":
        errors = replace(errors, climate=weights.learn_climate(lesson, digest.raw_means))
    if not samples_model_error(plan) and plan.space.shape[0] > 1:
        shares = model_error.learn_lengths("residual_lengths", lesson, digest.mean[..., None], rate)
        errors = replace(errors, residual_lengths=shares[0])
    blend = spread.learn_blend(lesson, digest.mean, digest.terms, errors.blend, rate, cycling=plan.is_cycling)
    return replace(errors, blend=blend)
