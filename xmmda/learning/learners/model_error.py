"""The model error covariance Q, from innovations: ``E[d dᵀ] = H (Pᵖ + Q) Hᵀ + R``."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from xmmda.exceptions import OptionError, XmmdaWarning
from xmmda.grids.geometry import Geometry
from xmmda.inputs.covariances import prescribed_covariances
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.covariance import covariance_root
from xmmda.kernels.members import Ensemble
from xmmda.learning.correlation import Lengths, unit_noise
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, Setting, TrainingCase
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import Design, Fit, Regression

# Noise of ten times the forecasts' own variation.
_DROWNING = 100
_VARIANCES = Regression("model_error", "model")
_LENGTHS = Lengths("model_error_length", "model")

MODEL_ERROR = Quantity("model_error", "model error variance", ("state", "model"), power=2, growth=2)
MODEL_ERROR_COVARIANCE = Quantity(
    "model_error_covariance", "model error covariance", ("model", "row", "column"), growth=2
)
MODEL_ERROR_LENGTHS = Quantity(
    "model_error_lengths", "share of the model error by length", ("model", "length"), growth=0
)


def is_compact(setting: Setting) -> bool:
    """Whether Q is learned as variances and a correlation function, as the local solver always does."""
    form, basis = setting.options.model_error, setting.options.model_error_basis
    return isinstance(form, str) and (not setting.is_dense or (form == "compact" and basis is None))


class ModelErrorVariances(Learner):
    """The diagonal of each model's Q, from its debiased mean and its own variance."""

    quantities = MODEL_ERROR, *_VARIANCES.quantities

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._is_learned = isinstance(self.options.model_error, str)
        option = "initial_model_error" if self._is_learned else "model_error"
        self._prescribed = None
        if (value := getattr(self.options, option)) is not None:
            self._prescribed = prescribed_covariances(value, setting.names, setting.space, option)
            if self._prescribed.matrices is not None and not setting.is_dense:
                raise OptionError(
                    f"the local solver takes {option} as variances; pass solver='dense' for matrices"
                )

    @property
    def is_wanted(self) -> bool:
        return is_compact(self.setting)

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        if self._prescribed is None:
            errors |= {MODEL_ERROR: None, MODEL_ERROR_COVARIANCE: None}
        elif not self._is_learned or (learning and errors[MODEL_ERROR] is None):
            variances, matrices = self._prescribed
            if variances.any():
                errors |= {
                    MODEL_ERROR: self.setting.scales.padded(variances),
                    MODEL_ERROR_COVARIANCE: matrices,
                    MODEL_ERROR_LENGTHS: None,
                }
        return errors if self.setting.is_dense else errors | {MODEL_ERROR_COVARIANCE: None}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, rate = case.samples, self.options.model_error_rate
        squares = (samples.values[:, None] - case.sampled("debiased_means")) ** 2
        excess = squares - samples.noise[:, None] - case.sampled("raw_variances")
        # Until a model's bias is known, its misses say nothing of its error.
        excess[~case.is_ready(self.options.bias is not None)] = np.nan
        known = None if errors[MODEL_ERROR] is None else Fit(errors[MODEL_ERROR])
        fit = _VARIANCES.update(
            samples, Design(excess), samples.keep(rate), Shrinkage(1, 4), known=lambda: known
        )
        variances = np.maximum(fit.constant, 0)
        if rate is not None and self._prescribed is not None:
            first = self.setting.scales.padded(self._prescribed.variances[samples.extent.core])
            variances = variances + (1 - rate) ** (errors.count + 1) * (first - variances)
        return errors | {MODEL_ERROR: variances, MODEL_ERROR_LENGTHS: None, MODEL_ERROR_COVARIANCE: None}


class ModelErrorCorrelation(Learner):
    quantities = MODEL_ERROR_LENGTHS, *_LENGTHS.quantities
    follows = True

    @property
    def is_wanted(self) -> bool:
        return is_compact(self.setting) and self.setting.space.shape[0] > 1

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples = case.samples
        misses = np.where(
            case.is_ready(self.options.bias is not None),
            samples.values[:, None] - case.sampled("debiased_means"),
            np.nan,
        )
        return errors | {MODEL_ERROR_LENGTHS: _LENGTHS.update(samples, misses, self.options.model_error_rate)}


def warn_of_large_start(setting: Setting, errors: Errors, members: Sequence[Floats]) -> None:
    """Q starts at a number in the state's units, which may be far from those that it was meant for."""
    if errors.count or errors[MODEL_ERROR] is None or not isinstance(setting.options.model_error, str):
        return
    start, together = errors[MODEL_ERROR].min(axis=2).mean(axis=0), np.concatenate(members, axis=-1)
    variance = np.ma.masked_invalid(together).var(axis=(0, 2)).filled(0)
    if (excess := ratio(start[: len(variance)], variance)).max() > _DROWNING:
        layer = excess.argmax()
        warnings.warn(
            f"Q starts at {start[layer]:.2g}, but the forecasts' whole variance is {variance[layer]:.2g}, so "
            "its noise will drown them; give initial_model_error= in the square of their units",
            XmmdaWarning,
            stacklevel=2,
        )


def perturbed(
    setting: Setting, geometry: Geometry, ensemble: Ensemble, errors: Errors, m: int, moment: Moment
) -> Ensemble:
    """The members of model ``m``, with noise of its covariance Q."""
    if setting.options.model_error is None or errors[MODEL_ERROR] is None:
        return ensemble
    variance, shares, shape = (
        errors[MODEL_ERROR][:, : setting.scales.own, m],
        errors[MODEL_ERROR_LENGTHS],
        ensemble.anomalies.shape,
    )
    rng = moment.rng(setting.options.seed, f"model error of {setting.names[m]}")
    if errors[MODEL_ERROR_COVARIANCE] is not None:
        root = covariance_root(errors[MODEL_ERROR_COVARIANCE][m])
        noise = (root @ rng.standard_normal((len(root), shape[-1]))).reshape(shape)
    elif setting.is_dense and shares is None:
        noise = np.sqrt(variance)[..., None] * rng.standard_normal(shape)
    else:
        own = None if shares is None else shares[m]
        noise = np.sqrt(variance)[..., None] * unit_noise(setting.space.geometry, geometry, own, shape, rng)
    noise[np.isnan(ensemble.mean)] = 0
    drift = noise.sum(axis=-1) / shape[-1]
    anomalies = ensemble.anomalies + noise - drift[..., None]
    if not setting.options.centred_noise and setting.sizes[m] == ensemble.size:
        return Ensemble(ensemble.mean + drift, anomalies)
    return Ensemble(ensemble.mean, anomalies).with_variance(ensemble.variance + variance)
