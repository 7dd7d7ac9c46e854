"""The work on one tile, and the joining of what the tiles found.

A tile is combined with its halo, and adds its part to H of the observations that touch it. Once its
neighbours have done the same, it is analysed or compared with the observations that lie in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmmda.algorithm import quality
from xmmda.algorithm.distribution import Distribution
from xmmda.algorithm.plan import Plan
from xmmda.algorithm.quality import Comparison
from xmmda.algorithm.step import Forecast, Step, ensembles_of
from xmmda.algorithm.update import assimilated
from xmmda.execution.tiles import Rows, Tile, joined
from xmmda.inputs.maps import Window
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, PartialEquivalents, equivalents_in
from xmmda.kernels.arrays import Floats, Integers
from xmmda.learning.errors import Errors
from xmmda.learning.summary import ForecastSummary

Finish = Callable[[Step, Forecast, Tile], Any]


@dataclass(frozen=True, eq=False)
class Piece:
    """What is kept of the forecast on a tile's core."""

    distribution: Distribution
    summary: ForecastSummary | None
    size: int
    beside: Sequence[Distribution | None] = ()

    def __sizeof__(self) -> int:
        """By this, a cluster decides what to move and what to spill."""
        return self.size


def lift_band(
    window: Window,
    own: Sequence[Floats],
    own_rows: Rows,
    reference: Sequence[Floats],
    reference_rows: Rows,
) -> Floats:
    return window.lifted(joined(own, own_rows), joined(reference, reference_rows))


def combine_tile(
    plan: Plan,
    tile: Tile,
    bands: Sequence[Sequence[Floats]],
    errors: Sequence[Errors],
    moment: Moment,
    finish: Finish,
) -> Any:
    """What ``finish`` makes of the forecast. ``bands`` and ``errors`` are those of ``tile.rows``."""
    members = [joined(model, tile.rows) for model in zip(*bands, strict=True)]
    own = Errors.joined([band.subset(rows) for band, rows in zip(errors, tile.rows.values(), strict=True)])
    step = Step(plan, tile.places, tile.core_in_places)
    return finish(step, step.forecast(members, own, moment), tile)


def shares(step: Step, forecast: Forecast, tile: Tile) -> Floats:
    return forecast.combined.shares[tile.core_in_places]


def piece(step: Step, forecast: Forecast, tile: Tile, *, learning: bool) -> Piece:
    summary = step.summarise(forecast, tile.core.start) if learning else None
    size = sum(each.anomalies.nbytes for each in forecast.prior.ensembles)
    return Piece(forecast.combined.distribution.at(tile.core_in_places), summary, size)


def between(piece: Piece, *others: Piece | None) -> Piece:
    size = piece.size + sum(each.size for each in others if each)
    return replace(piece, size=size, beside=[each.distribution if each else None for each in others])


def members(plan: Plan, piece: Piece) -> Floats:
    return Step(plan).issued(piece.distribution)


def partial_equivalents(
    network: ObservationVector, piece: Piece, near: Sequence[slice], first_place: int, inflated: bool = True
) -> PartialEquivalents:
    """``near`` are the cores of the tiles whose observations may touch this one."""
    ensemble, *beside = ensembles_of([piece.distribution, *piece.beside], inflated=inflated)
    rows = network.rows_in(near, ensemble.mean.shape[1])
    touched, sums = network.take(rows).partial_equivalents(ensemble, first_place, beside)
    return PartialEquivalents(rows[touched], sums)


def seen(
    network: ObservationVector, piece: Piece, near: Sequence[slice], first_place: int
) -> tuple[list[PartialEquivalents], ForecastSummary | None]:
    """Its part in H, inflated and not, and its summary: all that is needed once the members are let go."""
    return [
        partial_equivalents(network, piece, near, first_place, each) for each in (True, False)
    ], piece.summary


def analyse_tile(
    plan: Plan,
    tile: Tile,
    piece: Piece,
    network: ObservationVector,
    partials: Sequence[PartialEquivalents],
    near: Sequence[slice],
    reach: float,
    errors: Errors,
    moment: Moment,
) -> tuple[Floats, Integers]:
    """The tile's members, and the tally of the observations that lie in it."""
    step, stretch = Step(plan, tile.core), plan.localisation(plan.radius(errors)).stretch
    own, rows = (network.rows_in(cores, plan.space.shape[1]) for cores in ([tile.core], near))
    points = network.points[rows]
    is_near = tile.gap_to(points, points, plan.space.geometry, stretch) <= reach
    rows = np.union1d(rows[is_near & (network.element[rows] >= 0)], own[network.element[own] >= 0])
    observed, equivalents = network.take(rows), equivalents_in(partials, rows)
    status = step.screen(observed, equivalents, network)
    analysis = assimilated(
        plan, step.region(errors).solver, piece.distribution.ensemble, observed, equivalents, status
    )
    outside = network.status[own[network.element[own] < 0]]
    return step.result(analysis, moment), quality.count(np.append(status[np.isin(rows, own)], outside))


def compare_tile(
    plan: Plan,
    tile: Tile,
    network: ObservationVector,
    partials: Sequence[Sequence[PartialEquivalents]],
) -> tuple[Integers, Comparison]:
    """The observations that lie in the tile, and how they compare with the forecast."""
    rows, (inflated, uninflated) = (
        network.rows_in([tile.core], plan.space.shape[1]),
        zip(*partials, strict=True),
    )
    equivalents = equivalents_in(inflated, rows)
    status = Step(plan).screen(network.take(rows), equivalents, network)
    return rows, Comparison(
        status, equivalents.mean, equivalents.variance, equivalents_in(uninflated, rows).variance
    )


def joined_comparisons(parts: Sequence[tuple[Integers, Comparison]]) -> tuple[Integers, Comparison]:
    rows, comparisons = zip(*parts, strict=True)
    order = np.argsort(joined_rows := np.concatenate(rows))
    return joined_rows[order], Comparison(
        *(np.concatenate(each)[order] for each in zip(*comparisons, strict=True))
    )
