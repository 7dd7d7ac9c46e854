"""The buddy check: whether the reports around one that is far from the forecast are against it too.

It reads the other reports' values alone, never their departures, so it is the same in every tile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.outliers import excess, scatter, tolerance
from xmmda.kernels.ranges import Range

_BUDDIES, _FEWEST_BUDDIES, _WITNESSES = 12, 4, 5
# Witnesses are sought among the extremes of so many groups of neighbouring reports.
_GROUPS = 4096


class Suspects(NamedTuple):
    """Reports, the ``forecast`` of each, and the ``deviation`` to expect between the two.

    On the variable's own scale that is taken to be at least the ``typical`` miss.
    """

    points: Floats
    values: Floats
    forecast: Floats
    deviation: Floats
    typical: Floats


def are_contradicted(
    suspects: Suspects, values: Floats, places: Geometry, threshold: float, bounds: Range
) -> Booleans:
    """Whether each stands out from its nearest reports, or has only its own instrument's to back it.

    ``values`` and ``places`` are all reports of the variable, the suspects among them.
    """
    if len(values) <= _FEWEST_BUDDIES:
        return np.zeros(len(suspects.values), bool)
    buddies = _around(suspects.points, values, places)
    middle = np.median(buddies, axis=1)
    deviation = np.maximum(scatter(buddies), suspects.deviation)
    allowed = tolerance(middle, deviation, threshold, bounds, suspects.typical)
    is_bad = excess(suspects.values, allowed) > 0
    is_backed = ~is_bad & (excess(suspects.forecast, allowed) > 0)
    if is_backed.any() and len(values) > _BUDDIES:
        is_bad[is_backed] = _are_overruled(Suspects(*(each[is_backed] for each in suspects)), values, places)
    return is_bad


def _are_overruled(suspects: Suspects, values: Floats, places: Geometry) -> Booleans:
    """Whether independent reports that confirm the forecast lie among those that back each suspect.

    Weather that the forecast missed leaves a hole in the reports that confirm it, and those at its rim have
    mostly their own kind around them. A bad pass of a satellite leaves no hole: the buoys in it are still
    there, and each is outnumbered.
    """
    departures = suspects.values - suspects.forecast
    # About halfway to the forecast, rounded so that many suspects share one search.
    step = 2 ** np.floor(np.log2(np.abs(departures) / 4))
    middle = np.rint((suspects.forecast + departures / 2) / step) * step
    sides, which = np.unique([np.sign(departures), middle], axis=1, return_inverse=True)
    candidates, is_overruled = _extremes(values, places), np.zeros(len(departures), bool)
    for k, (sign, divide) in enumerate(sides.T):
        opponents, these = candidates[sign * (values[candidates] - divide) < 0], which.ravel() == k
        if len(opponents) < _WITNESSES:
            continue
        nearest = opponents[
            places.at(places.points[opponents]).tree.query(suspects.points[these], _WITNESSES)[1]
        ]
        confirms = (
            np.abs(values[nearest] - suspects.forecast[these, None]) < np.abs(departures[these, None]) / 4
        )
        witnesses, index = np.unique(nearest[confirms], return_inverse=True)
        backers = sign * (_around(places.points[witnesses], values, places) - divide) >= 0
        confirms[confirms] = (backers.sum(axis=1) >= _BUDDIES / 2)[index]
        is_overruled[these] = confirms.sum(axis=1) > _WITNESSES / 2
    return is_overruled


def _around(points: Floats, values: Floats, places: Geometry) -> Floats:
    """The values (point, buddy) of the nearest reports, with that at the point itself."""
    return np.asarray(values[places.tree.query(points, k=min(_BUDDIES + 1, len(values)))[1]])


def _extremes(values: Floats, places: Geometry) -> Integers:
    """The lowest and the highest report of each group. The search tree's order keeps neighbours together."""
    size = -(-len(values) // _GROUPS)
    groups = np.pad(places.tree.indices, (0, -len(values) % size), "edge").reshape(-1, size)
    ends = np.array([values[groups].argmin(axis=1), values[groups].argmax(axis=1)])
    return np.unique(groups[np.arange(len(groups)), ends])
