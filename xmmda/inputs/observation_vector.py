"""The observations of one time, as arrays, and H of a forecast."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from xmmda.grids.geometry import Geometry
from xmmda.grids.space import Space
from xmmda.inputs.maps import linearised
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.regridding import without_missing

LEAST_COVER = 0.5

# The ensembles at the other times that a forecast's reports need.
Beside = Sequence[Ensemble | None]


class Status(IntEnum):
    used = 0
    missing = 1
    outside = 2
    duplicate = 3
    masked = 4
    gross_error = 5
    no_forecast = 6
    passive = 7
    flagged = 8
    superob = 9


class Sets(NamedTuple):
    """The ``names`` of the sets of observations, and the number of the set ``of_row`` of their points."""

    names: Sequence[str] = ()
    of_row: Integers = np.zeros(0, int)


class PartialEquivalents(NamedTuple):
    """What a tile adds to H of the forecast: for some rows, the anomalies, the mean and the cover."""

    rows: Integers
    sums: Floats


@dataclass(frozen=True, eq=False)
class ObservationVector:
    """Each array has a row for each observation.

    ``operator`` interpolates the flat state. It is H, unless there is a ``function``, in which case it
    only says where the observations are. ``element`` is the value of the state that weighs most, or -1.

    ``times`` index those of each report's series, and ``offsets`` are how long after the forecast they are.
    ``time_weights`` (observation, k) interpolate to them from the forecasts beside it, if needed. A total
    over a period is held as its mean for one forecast, and was reported as ``multiples`` of that.
    """

    values: Floats
    noise: Floats
    status: Integers
    operator: sparse.csr_array
    element: Integers
    points: Floats
    rows: Integers
    covariance: Floats | None = None
    function: Callable[[Floats], Floats] | None = None
    times: Integers | None = None
    offsets: Floats | None = None
    time_weights: Floats | None = None
    multiples: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    def where(self, kept: Booleans) -> ObservationVector:
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def take(self, rows: Integers) -> ObservationVector:
        changes: dict[str, Any] = {
            entry.name: value[rows]
            for entry in fields(self)
            if isinstance(value := getattr(self, entry.name), np.ndarray | sparse.csr_array)
        }
        if self.covariance is not None:
            changes["covariance"] = changes["covariance"][:, rows]
        return replace(self, **changes)

    def rows_in(self, bands: Sequence[slice], n_layers: int) -> Integers:
        """The observations that lie in some bands of places. The first band takes those that lie nowhere."""
        order, elements = self._by_element
        spans = (
            np.searchsorted(elements, [band.start * n_layers or -1, band.stop * n_layers]) for band in bands
        )
        return np.sort(np.concatenate([order[first:last] for first, last in spans]))

    def peers(self, layer: int, space: Space) -> tuple[Floats, Geometry]:
        """The values and the places of the usable observations of one layer.

        A station that reports several times is one peer, or it could vouch for itself.
        """
        if layer not in self._peers:
            usable = (self.status == Status.used) & (self.element % space.shape[1] == layer)
            values, points = self.values[usable], self.points[usable]
            if self.offsets is not None and self.offsets.any():
                points, place = np.unique(points, axis=0, return_inverse=True)
                values = pd.Series(values).groupby(place.ravel()).median().to_numpy()
            self._peers[layer] = values, space.geometry.at(points)
        return self._peers[layer]

    def distance_holding(self, count: int, geometry: Geometry) -> float:
        """The typical distance from an observation within which there are ``count`` others."""
        if len(points := self.points[self.is_usable]) <= count:
            return np.inf
        distances = geometry.at(points).tree.query(points[:: len(points) // 50], k=[count])[0]
        return max(float(np.median(distances)), 2 * geometry.spacing)

    @property
    def is_usable(self) -> Booleans:
        """Whether each lies in the state, and nothing but the forecast could set it aside."""
        return np.asarray((self.status == Status.used) & (self.element >= 0))

    @property
    def noise_matrix(self) -> Floats:
        return np.diag(self.noise) if self.covariance is None else self.covariance

    def linear(self, forecast: Ensemble) -> sparse.csr_array:
        """H as a matrix about this forecast."""
        if self.function is not None:
            return sparse.csr_array(linearised(self.function, forecast)[self.rows])
        return self.without_gaps(forecast.mean)

    def without_gaps(self, mean: Floats) -> sparse.csr_array:
        """The interpolation from the values that a forecast has."""
        present = np.isfinite(mean.ravel())
        return self.operator if present.all() else without_missing(self.operator, present, LEAST_COVER)

    def matrix(self, forecast: Ensemble) -> Floats:
        return np.asarray(self.linear(forecast).toarray())

    def partial_equivalents(
        self, tile: Ensemble, first_place: int = 0, beside: Beside = ()
    ) -> PartialEquivalents:
        mean, operator, rows = tile.mean.reshape(-1, 1), self.operator, np.arange(len(self))
        if len(mean) < operator.shape[1]:
            start = first_place * tile.mean.shape[1]
            operator = operator[:, start : start + len(mean)]
            rows = np.flatnonzero(np.diff(operator.indptr))
            operator = operator[rows]
        present = np.isfinite(mean)
        levels = operator @ np.hstack([np.where(present, mean, 0), present])
        sums = np.hstack([operator @ tile.anomalies.reshape(len(mean), -1), levels])
        for weights, other in self._towards(beside):
            change = _change(tile, other)
            flat = np.hstack([change.anomalies.reshape(len(mean), -1), change.mean.reshape(-1, 1)])
            sums[:, :-1] += weights[rows, None] * (operator @ flat)
        return PartialEquivalents(rows, sums)

    def apply(self, forecast: Ensemble, beside: Beside = ()) -> Ensemble:
        """H of the forecast, at each report's own time; absent where too little of it is there."""
        if self.function is not None:
            own = moved = Ensemble.of(self.function(forecast.members)[self.rows])
            for weights, other in self._towards(beside):
                change = _change(own, self.apply(other))
                moved = Ensemble(
                    moved.mean + weights * change.mean, moved.anomalies + weights[:, None] * change.anomalies
                )
            return moved
        mean = self.operator @ forecast.mean.ravel()
        if self._towards(beside) or np.isnan(mean.sum()) or self.element.min(initial=0) < 0:
            return _equivalents(self.partial_equivalents(forecast, 0, beside).sums)
        return Ensemble(mean, self.operator @ forecast.anomalies.reshape(-1, forecast.size))

    def _towards(self, beside: Beside) -> list[tuple[Floats, Ensemble]]:
        pairs = () if self.time_weights is None else zip(self.time_weights.T, beside, strict=False)
        return [(weights, other) for weights, other in pairs if other is not None]

    @cached_property
    def _by_element(self) -> tuple[Integers, Integers]:
        order = np.argsort(self.element, kind="stable")
        return order, self.element[order]

    @cached_property
    def _peers(self) -> dict[int, tuple[Floats, Geometry]]:
        return {}


def equivalents_in(partials: Sequence[PartialEquivalents], rows: Integers) -> Ensemble:
    """H of the forecast for some sorted rows, from the parts of all the tiles that they touch."""
    sums = np.zeros((len(rows), partials[0].sums.shape[1]))
    for part in partials:
        positions = np.searchsorted(rows, part.rows)
        wanted = np.append(rows, -1)[positions] == part.rows
        sums[positions[wanted]] += part.sums[wanted]
    return _equivalents(sums)


def _change(own: Ensemble, other: Ensemble) -> Ensemble:
    """From one time to another, member by member; none where either is absent."""
    known = np.isfinite(other.mean - own.mean)
    return Ensemble(
        np.where(known, other.mean - own.mean, 0), (other.anomalies - own.anomalies) * known[..., None]
    )


def _equivalents(sums: Floats) -> Ensemble:
    covered = sums[:, -1] >= LEAST_COVER
    scale = ratio(1.0, sums[:, -1] * covered)
    return Ensemble(np.where(covered, sums[:, -2] * scale, np.nan), sums[:, :-2] * scale[:, None])
