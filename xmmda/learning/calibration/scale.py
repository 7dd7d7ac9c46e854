"""The scale: ``σ² = λ · (V + W) / 2 · exp(φ·h)``.

``V`` is the typical squared error of the weighted mean at a place, and ``W`` the members' variance today. The
inflation ``λ`` and the slopes ``φ`` are a regression of the logarithm of the variance, by maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, ratio, side_by_side, zeroed
from xmmda.kernels.fitting.logistic import conjugate_step
from xmmda.learning.calibration.residuals import has_residuals, residuals
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase
from xmmda.learning.learners.cycles import LABELS, UNITS, harmonics, usable
from xmmda.learning.learners.inflation import INFLATION
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import Design, Fit, Regression, feature_axes
from xmmda.learning.samples import worth_of

TYPICAL_ERROR = Quantity(
    "typical_error", "mean squared error of the weighted mean", ("state",), power=2, growth=2
)
SCALE_SLOPES = Quantity(
    "scale_slopes", "slopes of the logarithm of the variance", ("state", "scale_predictor"), growth=0
)
SCALE_CYCLES = Quantity("scale_cycles", "cycles of the logarithm of the variance", ("state", "calendar"))
# What set the variance in a file of format 1.
BLEND = Quantity(
    "blend", "factors on spread and disagreement, and added variance", ("layer", "term"), growth=(0, 0, 2)
)
SAMPLE_SIZE = Quantity("sample_size", "independent samples behind the variances", ("layer",))
SCALE_QUANTITIES = TYPICAL_ERROR, SCALE_SLOPES, SCALE_CYCLES, SAMPLE_SIZE
_PREDICTORS = ["disagreement", "total spread", "anomaly"]
_TYPICAL, _REGRESSION = Regression("typical_error"), Regression("scale", feature="scale")
_SQUARES = running_sum(
    "typical_error_squares", "sums of squared errors and of variances", "layer", "square", "sum"
)
# The typical error is held as firmly as this many samples would hold it.
_PRIOR_SAMPLES = 4
# A spread below a quarter of the typical error is as good as none.
_SMALL_SPREAD = 1 / 16


class Scale(Learner):
    quantities = *SCALE_QUANTITIES, BLEND, INFLATION, *_TYPICAL.quantities, _SQUARES, *_REGRESSION.quantities
    is_wanted = True

    @property
    def axes(self) -> dict[str, list[str]]:
        return {
            "square": ["error", "members", "models", "noise"],
            "scale_predictor": _PREDICTORS,
            "calendar": LABELS,
            **feature_axes("scale", _PREDICTORS + LABELS),
        }

    def inflation(self, errors: Errors) -> Any:
        """A fixed inflation multiplies the calibrated variance."""
        if self.options.inflation == "adaptive":
            return errors[INFLATION]
        return float(self.options.inflation) * (1.0 if errors[TYPICAL_ERROR] is None else errors[INFLATION])

    def reads(self, errors: Errors) -> Sequence[str]:
        return () if errors[BLEND] is None else ("latent_variance", "spread_factor")

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, former = case.samples, _former_variance(case)
        size = worth_of(samples.total(SAMPLE_SIZE, samples.by_layer(case.is_debiased * 1.0)))
        if not size.any():
            return errors
        if errors[SAMPLE_SIZE] is not None:
            size += errors[SAMPLE_SIZE]
        elif former is not None:
            size += samples.worth * size
        typical, neutral = self._typical(case, former, size)
        errors |= {TYPICAL_ERROR: typical, SAMPLE_SIZE: size, BLEND: None}
        if not case.once(has_residuals):
            return errors | {INFLATION: neutral + 0 * typical}

        fitted = np.append(np.ones(len(_PREDICTORS), bool), usable(errors))
        fit = _REGRESSION.update(
            samples,
            _design(case),
            samples.keep(self.options.inflation_rate),
            Shrinkage(_PRIOR_SAMPLES, self._local(8)),
            Shrinkage(16, self._local(256)),
            usable=fitted,
            about=np.log(np.where(typical > 0, typical, 1) * neutral)[..., None],
            known=partial(_as_fit, former, case, typical * neutral),
        )
        assert fit.slopes is not None
        slopes, cycles = np.split(fit.slopes[:, :, 0], [len(_PREDICTORS)], axis=-1)
        learned = {INFLATION: neutral * np.exp(fit.constant[..., 0]), SCALE_SLOPES: slopes}
        return errors | learned | {SCALE_CYCLES: cycles * UNITS if usable(errors).any() else None}

    def _typical(self, case: TrainingCase, former: Floats | None, size: Floats) -> tuple[Floats, Floats]:
        """``V``, and each layer's ``λ`` that would make it the mean of ``σ²``."""
        samples = case.samples
        squares = np.where(case.is_debiased, (samples.values - case.sampled("base")) ** 2, np.nan)
        keep, design = samples.keep(self.options.model_error_rate), Design((squares - samples.noise)[:, None])
        known = None if former is None else Fit(former[..., None])
        fit = _TYPICAL.update(samples, design, keep, Shrinkage(0.25, self._local(4)), known=lambda: known)
        terms = np.column_stack([squares, case.sampled("terms")[..., :2], samples.noise])
        error, members, models, noise = samples.layer_mean(_SQUARES, terms + 0 * squares[:, None], keep).T
        # As if each place had once seen the sum of these, so that none is sure of its forecast.
        doubt, error = error + members + models, np.maximum(error - noise, 0)
        floor = doubt / (samples.worth + 2)
        neutral = ratio(2 * (error + doubt / (size + 2)), error + floor + members, 1.0)
        return np.maximum(fit.constant[..., 0], 0) + floor, neutral

    def _local(self, penalty: float) -> float:
        return penalty if self.options.local_inflation else np.inf


def _design(case: TrainingCase) -> Design:
    """The working response is the logarithm of a whole variance, so the sums stay true as ``V`` changes."""
    samples, found = case.samples, case.once(residuals)
    weight = found.scores.stretch_weight * found.share**2
    step = conjugate_step(found.scores, found.share, _PRIOR_SAMPLES + _REGRESSION.weight(samples))
    issued = np.log(found.share * found.deviation**2 / case.sampled("spread_factor"))
    calendar = np.tile(harmonics(case.forecast.moment) * UNITS, (len(step), 1))
    features = np.column_stack([np.ones(len(step)), case.sampled("scale_predictors"), calendar])
    root = np.sqrt(weight)[:, None]
    return Design((issued + 2 * step / weight)[:, None] * root, features * root)


def _former_variance(case: TrainingCase) -> Floats | None:
    """What a blend knew, if there was one: the variance that it gives today."""
    return None if case.errors[BLEND] is None else zeroed(case.forecast.arrays["latent_variance"])


def _as_fit(variance: Floats | None, case: TrainingCase, typical: Floats) -> Fit | None:
    if variance is None:
        return None
    neutral = case.forecast.arrays["spread_factor"] * typical
    level = np.log(np.where(variance > 0, ratio(variance, neutral, np.nan), np.nan))[..., None]
    return Fit(level, np.zeros((*level.shape, len(_PREDICTORS + LABELS))))


def scale_predictors(typical: Floats, within: Floats, between: Floats, anomaly: Floats) -> Floats:
    """(place, layer, predictor), from the members' variance, the models' disagreement and the anomaly."""
    disagreement, spread = ratio(between, typical), ratio(within + between, typical)
    return side_by_side(
        [
            np.log1p(disagreement),
            np.log(spread + _SMALL_SPREAD),
            np.arcsinh(ratio(anomaly, np.sqrt(typical))),
        ]
    )


def scale_factor(errors: Errors, predictors: Floats, moment: Moment) -> Floats | float:
    """``exp(φ·h)``."""
    if errors[SCALE_SLOPES] is None:
        return 1.0
    cycles = 0.0 if errors[SCALE_CYCLES] is None else errors[SCALE_CYCLES] @ harmonics(moment)
    return np.asarray(np.exp(np.einsum("plk,plk->pl", errors[SCALE_SLOPES], predictors) + cycles))
