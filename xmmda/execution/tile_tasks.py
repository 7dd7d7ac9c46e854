"""The work on one tile, and the joining of what the tiles found.

A tile is combined with its halo, and adds its part to H of the observations that touch it. Once its
neighbours have done the same, it is analysed or compared with the observations that lie in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmmda.enkf import quality
from xmmda.enkf.faults import Fault
from xmmda.enkf.hybrid import Hybrid
from xmmda.enkf.learning.network import Extent
from xmmda.enkf.lifting import Norms, lift, without_faults
from xmmda.enkf.plan import Plan
from xmmda.enkf.quality import Comparison
from xmmda.enkf.step import Forecast, Step
from xmmda.enkf.update import assimilated
from xmmda.execution.tiles import Rows, Tile, joined
from xmmda.inputs.maps import Window
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, PartialEquivalents, equivalents_in
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.state.errors import Errors, Quantity


class Issued(NamedTuple):
    """A tile's result, what was set aside of its models, and the tally of any observations in it."""

    members: Floats
    faults: Sequence[Fault]
    tally: Integers | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """The members on a tile's core, those ``beside`` them in time, and its ``faults``."""

    ensemble: Ensemble
    beside: Sequence[Ensemble | None]
    faults: Sequence[Fault]

    def __sizeof__(self) -> int:
        return sum(each.anomalies.nbytes for each in (self.ensemble, *self.beside) if each)


def lift_band(
    window: Window,
    own: Sequence[Floats],
    own_rows: Rows,
    reference: Sequence[Floats],
    reference_rows: Rows,
    norms: Norms,
    models: tuple[int, int],
) -> Floats:
    """``models`` number the one that is lifted, and the reference."""
    sound = without_faults(joined(reference, reference_rows, 1), norms[models[1]])
    times = zip(joined(own, own_rows, 1), sound, strict=True)
    return np.stack(
        [lift(window.mapping, *each, norms[models[0]], extend=True)[0][window.wanted] for each in times]
    )


def with_fields(errors: Errors, quantities: Sequence[Quantity], *fields: Floats) -> Errors:
    return errors | dict(zip(quantities, map(np.ascontiguousarray, fields), strict=True))


def combine_tile(
    step: Step,
    tile: Tile,
    bands: Sequence[Sequence[Floats]],
    predictors: Sequence[Floats | None],
    errors: Errors,
    moments: Sequence[Moment],
    quiet: bool,
) -> Forecast:
    """The inputs are by band of ``tile.rows``. A new step lets go of the neighbours that it finds."""
    members = [joined(model, tile.rows, 1) for model in zip(*bands, strict=True)]
    given = [band for band in predictors if band is not None]
    extra = joined(given, tile.rows, 1) if given else None
    forecast: Forecast = (step if tile.geometry else Step(step.plan, step.extent)).forecast(
        members, errors, moments, extra=extra, quiet=quiet
    )
    return forecast


def piece(step: Step, forecast: Forecast) -> Piece:
    core = step.extent.core_in_places
    beside = [each.at(core).ensemble if each else None for each in forecast.beside]
    return Piece(forecast.combined.distribution.at(core).ensemble, beside, forecast.prior.faults)


def partial_equivalents(
    network: ObservationVector, piece: Piece, near: Sequence[slice], first_place: int
) -> PartialEquivalents:
    """``near`` are the cores of the tiles whose observations may touch this one."""
    rows = network.rows_in(near, piece.ensemble.mean.shape[1])
    touched, sums = network.take(rows).partial_equivalents(piece.ensemble, first_place, piece.beside)
    return PartialEquivalents(rows[touched], sums)


def on_core(plan: Plan, tile: Tile) -> Step:
    return Step(plan, Extent(tile.extent.places[tile.extent.core_in_places], tile.core, tile.extent.size))


def analyse_tile(
    plan: Plan,
    tile: Tile,
    piece: Piece,
    network: ObservationVector,
    partials: Sequence[PartialEquivalents],
    near: Sequence[slice],
    reach: float,
    errors: Errors,
    hybrid: Hybrid | None,
    moment: Moment,
) -> Issued:
    step = on_core(plan, tile)
    stretch = plan.localisation(plan.radius(errors)).stretch
    own, rows = (network.rows_in(cores, plan.space.shape[1]) for cores in ([tile.core], near))
    points = network.points[rows]
    is_near = tile.gap_to(points, points, plan.space.geometry, stretch) <= reach
    rows = np.union1d(rows[is_near & (network.element[rows] >= 0)], own[network.element[own] >= 0])
    observed, equivalents = network.take(rows), equivalents_in(partials, rows)
    status = step.screen(observed, equivalents, [network], errors)
    solver = step.analyser(errors, hybrid, network)
    analysis = assimilated(plan, solver, piece.ensemble, observed, equivalents, status)
    outside = network.status[own[network.element[own] < 0]]
    tally = quality.count(np.append(status[np.isin(rows, own)], outside))
    return Issued(step.result(analysis, moment), piece.faults, tally)


def compare_tile(
    step: Step, network: ObservationVector, partials: Sequence[PartialEquivalents], errors: Errors
) -> tuple[Integers, Comparison]:
    """The observations that lie in the tile, and how they compare with the forecast."""
    rows = network.rows_in([step.extent.core], step.plan.space.shape[1])
    equivalents = equivalents_in(partials, rows)
    status = step.screen(network.take(rows), equivalents, [network], errors)
    return rows, Comparison(status, equivalents.mean, equivalents.variance)


def joined_comparisons(parts: Sequence[tuple[Integers, Comparison]]) -> Comparison:
    rows, comparisons = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(rows))
    return Comparison(*(np.concatenate(each)[order] for each in zip(*comparisons, strict=True)))
