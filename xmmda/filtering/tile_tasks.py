"""The work on one tile, and the joining of what the tiles found.

A tile is combined with its halo, and shows itself to the observations that touch it. Once its neighbours
have done the same, it is analysed or compared with the observations that lie in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmmda.filtering import quality
from xmmda.filtering.digest import Digest
from xmmda.filtering.links import Window
from xmmda.filtering.observed import Glimpse, Observed, seen_in
from xmmda.filtering.plan import Plan
from xmmda.filtering.quality import Comparison
from xmmda.filtering.step import Forecast, Step
from xmmda.filtering.tiles import Rows, Tile, joined
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.learning.errors import Errors, Moment

Finish = Callable[[Step, Forecast, Tile], Any]


@dataclass(frozen=True, eq=False)
class Piece:
    """What is kept of the forecast on a tile's core."""

    combined: Ensemble
    inflation: Floats | float
    digest: Digest | None

    @property
    def ensemble(self) -> Ensemble:
        return self.combined if np.all(self.inflation == 1) else self.combined.inflated(self.inflation)

    def __sizeof__(self) -> int:
        """By this, a cluster decides what to move and what to spill."""
        return self.combined.anomalies.nbytes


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
    return step.shares(forecast)[tile.core_in_places]


def piece(step: Step, forecast: Forecast, tile: Tile, *, teaching: bool) -> Piece:
    core, combined, inflation = tile.core_in_places, forecast.combined, forecast.inflation
    return Piece(
        Ensemble(combined.mean[core], combined.anomalies[core]),
        inflation[core] if isinstance(inflation, np.ndarray) else inflation,
        Digest.of(step.plan, forecast, core, tile.core.start) if teaching else None,
    )


def members(plan: Plan, piece: Piece, moment: Moment) -> Floats:
    return Step(plan).result(piece.ensemble, moment)


def glimpse(
    network: Observed, piece: Piece, near: Sequence[slice], first_place: int, inflated: bool
) -> Glimpse:
    """``near`` are the cores of the tiles whose observations may touch this one."""
    rows = network.rows_in(near, piece.combined.mean.shape[1])
    touched, sums = network.take(rows).glimpse(piece.ensemble if inflated else piece.combined, first_place)
    return Glimpse(rows[touched], sums)


def analyse_tile(
    plan: Plan,
    tile: Tile,
    piece: Piece,
    network: Observed,
    glimpses: Sequence[Glimpse],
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
    observed, seen = network.take(rows), seen_in(glimpses, rows)
    status = step.screen(observed, seen, network)
    analysis = step.assimilate(piece.ensemble, errors, observed, seen, status)
    outside = network.status[own[network.element[own] < 0]]
    return step.result(analysis, moment), quality.count(np.append(status[np.isin(rows, own)], outside))


def compare_tile(
    plan: Plan, tile: Tile, network: Observed, inflated: Sequence[Glimpse], uninflated: Sequence[Glimpse]
) -> tuple[Integers, Comparison]:
    """The observations that lie in the tile, and how they compare with the forecast."""
    rows = network.rows_in([tile.core], plan.space.shape[1])
    seen = seen_in(inflated, rows)
    status = Step(plan).screen(network.take(rows), seen, network)
    return rows, Comparison(status, seen.mean, seen.variance, seen_in(uninflated, rows).variance)


def join_comparisons(parts: Sequence[tuple[Integers, Comparison]]) -> Comparison:
    rows, comparisons = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(rows))
    return Comparison(*(np.concatenate(column)[order] for column in zip(*comparisons, strict=True)))
