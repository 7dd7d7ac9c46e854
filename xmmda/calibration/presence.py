"""What changes when the models that are present are not the reference set: those that were verified first.

``V``, ``λ`` and ``θ`` always describe the reference set. For any other, the covariance ``C`` of the models'
errors gives the weights ``u`` of least variance ``uᵀCu``, and so how far those three must move. Climatology
is the last of ``C``'s forecasts, so that poorer models are damped more.

``W`` and ``h`` count from the spread and the disagreement to expect of the set, so a lone run is not taken
for a sure one. Learning takes all these changes out again, so days with any set of models add to one record.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.calibration.amplitude import AMPLITUDE
from xmmda.enkf.weighted_mean import WeightedMean
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.state.errors import Errors, Quantity

ERROR_COVARIANCE = Quantity(
    "between_models", "relative covariance of the models' errors", ("layer", "model_row", "model_column")
)
BY_MODEL = Quantity(
    "between_models_record",
    "each model's sample size and spread, and its share and gain in the reference set",
    ("layer", "record_term", "model_row"),
)
REFERENCE = Quantity("reference_set", "what to expect of the models verified first", ("layer", "set_term"))
RECORD_TERMS = ["sample size", "spread", "share", "gain"]
SET_TERMS = ["variance", "unexplained", "spread", "disagreement"]
# In samples, as is expected of the penalty on θ.
_PENALTY = 16


class Presence(NamedTuple):
    """Factors on ``V`` and on the share of it that ``μ`` leaves ``unexplained``, and additions to ``θ``.

    ``spread`` and ``disagreement`` are what to expect of those, in units of ``V``: first from the models that
    are present, then from the reference set.
    """

    variance: Floats
    unexplained: Floats
    gains: Floats
    amplitude: Floats
    spread: tuple[Floats, Floats]
    disagreement: tuple[Floats, Floats]


def presence(errors: Errors, base: WeightedMean) -> Presence | None:
    """None if the reference set is present everywhere, and no other model."""
    if errors[REFERENCE] is None:
        return None
    is_present = base.is_present
    shares = errors[BY_MODEL][:, 2, :-1]
    is_trusted = is_present & (base.region.trust == 1)
    is_usual = shares.all() and shares.sum(axis=1).min() > 1 - 1e-6
    if is_usual and (is_trusted | ~is_present.any(axis=0)).all():
        return None
    found = _of_sets(errors, base, is_present)
    if (is_trusted != is_present).any():
        # A regional model fades out, and so must its effect.
        trust = np.where(is_present, base.region.trust, 1).min(axis=0)
        without = _of_sets(errors, base, np.where(is_trusted.any(axis=0), is_trusted, is_present))
        found = without + trust * (found - without)
    *_, spread, disagreement = errors[REFERENCE].T
    return Presence(found[0], found[1], found[4:-1], -found[-1], (found[2], spread), (found[3], disagreement))


def combined(
    errors: Errors, layer: Integers | slice, sets: Booleans, *, correlated: bool
) -> tuple[Floats, Floats]:
    """The ``SET_TERMS`` (term, set) of some ``sets`` (set, model), and the gains (set, forecast).

    The gains take the weights to ``u`` from where the regression starts: inverse variances, damped by the
    amplitude. They are shrunk as its coefficients are.
    """
    covariance = errors[ERROR_COVARIANCE][layer]
    sizes, spreads, shares, _ = errors[BY_MODEL][layer].swapaxes(0, 1)
    variances = np.einsum("smm->sm", covariance)
    is_used = np.column_stack([sets, np.zeros(len(sets), bool)]) & (sizes > 0)
    plain = ratio(is_used * 1.0, variances)
    plain = ratio(plain, plain.sum(axis=1, keepdims=True))
    start = plain * (1 - shares[:, -1:])
    start[:, -1] = shares[:, -1]
    is_used[:, -1] = errors[AMPLITUDE] is not None

    gains = np.zeros(plain.shape)
    if correlated:
        system = covariance * (is_used[:, None] & is_used[..., None])
        system += np.eye(plain.shape[1]) * ratio(_PENALTY, sizes, 1.0)[:, None]
        sides = np.stack([np.einsum("smn,sn->sm", covariance, start) * is_used, is_used], axis=-1)
        free, along = np.linalg.solve(system, sides).transpose(2, 0, 1)
        gains = along * ratio(free.sum(axis=1), along.sum(axis=1))[:, None] - free
    variance, left = (np.einsum("sm,smn,sn->s", each, covariance, each) for each in (plain, start + gains))
    spread, mean_variance = (np.einsum("sm,sm->s", plain, each) for each in (spreads, variances))
    return np.array(
        [variance, ratio(left, variance), spread, ratio(mean_variance - variance, variance)]
    ), gains


def _of_sets(errors: Errors, base: WeightedMean, is_present: Booleans) -> Floats:
    """The two factors, the spread, the disagreement and the gains: (term, time, place, layer)."""
    sets, layer, which = _distinct(is_present)
    options = base.setting.options
    terms, gains = combined(errors, layer, sets, correlated=options.correlated_errors)
    usual = errors[REFERENCE][layer].T
    is_known = (terms[1] > 0) & (usual[1] > 0)
    terms = np.where(is_known, terms, usual)
    terms[:2] = ratio(terms[:2], usual[:2] * is_known, 1.0)
    terms[2] /= terms[0]
    gains = (gains - errors[BY_MODEL][layer, 3]).T * is_known
    # The options may have switched off the coefficients that these correct.
    gains[:-1] *= options.correlated_errors
    gains[-1] *= options.bias == "varying"
    return np.concatenate([terms, gains])[:, which]


def _distinct(is_present: Booleans) -> tuple[Booleans, Integers, Integers]:
    """The sets of models (set, model) that occur in each layer, their layers, and each value's set."""
    models, *shape = is_present.shape
    layers = np.broadcast_to(np.arange(shape[-1]), shape).ravel()
    is_present = is_present.reshape(models, -1)
    which = layers
    for byte in np.packbits(is_present, axis=0):
        codes = which * 256 + byte
        which = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    example = np.empty(which.max() + 1, int)
    example[which] = np.arange(len(which))
    return is_present[:, example].T, layers[example], which.reshape(shape)
