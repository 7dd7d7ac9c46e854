"""The sums behind the model's coefficients, and their solution.

``θ``, ``λ`` and ``φ`` maximise the likelihood. Each time adds one step of iteratively reweighted least
squares, taken at the coefficients of its block's start, which had not seen it.

``V`` has the layer's mean squares as one more sample, so that no place is certain. An outlying forecast's
leverage is limited by ``gross_error``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.calibration import amplitude
from xmmda.calibration.amplitude import AMPLITUDE, AMPLITUDE_AXES, AMPLITUDE_SUMS
from xmmda.calibration.forecast import Calibration
from xmmda.calibration.misses import MISSES, with_misses
from xmmda.calibration.model import BLEND, LOCATION, SCALE, TYPICAL_ERROR, spread_factor
from xmmda.calibration.predictors import OF_LOCATION, OF_SCALE, Design, Predictor, labels, wanted
from xmmda.calibration.transforms import censored
from xmmda.enkf.learning.cycles import LABELS, usable
from xmmda.enkf.learning.inflation import INFLATION
from xmmda.enkf.learning.learner import Block, Learner, Sums, Times
from xmmda.enkf.learning.regression import Fit, Regression, Shrinkage, feature_axes
from xmmda.enkf.learning.samples import Samples, effective_size, verified
from xmmda.enkf.weighted_mean import SAMPLE_SIZE
from xmmda.kernels.arrays import Booleans, Floats, ratio, zeroed
from xmmda.kernels.fitting.logistic import conjugate_step, scores, shortfall
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors, running_sum

_LOCATION = Regression("location", feature="location")
_SCALE = Regression("scale", feature="scale")
_TYPICAL = Regression("typical_error")
_SQUARES = running_sum(
    "typical_error_squares", "sums of squared errors and of variances", "layer", "square", "sum"
)
_STRETCH = running_sum("scale_steps", "sums of steps in the logarithm of the deviation", "layer", "sum")
# The typical error is held as firmly as this many samples would hold it.
_PRIOR_SAMPLES = 4


class Coefficients(Learner[Calibration]):
    quantities = (
        *(LOCATION, SCALE, INFLATION, TYPICAL_ERROR, BLEND, SAMPLE_SIZE, _SQUARES, _STRETCH),
        *(*_LOCATION.quantities, *_SCALE.quantities, *_TYPICAL.quantities, AMPLITUDE, AMPLITUDE_SUMS),
    )

    @property
    def axes(self) -> dict[str, list[str]]:
        location, scale = (labels(each, self.setting) for each in (OF_LOCATION, OF_SCALE))
        axes = {"predictor": location, "scale_predictor": scale}
        axes |= feature_axes("location", location[1:]) | feature_axes("scale", scale)
        return axes | AMPLITUDE_AXES | {"square": ["error", "members", "models", "noise"]}

    def inflation(self, errors: Errors) -> Floats | float:
        """A fixed inflation multiplies the calibrated variance."""
        if self.options.inflation == "adaptive":
            return errors[INFLATION]  # type: ignore[no-any-return]
        return float(self.options.inflation) * (1.0 if errors[TYPICAL_ERROR] is None else errors[INFLATION])

    def sums(self, errors: Errors, forecast: Calibration, samples: Samples) -> Sums:
        prediction, design = forecast.plain, forecast.plain.design
        known = prediction.variance + 0 * forecast.known_variance
        base, location = samples.apply(design.base.mean), samples.apply(prediction.location)
        variance = samples.apply(known)
        factor = samples.apply(spread_factor(design) * design.variance_factor)
        deviation = np.sqrt(np.where(variance > 0, variance + samples.noise, np.nan))
        values, side = censored(errors, samples)
        found = scores((values - location) / deviation, side)
        misses = found.miss
        if forecast.prediction is not prediction:
            residuals = values - samples.apply(forecast.prediction.location)
            left = samples.apply(forecast.known_variance) + samples.noise + 0 * deviation
            misses = scores(residuals / np.sqrt(left), side).miss
        sums: Sums = {MISSES.name: samples.on_grid(misses)}

        features = _sampled(design, OF_LOCATION, samples) / deviation
        # Mallows's weights: a forecast far from all before it must not decide the coefficients alone.
        leverage = np.einsum("ks,ks->s", features, features) / len(features)
        root = np.sqrt(found.shift_weight / (1 + leverage / (self.options.gross_error or np.inf) ** 2))
        start = base if design.presence is None else samples.apply(design.base.mean + design.reweighting)
        target = (location - start) / deviation + found.shift
        target *= root
        features *= root
        sums |= _LOCATION.sums(samples, target[None], features)
        if (column := self._amplitude_column) is not None:
            sums["amplitude"] = amplitude.products_by_time(samples, features[column], target)

        # The working response is the logarithm of a whole variance, so the sums stay true as V changes.
        share = variance / deviation**2
        root = np.sqrt(found.stretch_weight) * share
        # With weights in proportion to their number, n times count as n / 2.
        size = _PRIOR_SAMPLES + np.maximum(verified(errors, self.setting) - 1, 0) / 2
        step = conjugate_step(found, share, size[samples.layer])
        target = np.log(share * deviation**2 / factor) + 2 * step / root**2
        features = np.concatenate([np.ones((1, len(samples))), _sampled(design, OF_SCALE, samples)])
        sums |= _SCALE.sums(samples, (target * root)[None], np.multiply(features, root, out=features))

        sums[_STRETCH] = samples.by_layer(zeroed(np.array([root**2, found.stretch * share])))

        is_debiased = samples.all_of(forecast.is_debiased)
        squares = np.where(is_debiased, (samples.values - base) ** 2, np.nan)
        within, between = samples.apply(design.base.within), samples.apply(design.base.between)
        terms = np.array([squares, within, between, samples.noise])
        if design.presence is not None:
            terms /= samples.apply(design.presence.variance)
        sums |= _TYPICAL.sums(samples, (terms[0] - terms[3])[None])
        sums |= {_SQUARES: samples.known_by_layer(terms + 0 * squares), "size": samples.by_time(is_debiased)}
        if errors[BLEND] is not None:
            last = zeroed(known[-1]), spread_factor(design)[-1]
            sums["blend"] = [np.stack(last, axis=-1)[samples.extent.core_in_places]]
        return sums

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        sums[SAMPLE_SIZE] = effective_size(sums["size"]).sum(axis=0)
        if "amplitude" in sums:
            sums[AMPLITUDE_SUMS] = amplitude.summed(sums["amplitude"])
        return with_misses(errors, sums[MISSES.name], times, self.setting)

    def solve(self, errors: Errors, block: Block) -> Errors:
        errors = self._location(errors, block)
        if not (size := block.new[SAMPLE_SIZE]).any():
            return errors
        # What a blend knew is the variance that it gives today.
        blend = np.concatenate(block.new["blend"]) if "blend" in block.new else None
        if errors[SAMPLE_SIZE] is not None:
            size = size + errors[SAMPLE_SIZE]
        elif blend is not None:
            size = size * (1 + block.verified / len(block.times))
        typical, neutral = self._typical(block, size, None if blend is None else Fit(blend[..., :1]))
        errors |= {TYPICAL_ERROR: typical, SAMPLE_SIZE: size, BLEND: None}
        if not _SCALE.has_samples(block):
            return errors | {INFLATION: neutral + 0 * typical}
        level = np.where(typical > 0, typical, 1) * neutral
        fitted = _usable(errors, labels(OF_SCALE, self.setting))

        def known() -> Fit | None:
            if blend is not None:
                constant = np.log(
                    ratio(np.where(blend[..., 0] > 0, blend[..., 0], np.nan), blend[..., 1] * level)
                )
                return Fit(constant[..., None], np.zeros((*level.shape, 1, len(fitted))))
            if errors[SCALE] is None:
                return None
            return Fit(
                np.log(ratio(errors[INFLATION], neutral, np.nan))[..., None], errors[SCALE][:, :, None]
            )

        weight, stretch = block.new[_STRETCH].T
        block = _SCALE.shifted(block, 2 * shortfall(ratio(stretch, weight), block.new[SAMPLE_SIZE]))
        keep = block.keep(self.options.inflation_rate)
        shrinkage = Shrinkage(_PRIOR_SAMPLES, self._local(8)), Shrinkage(16, self._local(256))
        fit = _SCALE.solve(
            block, keep, *shrinkage, usable=fitted, about=np.log(level)[..., None], known=known
        )
        assert fit.slopes is not None
        return errors | {INFLATION: neutral * np.exp(fit.constant[..., 0]), SCALE: fit.slopes[:, :, 0]}

    def _location(self, errors: Errors, block: Block) -> Errors:
        if not _LOCATION.has_samples(block):
            return errors
        known = None if errors[LOCATION] is None else errors[LOCATION][:, :, None]
        # Without bounds the bias leaves no offset, and one fitted to past misses would count a drift twice.
        scales = self.setting.scales
        has_offset = (np.isfinite(scales.low) | np.isfinite(scales.high)) & (self.options.bias is not None)
        names = labels(OF_LOCATION, self.setting)
        prior = np.zeros((2, len(scales), len(names)))
        if (column := self._amplitude_column) is not None and AMPLITUDE_SUMS in block.new:
            former = None if known is None else known[:, :, 0, column].mean(axis=0)
            prior[0, :, column] = 0.0 if errors[AMPLITUDE] is None else errors[AMPLITUDE]
            errors |= {AMPLITUDE: amplitude.posterior_amplitude(block, former)}
            prior[1, :, column] = errors[AMPLITUDE]
        fit = _LOCATION.solve(
            block,
            block.keep(),
            Shrinkage(16, 64) if has_offset.any() else Shrinkage(np.inf, np.inf),
            Shrinkage(16, 1024),
            usable=_usable(errors, names[1:]),
            prior_slopes=prior[..., 1:],
            centred=self.options.bias is not None,
            known=lambda: None if known is None else Fit(known[..., 0], known[..., 1:]),
        )
        slopes = [] if fit.slopes is None else [fit.slopes[:, :, 0]]
        return errors | {LOCATION: np.concatenate([fit.constant * has_offset[:, None], *slopes], axis=-1)}

    def _typical(self, block: Block, size: Floats, known: Fit | None) -> tuple[Floats, Floats]:
        """``V``, and each layer's ``λ`` that would make it the mean of ``σ²``."""
        keep = block.keep(self.options.model_error_rate)
        fit = _TYPICAL.solve(block, keep, Shrinkage(0.25, self._local(4)), known=lambda: known)
        error, members, models, noise = block.mean(_SQUARES, keep).T
        # As if each place had once seen the sum of these, so that none is sure of its forecast.
        doubt = error + members + models
        floor = doubt / (block.verified + len(block.times) + 1)
        error = np.maximum(error - noise, 0)
        neutral = ratio(2 * (error + doubt / (size + 2)), error + floor + members, 1.0)
        return np.maximum(fit.constant[..., 0], 0) + floor, neutral

    @cached_property
    def _amplitude_column(self) -> int | None:
        names = labels(OF_LOCATION, self.setting)
        return names.index("amplitude") if "amplitude" in names else None

    def _local(self, penalty: float) -> float:
        return penalty if self.options.local_inflation else np.inf


def _sampled(design: Design, predictors: Sequence[Predictor], samples: Samples) -> Floats:
    """(feature, sample)."""
    fields = (design[predictor] for predictor, _ in wanted(predictors, samples.setting))
    return np.concatenate(
        [samples.apply(np.broadcast_to(each, (len(each), *samples.shape))) for each in fields]
    )


def _usable(errors: Errors, names: Sequence[str]) -> Booleans:
    """A predictor that holds a cycle must wait until that can be fitted."""
    is_usable = dict(zip(LABELS, usable(errors), strict=True))
    return np.array([is_usable.get(name.partition("cycles: ")[2], True) for name in names], bool)
