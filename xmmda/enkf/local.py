"""The solver whose time and memory are linear in the state and in the observations.

Observations go in by the LETKF, in single precision on a large state unless they are far better than the
forecast. Models are combined by the closed form on patches: each keeps its own correlations, scaled to the
combined variance. A regulated taper is ``ρ / (1 + (1 - ρ) σ² / r)`` (Nerger et al., 2012); without it, exact
observations count in full out to the taper's end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from xmmda.enkf.prior import Prior
from xmmda.enkf.solver import Absorbed
from xmmda.exceptions import InputError
from xmmda.grids.geometry import Geometry
from xmmda.grids.localisation import Localisation
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.bisection import compact_order
from xmmda.kernels.blocks import Regions, reaches
from xmmda.kernels.lanczos import DOUBLE, SINGLE, Precision
from xmmda.kernels.lanes import LANES
from xmmda.kernels.letkf import LocalAnalysis, exact_transform
from xmmda.kernels.members import Ensemble
from xmmda.kernels.patches import patch_weights
from xmmda.kernels.taper import Sites
from xmmda.kernels.threads import cached_property

PATCH_PLACES = 8
_PATCH_LAYERS = 6
_FEWEST_PLACES = 8
# SciPy gives neighbours as Python's lists, which take five times the memory of an array.
_REGIONS_AT_ONCE = 128
# Measured: one transform for a column pays once layers x √observations is this many times members^1.5.
_BREAK_EVEN = 0.8
# A state with fewer values gains too little from single precision.
_LARGE_STATE = 5_000
# Of the forecast's variance: what stands in for the error of an exact observation.
_LEAST_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class LocalSolver:
    """``localisation`` is that of the tile in hand, and ``whole`` the whole state's."""

    localisation: Localisation
    whole: Localisation
    is_pointwise: bool
    is_regulated: bool = False

    def absorb(self, prior: Prior, starts: Sequence[int]) -> list[Absorbed]:
        """All starts share one mean and variance; each keeps its own correlations."""
        if len(prior.ensembles) == 1:
            return [Absorbed(prior.ensembles[0])]
        mean, variance, _ = self.closed_form(prior)
        models = (prior.ensembles[m] for m in starts)
        return [
            Absorbed(Ensemble(mean + 0 * own.mean, own.anomalies).with_variance(variance)) for own in models
        ]

    def shares(self, prior: Prior) -> Floats:
        return self.closed_form(prior)[2]

    def closed_form(
        self, prior: Prior, extra_variance: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance and the models' shares, with matrix weights on a patch around each point."""
        localisation, (n_places, n_layers, n_models) = self.localisation, prior.means.shape
        places: Integers
        layers: Integers
        if n_models == 1 or self.is_pointwise:
            places, layers = np.empty((n_places, 0), np.int64), np.empty((n_layers, 0), np.int64)
        else:
            places, layers = localisation.geometry.neighbours(PATCH_PLACES)[0], self._near_layers
        return patch_weights(
            prior.means,
            np.concatenate([ensemble.anomalies for ensemble in prior.ensembles], axis=-1),
            np.cumsum([0, *(ensemble.size for ensemble in prior.ensembles)]),
            np.zeros_like(prior.means) if extra_variance is None else np.ascontiguousarray(extra_variance),
            localisation.sites,
            localisation.geometry.periods,
            localisation.layer_taper,
            np.ascontiguousarray(places),
            layers,
        )

    def assimilate(
        self, forecast: Ensemble, observed: ObservationVector, equivalents: Ensemble, static: Floats | None
    ) -> Ensemble:
        noise = np.maximum(observed.noise, _LEAST_NOISE * equivalents.variance)
        scale = ratio(1.0, np.sqrt(noise * (forecast.size - 1)))
        whitened, departures = (
            equivalents.anomalies * scale[:, None],
            (observed.values - equivalents.mean) * scale,
        )
        if self.whole.is_off:
            weights, transform = exact_transform(whitened, departures)
            return Ensemble(forecast.mean + forecast.anomalies @ weights, forecast.anomalies @ transform)
        if (observed.element < 0).any():
            raise InputError(
                "the local solver must know where each observation is; give them the state's coordinates, "
                "or pass radius=None or solver='dense'"
            )
        localisation, operator, n_layers = self.localisation, observed.operator, forecast.mean.shape[1]
        sites = Sites(
            observed.points * localisation.stretch, self.whole.half_widths.ravel()[observed.element]
        )
        layers = sparse.csr_array(
            (operator.data, operator.indices % n_layers, operator.indptr), (len(noise), n_layers)
        )
        signals, regions = equivalents.variance * ratio(self.is_regulated, noise), self._regions(sites)
        state = Ensemble(np.array(forecast.mean, order="C"), np.array(forecast.anomalies, order="C"))
        seen = np.column_stack([whitened, departures])
        periods = localisation.geometry.periods
        analysis = LocalAnalysis(state, localisation.sites, periods, seen, regions, localisation.heights)
        heights = (
            np.zeros(len(noise)) if self.whole.heights is None else operator @ self.whole.heights.ravel()
        )
        for alike in self.whole.alike_layers:
            across = layers @ localisation.layer_taper[:, alike[0]]
            nearby = np.diff(regions.observation_starts).mean() * np.mean(across > 0)
            analysis.update(
                alike,
                reaches(sites, across, signals, heights),
                self._precisions(len(alike), state.size, nearby),
            )
        return state

    def _precisions(self, layers: int, members: int, nearby: float) -> list[Precision]:
        """Those to try Lanczos runs at; none if one transform for each column is faster."""
        if layers * np.sqrt(nearby) > _BREAK_EVEN * members**1.5:
            return []
        return [SINGLE, DOUBLE] if self.whole.half_widths.size > _LARGE_STATE else [DOUBLE]

    @cached_property
    def _near_layers(self) -> Integers:
        """For each layer, the others that it is most coupled to, the closest first."""
        taper = self.localisation.layer_taper
        index = np.arange(len(taper))
        apart = np.abs(index - index[:, None])
        nearest = np.lexsort((apart, -taper, apart > 0))[:, 1 : 1 + _PATCH_LAYERS]
        return np.ascontiguousarray(np.where(np.take_along_axis(taper, nearest, axis=1) > 0, nearest, -1))

    @cached_property
    def _groups(self) -> tuple[Integers, Integers, Geometry, Floats]:
        """Places sorted into compact regions: the order, and the regions' starts, centres and radii."""
        geometry, layers = self.localisation.geometry, min(map(len, self.whole.alike_layers))
        # So many places fill a whole number of blocks.
        run = LANES // math.gcd(layers, LANES // _FEWEST_PLACES)
        order, starts = compact_order(geometry.points, run, self.whole.reach)
        points, sizes = geometry.points[order], np.diff(starts)
        centres = np.add.reduceat(points, starts[:-1]) / sizes[:, None]
        radii = np.maximum.reduceat(
            geometry.distances(points, np.repeat(centres, sizes, axis=0)), starts[:-1]
        )
        return order, starts, geometry.at(centres), radii

    def _regions(self, observed: Sites) -> Regions:
        order, starts, centres, radii = self._groups
        reach = max(self.localisation.reach, 2 * observed.half_widths.max())
        tree, near, counts = centres.at(observed.points).tree, [], [0]
        for first in range(0, len(radii), _REGIONS_AT_ONCE):
            some = slice(first, first + _REGIONS_AT_ONCE)
            lists = tree.query_ball_point(centres.points[some], radii[some] + reach, return_sorted=True)
            near.append(np.fromiter(chain.from_iterable(lists), np.int64))
            counts += map(len, lists)
        return Regions(order, starts, np.concatenate(near), np.cumsum(counts))
