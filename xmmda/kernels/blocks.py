"""Neighbouring values side by side in blocks, and the tapered observations that reach each block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, compiled
from xmmda.kernels.taper import Sites, gaspari_cohn, short_way, taper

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


def reaches(sites: Sites, across: Floats, signals: Floats, heights: Floats) -> Floats:
    """A row for each observation, as ``tapers`` takes them.

    ``across`` is its taper to the layers in hand. Where ``signals`` are the forecast's variance over ``r``,
    and not zero, the taper is regulated to act as it would on the covariance (Nerger et al., 2012).
    """
    return np.column_stack([across, signals, sites.half_widths, heights, _in_threes(sites.points)])


def tapers(
    regions: Regions,
    region: Integers,
    lanes: Sites,
    heights: Floats,
    observed: Floats,
    periods: Floats,
    room: Floats,
) -> Tapers:
    """Of blocks (block, lane), each in its ``region``. The weights go into ``room`` (observation, lane).

    ``heights`` are in vertical half-widths, as the observations' are.
    """
    spans = np.column_stack([regions.observation_starts[region], regions.observation_starts[region + 1]])
    found = Tapers(np.zeros(len(region) + 1, np.int64), np.empty(len(room), np.int64), room)
    points, periods = np.ascontiguousarray(_in_threes(lanes.points).swapaxes(1, 2)), _in_threes(periods)
    _fill(
        regions.observations,
        spans,
        points,
        lanes.half_widths,
        heights,
        observed,
        periods,
        np.zeros(LANES),
        *found,
    )
    return found


@compiled
def _fill(
    near: Integers,
    spans: Integers,
    points: Floats,
    half_widths: Floats,
    heights: Floats,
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
        lowest, highest = heights[block].min(), heights[block].max()
        for entry in range(spans[block, 0], spans[block, 1]):
            j, reached = near[entry], 0
            across, signal, width = observed[j, 0], observed[j, 1], observed[j, 2]
            height = observed[j, 3]
            if across == 0 or height <= lowest - 2 or height >= highest + 2:
                continue
            for b in range(lanes):
                squares[b] = 0
            # Three axes at once, since loops this short are mostly overhead.
            for axis in range(0, len(periods), 3):
                x, y, z = points[block, axis], points[block, axis + 1], points[block, axis + 2]
                x0, y0, z0 = observed[j, 4 + axis], observed[j, 5 + axis], observed[j, 6 + axis]
                px, py, pz, reached = periods[axis], periods[axis + 1], periods[axis + 2], 0
                for b in range(lanes):
                    dx, dy, dz = short_way(x[b] - x0, px), short_way(y[b] - y0, py), short_way(z[b] - z0, pz)
                    squares[b] += dx * dx + dy * dy + dz * dz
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
            if height != lowest or height != highest:
                for b in range(lanes):
                    weights[count, b] *= gaspari_cohn(abs(heights[block, b] - height))
            if signal > 0:
                for b in range(lanes):
                    weights[count, b] /= 1 + signal * (1 - weights[count, b])
            used[count], count = j, count + 1
        starts[block + 1] = count


def _in_threes(by_axis: Floats) -> Floats:
    """Filled up with axes on which everything is at zero."""
    lacking = np.zeros((*by_axis.shape[:-1], -by_axis.shape[-1] % 3))
    return np.concatenate([by_axis, lacking], axis=-1)
