"""Neighbouring values side by side in blocks, and the tapered observations that reach each block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, aligned_zeros, compiled
from xmmda.kernels.taper import Sites, gaspari_cohn, taper

# The values in a block: a multiple of every processor's vector length.
LANES = 32


class Regions(NamedTuple):
    """Compact groups of places, and the observations that may reach each, both as compressed rows."""

    places: Integers
    place_starts: Integers
    observations: Integers
    observation_starts: Integers

    def blocks(self, per_place: int) -> tuple[Integers, Integers, Integers]:
        """Each block's region, and the place and the number within it of each (block, lane).

        A region's last value fills up its last block.
        """
        first, end = self.place_starts[:-1] * per_place, self.place_starts[1:] * per_place
        counts = -((first - end) // LANES)
        region = np.repeat(np.arange(len(counts)), counts)
        start = first[region] + LANES * (np.arange(len(region)) - (np.cumsum(counts) - counts)[region])
        position, number = np.divmod(
            np.minimum(start[:, None] + np.arange(LANES), end[region, None] - 1), per_place
        )
        return region, self.places[position], number


class Tapers(NamedTuple):
    """For some blocks, as compressed rows: the ``observations`` that reach a lane, and their ``weights``."""

    starts: Integers
    observations: Integers
    weights: Floats


def reaches(sites: Sites, across: Floats, signals: Floats) -> Floats:
    """A row for each observation, as ``tapers`` takes them.

    ``across`` is its taper to the layers in hand. Where ``signals`` are the forecast's variance over ``r``,
    and not zero, the taper is regulated to act as it would on the covariance (Nerger et al., 2012).
    """
    return np.column_stack([across, signals, sites.half_widths, sites.points])


def tapers(
    regions: Regions,
    region: Integers,
    lanes: Sites,
    observed: Floats,
    periods: Floats,
    dtype: np.dtype[np.floating],
) -> Tapers:
    """Of blocks (block, lane), each in its ``region``."""
    spans = np.column_stack([regions.observation_starts[region], regions.observation_starts[region + 1]])
    room = int(np.diff(spans).sum())
    found = Tapers(
        np.zeros(len(region) + 1, np.int64), np.empty(room, np.int64), np.empty((room, LANES), dtype)
    )
    points = np.ascontiguousarray(lanes.points.swapaxes(1, 2))
    _fill(
        regions.observations,
        spans,
        points,
        lanes.half_widths,
        observed,
        periods,
        aligned_zeros(LANES, np.dtype(float)),
        *found,
    )
    return found


@compiled
def _fill(
    near: Integers,
    spans: Integers,
    points: Floats,
    half_widths: Floats,
    observed: Floats,
    periods: Floats,
    squares: Floats,
    starts: Integers,
    used: Integers,
    weights: Floats,
) -> None:
    count, lanes = 0, len(squares)
    for block in range(len(spans)):
        widths, is_uniform = half_widths[block], True
        for b in range(lanes):
            is_uniform &= widths[b] == widths[0]
        for entry in range(spans[block, 0], spans[block, 1]):
            j, reached = near[entry], 0
            across, signal, width = observed[j, 0], observed[j, 1], observed[j, 2]
            if across == 0:
                continue
            for axis in range(len(periods)):
                here, period = observed[j, 3 + axis], periods[axis]
                for b in range(lanes):
                    # With a period of zero both ways round are the same.
                    gap = abs(here - points[block, axis, b])
                    squares[b] = min(gap * gap, (period - gap) * (period - gap)) + (squares[b] if axis else 0)
            for b in range(lanes):
                reached += squares[b] < 2 * (width * width + widths[b] * widths[b])
            if not reached:
                continue
            if is_uniform and width == widths[0]:  # The usual case, which vectorises.
                per_width = 1 / width
                for b in range(lanes):
                    weights[count, b] = across * gaspari_cohn(np.sqrt(squares[b]) * per_width)
            else:
                for b in range(lanes):
                    weights[count, b] = across * taper(np.sqrt(squares[b]), widths[b], width)
            if signal > 0:
                for b in range(lanes):
                    weights[count, b] /= 1 + signal * (1 - weights[count, b])
            used[count], count = j, count + 1
        starts[block + 1] = count
