"""The localisation radius, from how fast the ensembles' correlations sink into sampling noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble
from xmmda.learning.correlation import length_correlations
from xmmda.learning.errors import Errors, Quantity, running_sum
from xmmda.learning.learner import Learner, Members, TrainingCase
from xmmda.learning.pooling import Record, gathered
from xmmda.learning.pyramid import Pyramid

# The integral of the Gaspari-Cohn function from 0 to 2.
_TAPER_AREA = 0.7046
_NEGLIGIBLE = 0.2


RADIUS = Quantity("radius", "localisation half-width chosen from the ensembles", growth=0, default=np.nan)
_CORRELATIONS = running_sum(
    "radius_totals", "squared correlations of members, and their count", "radius_sum", "lag"
)


class AutomaticRadius(Learner):
    quantities: ClassVar[tuple[Quantity, ...]] = RADIUS, _CORRELATIONS

    @property
    def is_wanted(self) -> bool:
        return isinstance(self.options.radius, str) and self.setting.space.shape[0] > 1

    def extract(self, members: Members) -> dict[str, Floats]:
        places = self.setting.pyramid.probes.places - members.first_place
        places = places[(places >= 0) & (places < len(members.raw[0].mean))]
        return {
            f"probes {m}": e.mean[places][..., None] + e.anomalies[places] for m, e in enumerate(members.raw)
        }

    def update(self, errors: Errors, case: TrainingCase) -> Errors:
        probes = tuple(case.forecast.extracts[f"probes {m}"] for m in range(len(self.setting.names)))
        sums = case.pool(_CORRELATIONS, _added, probes, case.samples.keep(None))
        return errors | {RADIUS: self.best(sums)}

    def correlations(self, probes: Sequence[Floats]) -> Floats:
        """From each model's members at the pyramid's probed places."""
        return _at_probes(self.setting.pyramid, probes)

    def for_noise(self, shares: Floats) -> float:
        """For members that are noise with these shares of each correlation length."""
        geometry = self.setting.space.geometry
        correlations = length_correlations(geometry) @ shares
        return self.best(np.stack([correlations**2, np.ones_like(correlations)]))

    def best(self, sums: Floats) -> float:
        return _best_radius(sums, self.setting.space.geometry, self.setting.covariance_members)


def _added(record: Record, parts: Sequence[tuple[Floats, ...]], keep: float) -> Floats:
    return record.add([_at_probes(record.pyramid, gathered(parts))], _CORRELATIONS, keep)


def _at_probes(pyramid: Pyramid, members: Sequence[Floats]) -> Floats:
    _, pairs, lag = pyramid.probes
    return _squared_correlations([part[pairs] for part in members], lag, len(pyramid.geometry.lags))


def _squared_correlations(members: Sequence[Floats], lag: Integers, n_lags: int) -> Floats:
    """Sums of unbiased squared correlations, and their counts, by lag.

    Each model's ``members`` are (2, pair, layer, member). If hardly any model has several members, the
    models themselves are the ensemble.
    """
    if sum(part.shape[-1] - 1 for part in members) < len(members) - 1:
        members = [np.concatenate(members, axis=-1)]
    products, freedom = np.zeros((2, *members[0].shape[1:3]))
    for ensemble in map(Ensemble.of, members):
        scale = np.sqrt(ensemble.variance[0] * ensemble.variance[1])
        products += ratio(np.einsum("plk,plk->pl", *ensemble.anomalies), scale)
        freedom += (ensemble.size - 1) * (scale > 0)
    squares = ratio(freedom * ratio(products, freedom) ** 2 - 1, freedom - 1)
    return np.stack([np.bincount(lag, values.sum(axis=1), n_lags) for values in (squares, freedom > 1)])


def _best_radius(sums: Floats, geometry: Geometry, size: float) -> float:
    """The half-width whose taper has the area of the best one for ``size`` members.

    The factor that minimises the error of a sample covariance is ``ρ² / (ρ² + (1 + ρ²) / (N - 1))``.
    """
    sampled = sums[1] > 0
    squares = np.maximum(sums[0, sampled] / sums[1, sampled], 0)
    factors = squares / (squares + (1 + squares) / max(size - 1, 1))
    if (factors > 0.5).all():
        return np.inf
    last = int(np.argmax(np.append(factors < _NEGLIGIBLE, True))) + 1
    area = np.trapezoid(np.append(1, factors[:last]), np.append(0, geometry.lags[sampled][:last]))
    return stepped(area / _TAPER_AREA, geometry)


def stepped(radius: float, geometry: Geometry) -> float:
    """In steps, so that a cycling filter can keep its taper from one time to the next."""
    return float(geometry.spacing * 2 ** (np.rint(4 * np.log2(max(radius / geometry.spacing, 1))) / 4))


def candidates(geometry: Geometry) -> Floats:
    """Half-widths from the spacing to four times the extent, where the taper is as good as none."""
    return np.append(geometry.lags, geometry.lags[-1] * 2 ** (np.arange(1, 5) / 2))
