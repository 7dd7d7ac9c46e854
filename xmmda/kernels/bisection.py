"""Points put in an order in which neighbours follow each other, by recursive coordinate bisection."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, Integers


def compact_order(points: Floats, run: int, side: float) -> tuple[Integers, Integers]:
    """An order in which each ``run`` of points is compact, and where regions within a ``side`` start in it.

    A region is a whole number of runs, unless it is the last.
    """
    order, by_axis, starts = np.arange(len(points)), points.T.copy(), [np.array([len(points)])]
    # Parts of one size are cut together: each is its first position, and whether it is inside a region.
    parts = {len(points): np.array([[0, False]])}
    while parts:
        size = max(parts)
        (first, is_inside), cut = parts.pop(size).T, -(-size // run) // 2 * run
        positions = first[:, None] + np.arange(size)
        own = order[positions]
        coordinates = by_axis.take(own, axis=1)
        spans = np.ptp(coordinates, axis=2)
        is_region = (spans.max(axis=0) <= side) | (cut == 0)
        starts.append(first[is_region & (is_inside == 0)])
        if cut:
            longest = coordinates[spans.argmax(axis=0), np.arange(len(own))]
            order[positions] = np.take_along_axis(own, longest.argpartition(cut), axis=1)
            for offset, half in (0, cut), (cut, size - cut):
                new = np.column_stack([first + offset, is_region])
                parts[half] = np.vstack([parts[half], new]) if half in parts else new
    return order, np.sort(np.concatenate(starts))
