"""Distances, and the Gaspari-Cohn taper."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, compiled, inner


class Sites(NamedTuple):
    """Where the state or the observations are, and how far each of them reaches."""

    points: Floats
    half_widths: Floats


@inner
def gaspari_cohn(z: float) -> float:
    """Equation 4.10 of Gaspari and Cohn (1999), at ``z`` half-widths."""
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # The factored form cannot round below zero.
    far = (2 - z) ** 4 * (z * z + 2 * z - 0.5) / (12 * max(z, 1.0))
    return near if z <= 1 else (far if z < 2 else 0.0)


@inner
def taper(distance: float, width_a: float, width_b: float) -> float:
    """The taper between two points that each have their own half-width (Paciorek's construction)."""
    if width_a == width_b:
        return gaspari_cohn(distance / width_a)
    width = np.sqrt((width_a**2 + width_b**2) / 2)
    return float(np.sqrt(width_a * width_b) / width * gaspari_cohn(distance / width))


@inner
def short_way(gap: float, period: float) -> float:
    """Round a periodic axis. With a period of zero both ways are the same, so it needs no branch."""
    return min(abs(gap), abs(period - abs(gap)))


@inner
def distances_between(a: Floats, b: Floats, periods: Floats) -> Floats:
    """From each point of ``a`` to each of ``b``, the short way round each axis that has a positive period."""
    squares, by_axis = np.zeros((len(a), len(b))), np.ascontiguousarray(b.T)
    for axis in range(len(periods)):
        period = periods[axis]
        for i in range(len(a)):
            here = a[i, axis]
            for j in range(len(b)):
                squares[i, j] += short_way(here - by_axis[axis, j], period) ** 2
    return np.sqrt(squares, squares)


@compiled
def taper_between(rows: Sites, columns: Sites, periods: Floats) -> Floats:
    """The taper from each of some points to each of some others."""
    matrix = distances_between(rows.points, columns.points, periods)
    for i in range(len(rows.points)):
        for j in range(len(columns.points)):
            matrix[i, j] = taper(matrix[i, j], rows.half_widths[i], columns.half_widths[j])
    return matrix


def taper_matrix(points: Floats, half_widths: Floats, periods: Floats) -> Floats:
    """The taper between every two points."""
    return taper_between(Sites(points, half_widths), Sites(points, half_widths), periods)


def vertical_taper(rows: Floats, columns: Floats) -> Floats:
    """Between heights that are in half-widths."""
    first, second = (Sites(each[:, None].copy(), np.ones(len(each))) for each in (rows, columns))
    return taper_between(first, second, np.zeros(1))
