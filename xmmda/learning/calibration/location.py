"""The location: a regression that corrects the paper's weighted mean.

Differences between the models say nothing of the truth on average, so regressing the mean's error on them
gives the minimum-variance weights of the paper's appendix without assuming independence. Every predictor has
the forecast's units, so every coefficient is a plain number whose prior is zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats
from xmmda.kernels.threads import cached_property
from xmmda.learning.calibration.residuals import has_residuals, residuals
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learner import Learner, Setting, TrainingCase
from xmmda.learning.learners.cycles import LABELS, usable
from xmmda.learning.pyramid import Shrinkage
from xmmda.learning.regression import Design, Fit, Regression, feature_axes

POINT_WEIGHTS = Quantity("point_weights", "correction to the weights at a point", ("state", "model"))
AREA_WEIGHTS = Quantity("area_weights", "correction to the weights around a point", ("state", "model"))
MATRIX_SHARE = Quantity("matrix_share", "share given to the ensembles' matrix weights", ("state",))
AMPLITUDE = Quantity("amplitude", "correction in proportion to the forecast's anomaly", ("state",))
AMPLITUDE_CYCLES = Quantity(
    "amplitude_cycles", "annual and daily cycle of the amplitude", ("state", "first_harmonic")
)
BIAS_SHARE = Quantity("bias_share", "share of the bias that is put back", ("state",))
BOUND_RESPONSE = Quantity("bound_response", "correction near a bound", ("state", "bound_predictor"))
OFFSET = Quantity("offset", "correction in proportion to the typical error", ("state",))
_REGRESSION = Regression("location", feature="location")
FIRST_HARMONICS = [i for i, label in enumerate(LABELS) if "first" in label]
_AXES = {
    "first_harmonic": [LABELS[i] for i in FIRST_HARMONICS],
    "bound_predictor": [
        f"{what} {side}" for side in ("low", "high") for what in ("members at", "nearness to")
    ],
}


class Location(Learner):
    quantities = (
        POINT_WEIGHTS,
        AREA_WEIGHTS,
        MATRIX_SHARE,
        AMPLITUDE,
        AMPLITUDE_CYCLES,
        BIAS_SHARE,
        BOUND_RESPONSE,
        OFFSET,
        *_REGRESSION.quantities,
    )
    is_wanted = True

    @property
    def axes(self) -> dict[str, list[str]]:
        return _AXES | feature_axes(
            "location", [label for labels in self._labels.values() for label in labels]
        )

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, found = case.samples, case.once(residuals)
        if not case.once(has_residuals):
            return errors
        features = case.sampled("location_predictors") / found.deviation[:, None]
        targets = (found.location - case.sampled("base")) / found.deviation + found.scores.shift
        # Mallows's weights: a forecast far from all before it must not decide the coefficients alone.
        leverage = np.mean(features**2, axis=1) / (self.options.gross_error or np.inf) ** 2
        root = np.sqrt(found.scores.shift_weight / (1 + leverage))[:, None]
        fitted = np.array(
            [each for quantity in self._labels for each in self._usable(errors, quantity)], bool
        )
        offset = Shrinkage(16, 64) if self.options.bias else Shrinkage(np.inf, np.inf)
        fit = _REGRESSION.update(
            samples,
            Design(targets[:, None] * root, features * root),
            samples.keep(None),
            offset,
            Shrinkage(16, 1024),
            usable=fitted,
            centred=self.options.bias is not None,
            known=partial(self._known, errors, samples.shape),
        )
        assert fit.slopes is not None
        learned, first = {OFFSET: fit.constant[..., 0]}, 0
        for quantity, labels in self._labels.items():
            own, first = slice(first, first + len(labels)), first + len(labels)
            if fitted[own].any():
                learned[quantity] = fit.slopes[:, :, 0, own if quantity.dims[1:] else own.start]
        return errors | learned

    @cached_property
    def _labels(self) -> dict[Quantity, list[str]]:
        axes = _AXES | {"model": list(self.setting.names)}
        return {
            q: [f"{q.name}: {label}" for label in axes[q.dims[1]]] if q.dims[1:] else [q.name]
            for q in coefficients(self.setting)
        }

    def _usable(self, errors: Errors, quantity: Quantity) -> Booleans:
        return (
            usable(errors)[FIRST_HARMONICS]
            if quantity == AMPLITUDE_CYCLES
            else np.ones(len(self._labels[quantity]), bool)
        )

    def _known(self, errors: Errors, core: tuple[int, int]) -> Fit | None:
        if errors[AMPLITUDE] is None and errors[POINT_WEIGHTS] is None:
            return None
        shape = *core, 1
        parts = [
            np.zeros((*shape, len(labels))) if errors[q] is None else errors[q].reshape(*shape, -1)
            for q, labels in self._labels.items()
        ]
        return Fit(np.zeros(shape), np.concatenate([np.zeros((*shape, 0)), *parts], axis=-1))


def coefficients(setting: Setting) -> list[Quantity]:
    """Those that the options and the state call for, after the offset."""
    options, (places, layers) = setting.options, setting.space.shape
    weighs, varies = options.correlated_errors and len(setting.names) > 1, options.bias == "varying"
    wanted = {
        POINT_WEIGHTS: weighs,
        AREA_WEIGHTS: weighs and places > 1,
        MATRIX_SHARE: weighs and places * layers > 1,
        AMPLITUDE: varies,
        AMPLITUDE_CYCLES: varies,
        BIAS_SHARE: varies and bool(setting.scales.is_candidate.any()),
        BOUND_RESPONSE: bool(setting.scales.is_candidate.any()),
    }
    return [quantity for quantity, is_wanted in wanted.items() if is_wanted]


def correction(setting: Setting, errors: Errors, predictor: Callable[[Quantity], Floats]) -> Floats | float:
    """``predictor`` gives the values (place, layer, k) that a coefficient multiplies."""
    total: Floats | float = 0.0
    for quantity in OFFSET, *coefficients(setting):
        if errors[quantity] is not None:
            values = predictor(quantity)
            total = total + np.einsum("plk,plk->pl", errors[quantity].reshape(values.shape), values)
    return total
