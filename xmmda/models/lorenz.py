"""Lorenz's models on labelled states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.grids.axes import with_values
from xmmda.kernels.arrays import Floats
from xmmda.kernels.dynamics.lorenz import advance_lorenz63, advance_lorenz96

_SPIN_UP_TIME = 20.0
_COMPONENTS = ("x", "y", "z")


class _LorenzModel(ABC):
    """Takes the labels off a state, advances it and puts them back."""

    dims: ClassVar[tuple[str, ...]]
    dt: float

    def __post_init__(self) -> None:
        if not self.dt > 0:
            raise OptionError(f"dt is {self.dt}; give a positive time step")

    def __call__(self, state: xr.DataArray, start: float, end: float) -> xr.DataArray:
        """Advance a state, or an ensemble of them, from ``start`` to ``end``.

        Parameters
        ----------
        state
            The state at ``start``. Further dimensions, such as ``member``, are carried along.
        start, end
            The two times, in the model's units.

        Returns
        -------
        xarray.DataArray
            The state at ``end``.

        Examples
        --------
        >>> from xmmda.models import Lorenz96
        >>> model = Lorenz96()
        >>> model(model.spun_up(), 0, 0.1).shape
        (40,)
        """
        if not end >= start:
            raise InputError(f"cannot run from time {start} back to {end}; give an end after the start")
        dims = self._dims_of(state)
        if missing := [dim for dim in dims if dim not in state.dims]:
            raise InputError(
                f"{type(self).__name__} needs the dimension {listed(missing)} but the state has "
                f"{listed(state.dims)}; start from the model's spun_up()"
            )
        axes = [state.dims.index(dim) for dim in dims]
        order = axes + [axis for axis in range(state.ndim) if axis not in axes]
        values = state.values.transpose(order)
        advanced = self._advance(values.reshape(*values.shape[: len(axes)], -1), float(end - start), state)
        advanced = advanced.reshape(values.shape).transpose([order.index(i) for i in range(len(order))])
        dtype = values.dtype if values.dtype.kind == "f" else np.float64
        return with_values(state, np.ascontiguousarray(advanced, dtype=dtype))

    def spun_up(self, seed: int = 0) -> xr.DataArray:
        """A labelled state on the model's attractor; each seed gives another.

        Parameters
        ----------
        seed
            Seed of the random state that the model is run from.

        Returns
        -------
        xarray.DataArray
            One state, with no ``member``.

        Examples
        --------
        >>> from xmmda.models import Lorenz96
        >>> model = Lorenz96()
        >>> model.spun_up(seed=1).shape
        (40,)
        """
        return self(self._random_state(np.random.default_rng(seed)), 0.0, _SPIN_UP_TIME)

    def _dims_of(self, state: xr.DataArray) -> tuple[str, ...]:
        return self.dims

    @abstractmethod
    def _advance(self, values: Floats, duration: float, state: xr.DataArray) -> Floats:
        """Advance values that have the model's dimensions first, then one for everything else."""

    @abstractmethod
    def _random_state(self, rng: np.random.Generator) -> xr.DataArray: ...


@dataclass(frozen=True, eq=False)
class Lorenz63(_LorenzModel):
    """Lorenz's 1963 convection model, on the dimension ``component`` with labels x, y and z.

    Parameters
    ----------
    sigma, rho, beta
        The constants in dx/dt = σ(y - x), dy/dt = x(ρ - z) - y, dz/dt = xy - βz.
    dt
        The longest Runge-Kutta step.

    Examples
    --------
    >>> from xmmda.models import Lorenz63
    >>> Lorenz63(rho=30).spun_up().component.values.tolist()
    ['x', 'y', 'z']
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    _: KW_ONLY
    dt: float = 0.01
    dims: ClassVar[tuple[str, ...]] = ("component",)

    def _advance(self, values: Floats, duration: float, state: xr.DataArray) -> Floats:
        labels = state.coords.variables.get("component")
        if len(values) != 3 or (labels is not None and tuple(labels.values) != _COMPONENTS):
            raise InputError("Lorenz63 needs the components 'x', 'y', 'z' in that order; select them so")
        return advance_lorenz63(values, duration, self.dt, sigma=self.sigma, rho=self.rho, beta=self.beta)

    def _random_state(self, rng: np.random.Generator) -> xr.DataArray:
        return xr.DataArray(rng.normal(size=3), {"component": list(_COMPONENTS)}, self.dims, name="state")


@dataclass(frozen=True, eq=False)
class Lorenz96(_LorenzModel):
    """Lorenz's 1996 model, on the periodic dimension ``site``.

    dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F[i]

    Given a state of `TwoScaleLorenz96`, it advances the first ``scale`` and leaves the others NaN.

    Parameters
    ----------
    forcing
        F: one number, or one for each site.
    sites
        The size of `spun_up`'s state, when ``forcing`` is one number.
    dt
        The longest Runge-Kutta step.

    Examples
    --------
    >>> from xmmda.models import Lorenz96
    >>> Lorenz96(forcing=10, sites=12).spun_up().shape
    (12,)
    """

    forcing: ArrayLike = 8.0
    _: KW_ONLY
    sites: int = 40
    dt: float = 0.05
    dims: ClassVar[tuple[str, ...]] = ("site",)

    def _dims_of(self, state: xr.DataArray) -> tuple[str, ...]:
        return ("site", "scale") if "scale" in state.dims else self.dims

    def _advance(self, values: Floats, duration: float, state: xr.DataArray) -> Floats:
        forcing = _forcing_by_site(self.forcing, len(values))
        if values.ndim == 2:
            return advance_lorenz96(values[:, None], duration, self.dt, forcing=forcing)
        advanced = np.full(values.shape, np.nan)
        advanced[:, :1] = advance_lorenz96(values[:, :1], duration, self.dt, forcing=forcing)
        return advanced

    def _random_state(self, rng: np.random.Generator) -> xr.DataArray:
        site = _ring(self.forcing, self.sites)
        return xr.DataArray(rng.normal(size=site.size), {"site": site}, self.dims, name="state")


@dataclass(frozen=True, eq=False)
class TwoScaleLorenz96(_LorenzModel):
    """Lorenz's 1996 model with fast, small scales, on ``site`` and ``scale``.

    dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F[i] - (hc/b) Σ y[j, i]

    dy[j, i]/dt = -cb y[j+1, i] (y[j+2, i] - y[j-1, i]) - c y[j, i] + (hc/b) x[i]

    Scale 0 is x and scales 1 to d are y. The coordinate ``kind`` says "x" or "y" for each scale, and
    ``position`` places every variable on the ring: x at its site, its y spread evenly around it.

    Parameters
    ----------
    forcing
        F: one number, or one for each site.
    sites
        The number of sites in `spun_up`'s state, when ``forcing`` is one number.
    small_scales
        d, the number of y for each site in `spun_up`'s state.
    h, b, c
        The coupling, and the ratios of amplitude and of speed between the scales.
    dt
        The longest Runge-Kutta step.

    Examples
    --------
    >>> from xmmda.models import TwoScaleLorenz96
    >>> TwoScaleLorenz96(sites=8, small_scales=4).spun_up().sizes["scale"]
    5
    """

    forcing: ArrayLike = 10.0
    _: KW_ONLY
    sites: int = 20
    small_scales: int = 10
    h: float = 1.0
    b: float = 10.0
    c: float = 10.0
    dt: float = 0.005
    dims: ClassVar[tuple[str, ...]] = ("site", "scale")

    def _advance(self, values: Floats, duration: float, state: xr.DataArray) -> Floats:
        forcing = _forcing_by_site(self.forcing, len(values))
        return advance_lorenz96(values, duration, self.dt, forcing=forcing, h=self.h, b=self.b, c=self.c)

    def _random_state(self, rng: np.random.Generator) -> xr.DataArray:
        site, d = _ring(self.forcing, self.sites), self.small_scales
        offset = np.r_[0.0, (np.arange(d) + 0.5) / d - 0.5]
        coords = {
            "site": site,
            "scale": np.arange(d + 1),
            "kind": ("scale", ["x"] + ["y"] * d),
            "position": (self.dims, (site.values[:, None] + offset) % site.size, site.attrs),
        }
        amplitude = np.r_[1.0, np.full(d, 1 / self.b)]
        return xr.DataArray(amplitude * rng.normal(size=(site.size, d + 1)), coords, self.dims, name="state")


def _ring(forcing: ArrayLike, default_size: int) -> xr.Variable:
    size = np.size(forcing) if np.ndim(forcing) else default_size
    return xr.Variable("site", np.arange(size), {"modulo": size})


def _forcing_by_site(forcing: ArrayLike, sites: int) -> Floats:
    values = np.asarray(forcing, dtype=float)
    if values.shape not in ((), (sites,)):
        raise InputError(f"the forcing has {values.size} values for {sites} sites; give one, or one a site")
    return np.full(sites, values)
