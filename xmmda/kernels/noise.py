"""Spatially correlated noise that can be drawn for any part of a grid on its own."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats

_WAVES = 128
_ROWS_AT_ONCE = 4096


def correlated_noise(
    points: Floats,
    periods: Floats,
    lengths: Floats,
    shares: Floats,
    draws: int,
    rng: np.random.Generator,
    times: Floats | None = None,
) -> Floats:
    """Unit-variance fields (point, draw) with the correlation ``Σ share · exp(-d² / 2 length²)``.

    They are sums of random waves (Rahimi and Recht, 2007). What is drawn does not depend on ``points``,
    so tiles of one grid get pieces of the same fields. With ``times``, one for each draw, the waves travel at
    speeds that make each field an Ornstein-Uhlenbeck process, with the correlation ``exp(-|Δt|)``.
    """
    strata = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(_WAVES) + rng.random()) / _WAVES)
    wavenumbers = rng.standard_normal((_WAVES, len(periods))) / lengths[strata, None]
    for axis in np.flatnonzero(periods > 0):
        longest = 2 * np.pi / periods[axis]
        wavenumbers[:, axis] = longest * np.round(wavenumbers[:, axis] / longest)
    amplitudes = rng.standard_normal((2, _WAVES, draws)) / np.sqrt(_WAVES)
    if times is not None:
        speeds = np.tan(np.pi * ((rng.permutation(_WAVES) + rng.random()) / _WAVES - 0.5))
        turned = (amplitudes[0] + 1j * amplitudes[1]) * np.exp(1j * np.outer(speeds, times))
        amplitudes = np.stack([turned.real, turned.imag])
    noise = np.empty((len(points), draws))
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        turns = points[rows] @ (wavenumbers.T / (2 * np.pi))
        # Sines are many times faster in single precision, which is enough once whole turns are gone.
        phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        noise[rows] = np.cos(phases) @ amplitudes[0] + np.sin(phases) @ amplitudes[1]
    return noise
