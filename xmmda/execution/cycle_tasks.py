"""The work of one cycle on one tile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmmda.cycling.divergence import check_finite, filtering
from xmmda.cycling.restarting import Restarting
from xmmda.cycling.supermodel import Supermodel
from xmmda.cycling.useful import Spreads
from xmmda.enkf.learning.learner import Sums
from xmmda.enkf.learning.network import Network
from xmmda.enkf.lifting import mended
from xmmda.enkf.plan import Plan
from xmmda.enkf.step import Forecast, Step
from xmmda.enkf.update import assimilated
from xmmda.execution.tile_tasks import Piece, on_core, partial_equivalents, piece
from xmmda.execution.tiles import Rows, Tile, joined
from xmmda.inputs.maps import Window
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, PartialEquivalents
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.outliers import Norm
from xmmda.state.errors import Errors

# Work that goes place by place is several times as fast on so few values, which stay in the cache.
_CACHED_VALUES = 100_000


class Seen(NamedTuple):
    """Some ``rows`` of the observations, with their status and H of the forecast."""

    rows: Integers
    status: Integers
    equivalents: Ensemble


def joined_seen(parts: Sequence[Seen]) -> Seen:
    """In the order of the rows."""
    columns = zip(*((rows, status, each.mean, each.anomalies) for rows, status, each in parts), strict=True)
    rows, status, mean, anomalies = map(np.concatenate, columns)
    order = np.argsort(rows)
    return Seen(rows[order], status[order], Ensemble(mean[order], anomalies[order]))


def spreads(step: Step, forecast: Forecast) -> Spreads:
    assert isinstance(forecast.combined, Supermodel)
    return forecast.combined.spreads(step.extent.core_in_places)


def compare(
    step: Step, errors: Errors, forecast: Forecast, network: Network
) -> tuple[Piece, Seen, Sums, list[Floats | None]]:
    """The last are the members of the models that were lifted from other grids."""
    observed, _ = network.within(step.extent)
    equivalents = forecast.equivalents(observed)
    status = step.screen(observed, equivalents, network.times, errors)
    pairs = zip(forecast.prior.members, step.plan.maps, strict=True)
    lifted = [members[step.extent.core_in_places] if mapping else None for members, mapping in pairs]
    seen = Seen(network.rows_in(step.extent.core), status, equivalents)
    return piece(step, forecast), seen, step.sums(errors, forecast, network, status), lifted


def analyse(
    plan: Plan,
    tile: Tile,
    forecast: Piece,
    near: Sequence[Seen],
    touching: Sequence[slice],
    network: ObservationVector,
    reach: float,
    errors: Errors,
    dtype: np.dtype[Any],
) -> tuple[Floats, tuple[Floats, Floats, Floats], PartialEquivalents]:
    """The members, the moments of an ``Analysis``, and the tile's part in H of the analysis."""
    rows, status, equivalents = joined_seen(near)
    points, stretch = network.points[rows], plan.localisation(plan.radius(errors)).stretch
    is_near = tile.gap_to(points, points, plan.space.geometry, stretch) <= reach
    seen = network.take(rows[is_near]), equivalents.at(is_near), status[is_near]
    solver = on_core(plan, tile).region(errors).solver
    with filtering():
        analysis = assimilated(plan, solver, forecast.ensemble, *seen)
        beside = [assimilated(plan, solver, each, *seen) if each else None for each in forecast.beside]
    check_finite(analysis, forecast.ensemble.mean)
    members = np.add(analysis.mean[..., None], analysis.anomalies, np.empty(analysis.anomalies.shape, dtype))
    moments = analysis.mean, analysis.variance, forecast.ensemble.variance
    return (
        members,
        moments,
        partial_equivalents(network, Piece(analysis, beside, ()), touching, tile.core.start),
    )


def combined(step: Step, forecast: Forecast) -> Floats:
    return step.issued(forecast.combined.distribution.at(step.extent.core_in_places))


def issue(step: Step, analysis: Floats, moment: Moment) -> Floats:
    return step.result(Ensemble.of(analysis), moment)


def mix(step: Step, analysis: Floats, moment: Moment) -> Floats:
    return step.plan.combination.mixed(Ensemble.of(analysis), moment).members.astype(analysis.dtype)


def hand_on(
    step: Step,
    restarting: Restarting,
    analysis: Floats,
    inflation: Floats | float,
    moment: Moment,
    own: Sequence[Floats | None],
) -> list[Floats]:
    """Each model's state (member, layer, place); or its share, if it has its ``own`` forecast elsewhere."""
    places, layers, _ = analysis.shape
    states = [
        np.empty((places, layers, size)) if each is None else np.empty((size, layers, places), each.dtype).T
        for each, size in zip(own, step.plan.sizes, strict=True)
    ]
    length = max(_CACHED_VALUES // analysis[0].size, 1)
    for some in (slice(first, first + length) for first in range(0, places, length)):
        mixed = step.plan.combination.mixed(Ensemble.of(analysis[some]), moment)
        members = step.handed_on(
            mixed, inflation[some] if isinstance(inflation, np.ndarray) else inflation, moment
        )
        for m, (share, each) in enumerate(zip(restarting.shares(members), own, strict=True)):
            states[m][some] = (
                share if each is None else restarting.state(m, share, share, each[0, some], None, False)
            )
    return [state if each is None else state.T for state, each in zip(states, own, strict=True)]


def lower(
    restarting: Restarting,
    m: int,
    window: Window,
    reference_rows: Rows,
    own_rows: Rows,
    shares: Sequence[Floats],
    lifted: Sequence[Floats],
    own: Sequence[Floats],
    norm: Norm | None,
) -> Floats:
    """A band (member, layer, place) of a model on another grid."""
    share, before = (joined(bands, reference_rows) for bands in (shares, lifted))
    sound = mended(joined(own, own_rows, 1)[0], share, window.mapping, norm)
    return restarting.state(m, share, before, sound, window.mapping, False)[window.wanted].T
