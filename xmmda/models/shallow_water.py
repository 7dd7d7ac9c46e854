"""Rotating shallow water on labelled states: several variables in balance, on a grid of any resolution."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.kernels.arrays import Floats
from xmmda.kernels.dynamics.shallow_water import GRAVITY, Constants, advance_shallow_water

_VARIABLES = {
    "h": {"long_name": "depth of the fluid", "units": "m"},
    "u": {"long_name": "velocity along x", "units": "m s-1"},
    "v": {"long_name": "velocity along y", "units": "m s-1"},
}
_HOUR = 3600.0
_JETS = 3
_SPIN_UP_HOURS = 720.0
# The differences reach two points to either side.
_FEWEST_POINTS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class ShallowWater:
    """A rotating layer of fluid on a doubly periodic square, drawn towards jets that break into eddies.

    Du/Dt = f v - g ∂h/∂x,  Dv/Dt = -f u - g ∂h/∂y,  Dh/Dt = -h (∂u/∂x + ∂v/∂y)

    The state is a Dataset of ``h``, ``u`` and ``v`` on ``y`` and ``x``, in km. The model runs on the state's
    own grid. Times are dates, or hours.

    Parameters
    ----------
    points
        The points along each side of `spun_up`'s state.
    width
        The side of the square, in km.
    depth
        The mean depth, in m.
    coriolis
        f, in 1/s.
    jet
        The speed of the three eastward and three westward jets, in m/s.
    relaxation
        The hours in which the flow returns to the jets.
    damping
        The hours in which a wave two cells long decays.

    Examples
    --------
    >>> from xmmda.models import ShallowWater
    >>> sorted(ShallowWater(points=16).spun_up())
    ['h', 'u', 'v']
    """

    points: int = 32
    width: float = 6400.0
    depth: float = 1000.0
    coriolis: float = 1e-4
    jet: float = 50.0
    relaxation: float = 96.0
    damping: float = 12.0

    def __post_init__(self) -> None:
        for name in ("width", "depth", "relaxation", "damping"):
            if not getattr(self, name) > 0:
                raise OptionError(f"{name} is {getattr(self, name)}; give a positive number")
        if self.points < _FEWEST_POINTS:
            raise OptionError(f"points is {self.points}; give at least {_FEWEST_POINTS}")

    def __call__(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        """Advance a state, or an ensemble of them, from ``start`` to ``end``.

        Parameters
        ----------
        state
            The state at ``start``. Further dimensions, such as ``member``, are carried along.
        start, end
            The two times, as dates or in hours.

        Returns
        -------
        xarray.Dataset
            The state at ``end``.

        Examples
        --------
        >>> from xmmda.models import ShallowWater
        >>> model = ShallowWater(points=16)
        >>> model(model.spun_up(), 0, 6).h.shape
        (16, 16)
        """
        span = end - start
        seconds = float(span) * _HOUR if isinstance(start, Real) else pd.Timedelta(span).total_seconds()
        if not seconds >= 0:
            raise InputError(f"cannot run from time {start} back to {end}; give an end after the start")
        fields = [field.transpose("y", "x", ...) for field in self._fields(state)]
        values, points = np.stack([field.values for field in fields]), state.sizes["x"]
        constants = Constants(
            1e3 * self.width / points,
            self.coriolis,
            1 / (self.relaxation * _HOUR),
            1 / (self.damping * _HOUR),
        )
        advanced = advance_shallow_water(
            values.reshape(3, points, points, -1), self._jets(state["y"].values), constants, seconds
        )
        return state.assign(
            {
                name: field.copy(data=new.reshape(field.shape)).transpose(*state[name].dims)
                for name, field, new in zip(_VARIABLES, fields, advanced, strict=True)
            }
        )

    def spun_up(self, seed: int = 0) -> xr.Dataset:
        """A labelled state on the model's attractor; each seed gives another.

        Parameters
        ----------
        seed
            Seed of the random state that the model is run from.

        Returns
        -------
        xarray.Dataset
            One state, with no ``member``.

        Examples
        --------
        >>> from xmmda.models import ShallowWater
        >>> model = ShallowWater(points=16)
        >>> model.spun_up(seed=1).h.shape
        (16, 16)
        """
        centres = (np.arange(self.points) + 0.5) * self.width / self.points
        coords = {dim: (dim, centres, {"units": "km", "modulo": self.width}) for dim in "yx"}
        values = np.repeat(self._jets(centres)[..., None], self.points, axis=-1)
        values[1:] += np.random.default_rng(seed).normal(size=values[1:].shape)
        fields = {name: (("y", "x"), values[k], _VARIABLES[name]) for k, name in enumerate(_VARIABLES)}
        return self(xr.Dataset(fields, coords), 0.0, _SPIN_UP_HOURS)

    def _fields(self, state: xr.Dataset) -> list[xr.Variable]:
        if not isinstance(state, xr.Dataset) or not all(
            name in state and {"y", "x"} <= set(state[name].dims) for name in _VARIABLES
        ):
            raise InputError(
                f"ShallowWater needs a Dataset of {listed(_VARIABLES)} on 'y' and 'x'; see its spun_up()"
            )
        points = state.sizes["x"]
        steps = np.concatenate([np.diff(state[dim].values) for dim in "yx"])
        if (
            points != state.sizes["y"]
            or points < _FEWEST_POINTS
            or not np.allclose(steps, self.width / points)
        ):
            raise InputError(
                f"ShallowWater needs a square grid, evenly spaced over {self.width:g} km; see its spun_up()"
            )
        return [state[name].variable.transpose(*state["h"].dims) for name in _VARIABLES]

    def _jets(self, y: Floats) -> Floats:
        """h, u and v in geostrophic balance."""
        wavenumber = 2 * np.pi * _JETS / (1e3 * self.width)
        phase, swell = wavenumber * 1e3 * y, self.coriolis * self.jet / (GRAVITY * wavenumber)
        return np.stack([self.depth + swell * np.cos(phase), self.jet * np.sin(phase), 0 * phase])
