"""The correlation between variables and levels, and the spread of those that are never observed.

Where two layers are observed together, their errors give the correlation. Otherwise the members do. A layer
that has never been observed takes the calibration of the observed one that it is most correlated with, in
proportion to their members' spreads. Its bias stays unknown.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats, ratio
from xmmda.kernels.covariance import nearest_semidefinite, unit_diagonal
from xmmda.learning.calibration.dependence import LAYER_CORRELATION
from xmmda.learning.calibration.location import (
    AMPLITUDE,
    AMPLITUDE_CYCLES,
    AREA_WEIGHTS,
    MATRIX_SHARE,
    OFFSET,
    POINT_WEIGHTS,
)
from xmmda.learning.calibration.persistence import COVERAGE, PERSISTENCE, PERSISTENCE_COUNT, RECENT_MISSES
from xmmda.learning.calibration.residuals import misses_on_grid
from xmmda.learning.calibration.scale import (
    SAMPLE_SIZE,
    SCALE_CYCLES,
    SCALE_SLOPES,
    TYPICAL_ERROR,
)
from xmmda.learning.errors import Errors, running_sum
from xmmda.learning.learner import Learner, Members, TrainingCase
from xmmda.learning.learners.bias import anomalies
from xmmda.learning.learners.inflation import INFLATION
from xmmda.learning.learners.model_error import MODEL_ERROR
from xmmda.learning.pooling import Record, summed

_MEMBERS = running_sum(
    "member_products",
    "products of the members' anomalies between layers, and their number",
    "moment",
    "own_layer",
    "other_layer",
)
_MISSES = running_sum(
    "miss_products", "products of misses between layers", "layer_product", "own_layer", "other_layer"
)
# The power of the correlation with which each is taken over: a shift follows its sign, a slope its square.
_BORROWED = {
    **dict.fromkeys(
        [MODEL_ERROR, INFLATION, TYPICAL_ERROR, SCALE_SLOPES, SCALE_CYCLES, PERSISTENCE, PERSISTENCE_COUNT], 0
    ),
    **dict.fromkeys([OFFSET, RECENT_MISSES], 1),
    **dict.fromkeys([POINT_WEIGHTS, AREA_WEIGHTS, MATRIX_SHARE, AMPLITUDE, AMPLITUDE_CYCLES, COVERAGE], 2),
}
# Changes in time stand in for the spread of a lone run, and count for nothing beside real spread.
_LONE_RUN = 1e-9


class LayerCorrelation(Learner):
    quantities = LAYER_CORRELATION, _MEMBERS, _MISSES
    follows = True

    @property
    def is_wanted(self) -> bool:
        return self.setting.scales.own > 1

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"layer_product": ["product", "square", "count"]}

    def extract(self, members: Members) -> dict[str, Floats]:
        products = [
            np.tensordot(each.anomalies, each.anomalies, ([0, 2], [0, 2])) / max(each.size - 1, 1)
            for each in members.raw
        ]
        return {"within_products": np.mean(products, axis=0)}

    def reads(self, errors: Errors) -> Sequence[str]:
        return () if self.options.bias == "varying" else ("debiased_means",)

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        samples, own = case.samples, self.setting.scales.own

        def part() -> tuple[Floats, Floats, Floats]:
            misses = case.once(misses_on_grid)[:, :own]
            observed, known = np.isfinite(misses) * 1.0, np.nan_to_num(misses)
            products = np.stack([known.T @ known, (known**2).T @ observed, observed.T @ observed])
            return (
                self._member_products(errors, case),
                products,
                samples.by_layer(np.ones(len(samples.values))),
            )

        (products, places), (both, squares, count), seen = case.pool(
            _MISSES, _added, part, samples.keep(None)
        )
        members = unit_diagonal(products)
        # The members' correlation counts as one sample.
        correlation = (count * ratio(both, np.sqrt(squares * squares.T)) + members) / (count + 1)
        np.fill_diagonal(correlation, 1)
        errors |= {LAYER_CORRELATION: unit_diagonal(nearest_semidefinite(correlation))}
        is_observed = (samples.worth + seen)[:own] > 0
        return _lent(errors, members, ratio(products.diagonal(), places.diagonal()), is_observed)

    def _member_products(self, errors: Errors, case: TrainingCase) -> Floats:
        own, arrays = self.setting.scales.own, case.forecast.arrays
        means, present = arrays["raw_means"], np.isfinite(arrays["raw_means"][:, :own])
        about = (
            anomalies(errors, means, case.forecast.moment)
            if self.options.bias == "varying"
            else np.nan_to_num(arrays["debiased_means"])
        )
        centre = ratio(about[:, :own].sum(axis=-1), present.sum(axis=-1) * 1.0)
        contrasts, covered = (about[:, :own] - centre[..., None]) * present, present.any(axis=-1) * 1.0
        products = (
            case.forecast.extracts["within_products"]
            + np.tensordot(contrasts, contrasts, ([0, 2], [0, 2])) / means.shape[-1]
        )
        products += _LONE_RUN * centre.T @ centre
        return np.stack([products, covered.T @ covered])


def _added(record: Record, parts: Sequence[tuple[Floats, ...]], keep: float) -> tuple[Floats, Floats, Floats]:
    members, misses, samples = summed(parts)
    return record.add([members], _MEMBERS, keep), record.add([misses], _MISSES, keep), samples


def _lent(errors: Errors, correlation: Floats, variances: Floats, is_observed: Booleans) -> Errors:
    lacking, donors = np.flatnonzero(~is_observed), np.flatnonzero(is_observed & (variances > 0))
    if not (len(lacking) and len(donors)):
        return errors
    donors = donors[np.abs(correlation[np.ix_(lacking, donors)]).argmax(axis=1)]
    lent = {}
    for quantity in [quantity for quantity in _BORROWED if np.ndim(errors[quantity])]:
        lent[quantity] = values = errors[quantity].copy()
        factors = (variances[lacking] / variances[donors]) ** (quantity.power / 2) * correlation[
            lacking, donors
        ] ** _BORROWED[quantity]
        values[:, lacking] = values[:, donors] * factors.reshape(-1, *[1] * (values.ndim - 2))
    if errors[SAMPLE_SIZE] is not None:
        lent[SAMPLE_SIZE] = errors[SAMPLE_SIZE].copy()
        lent[SAMPLE_SIZE][lacking] = errors[SAMPLE_SIZE][donors]
    # The anomaly's sign in the donor is not that of the borrower.
    if SCALE_SLOPES in lent:
        lent[SCALE_SLOPES][:, lacking, -1] *= correlation[lacking, donors]
    return errors | lent
