"""How the errors depend on each other between places, leads and layers, for the members' copula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.covariance import symmetric_root
from xmmda.learning.calibration.residuals import misses_on_grid
from xmmda.learning.correlation import Lengths, unit_noise
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, TrainingCase

PLACE_LENGTHS = Quantity("residual_lengths", "share of the added variance by length", ("length",), growth=0)
LEAD_CORRELATION = Quantity(
    "lead_correlation", "correlation of the error with that at the lead before", ("own_layer",)
)
LAYER_CORRELATION = Quantity(
    "layer_correlation", "correlation of the errors between layers", ("own_layer", "other_layer"), growth=0
)
LEAD_POSITION = Quantity(
    "lead_position", "sum of minus the logarithms of lead_correlation so far", ("own_layer",)
)
_LENGTHS = Lengths("residual_length", "target")
_LATEST = Quantity(
    "latest_misses", "standardised misses at last_time", ("state",), has_gaps=True, is_sum=True
)
_LATEST_LEAD = running_sum(
    "latest_lead", "how long before last_time its forecast started", "target", in_every_tile=True
)
_PRODUCTS = running_sum(
    "lead_products", "products of misses at this lead and the one before", "lead_product", "own_layer"
)
# Stands for none, whose logarithm is infinite.
_LEAST_CORRELATION = 1e-3


class PlaceCorrelation(Learner):
    quantities = PLACE_LENGTHS, *_LENGTHS.quantities

    @property
    def is_wanted(self) -> bool:
        return self.setting.space.shape[0] > 1

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples = case.samples
        counts = (samples.layer < samples.own_layers) & case.is_debiased
        misses = np.where(counts, samples.values - case.sampled("location"), np.nan)
        return errors | {
            PLACE_LENGTHS: _LENGTHS.update(samples, misses[:, None], self.options.model_error_rate)[0]
        }


class LeadCorrelation(Learner):
    """The errors of one run are taken as a Markov chain along the leads."""

    quantities = LEAD_CORRELATION, LEAD_POSITION, _LATEST, _LATEST_LEAD, _PRODUCTS
    is_wanted = True

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"lead_product": ["both", "this", "before"]}

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        moment, before, own = case.forecast.moment, case.neighbour, self.setting.scales.own
        if np.isnan(moment.start):
            return errors
        misses = case.once(misses_on_grid)
        if not case.is_late:
            case.sums.update({_LATEST: misses, _LATEST_LEAD: np.array([moment.time - moment.start])})
        if before is None or _LATEST not in before.sums:
            return errors
        if not np.isclose(before.last_time - moment.start, before.sums[_LATEST_LEAD][0], rtol=1e-6, atol=0):
            return errors
        a, b = misses[:, :own], before.sums[_LATEST][:, :own]
        products = np.nansum([a * b, a * a + 0 * b, b * b + 0 * a], axis=1)
        both, this, other = case.samples.add(_PRODUCTS, products, case.samples.keep(None))
        # Layers that are never observed follow the others.
        overall = ratio(both.sum(keepdims=True), np.sqrt(this.sum(keepdims=True) * other.sum()))
        return errors | {
            LEAD_CORRELATION: np.where(this * other > 0, ratio(both, np.sqrt(this * other)), overall)
        }


def handed_on(errors: Errors) -> Errors:
    """All that the next lead needs of this one's errors."""
    sums = {
        quantity: errors.sums[quantity] for quantity in (_LATEST, _LATEST_LEAD) if quantity in errors.sums
    }
    return Errors({}, sums, last_time=errors.last_time) | {LEAD_POSITION: errors[LEAD_POSITION]}


def following(errors: Errors, before: Errors | None) -> Errors:
    """With their position along the leads, on which a distance ``d`` is a correlation of ``exp(-d)``."""
    if before is None:
        return errors
    correlation = 0.0 if errors[LEAD_CORRELATION] is None else errors[LEAD_CORRELATION]
    position = 0.0 if before[LEAD_POSITION] is None else before[LEAD_POSITION]
    return errors | {LEAD_POSITION: position - np.log(np.clip(correlation, _LEAST_CORRELATION, 1))}


def in_sequence(by_lead: Sequence[Errors], order: Iterable[int]) -> list[Errors]:
    """Each lead's errors ``following`` those before it."""
    placed, before = list(by_lead), None
    for lead in order:
        placed[lead] = before = following(placed[lead], before)
    return placed


def copula_noise(
    whole: Geometry, part: Geometry, errors: Errors, shape: tuple[int, ...], moment: Moment, seed: int
) -> Floats:
    """Unit noise (place, layer, member) with the errors' correlations. All leads of a run share its waves."""
    position = None
    if np.isfinite(moment.start):
        position = np.broadcast_to(0.0 if errors[LEAD_POSITION] is None else errors[LEAD_POSITION], shape[1])
    noise = unit_noise(
        whole, part, errors[PLACE_LENGTHS], shape, moment.run.rng(seed, "residual error"), position
    )
    return noise if errors[LAYER_CORRELATION] is None else symmetric_root(errors[LAYER_CORRELATION]) @ noise
