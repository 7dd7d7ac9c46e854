"""A model with prescribed additive error."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmmda.exceptions import InputError, OptionError
from xmmda.kernels.arrays import Floats
from xmmda.kernels.covariance import is_covariance, symmetric_root

Model = Callable[[xr.DataArray, float, float], xr.DataArray]


class WithModelError:
    """A model that adds a draw from N(bias, covariance) to the result of each call.

    The draw depends only on ``seed`` and the two times, so a resumed run repeats it. Give different seeds
    to models whose errors should be independent.

    Parameters
    ----------
    model
        Any ``step(state, start, end)``.
    covariance
        One variance, one for each of the n state variables, or an n × n matrix, which may be singular.
        Variables are counted in C order of the model's ``dims`` if it has them, else of the state's.
    bias
        One number, or one for each state variable.
    shared
        Whether all members get the same draw, so that their spread says nothing of the error.
    seed
        Seed of the draws.

    Examples
    --------
    >>> from xmmda.models import Lorenz96, WithModelError
    >>> model = WithModelError(Lorenz96(), covariance=0, bias=2)
    >>> state = model.spun_up()
    >>> (model(state, 0, 0.1) - Lorenz96()(state, 0, 0.1)).mean().round(6).item()
    2.0
    """

    def __init__(
        self,
        model: Model,
        covariance: ArrayLike,
        bias: ArrayLike = 0.0,
        *,
        shared: bool = True,
        seed: int = 0,
    ) -> None:
        self.model, self.shared, self.seed = model, shared, seed
        self.dims: tuple[Hashable, ...] = getattr(model, "dims", ())
        self._bias = np.asarray(bias, dtype=float).ravel()
        self._root = _square_root(np.asarray(covariance, dtype=float))

    def __call__(self, state: xr.DataArray, start: float, end: float) -> xr.DataArray:
        """Advance a state, or an ensemble of them, from ``start`` to ``end`` and add the error.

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
        >>> from xmmda.models import Lorenz96, WithModelError
        >>> model = WithModelError(Lorenz96(), covariance=0.1)
        >>> model(model.spun_up(), 0, 0.1).shape
        (40,)
        """
        advanced = self.model(state, start, end)
        if end == start:
            return advanced
        dims = [*self.dims, *(dim for dim in advanced.dims if dim not in (*self.dims, "member"))]
        shape = [advanced.sizes[dim] for dim in dims]
        draws = 1 if self.shared else advanced.sizes.get("member", 1)
        error = self._draw(draws, math.prod(shape), start, end).reshape(draws, *shape)
        error, dims = (error, ["member", *dims]) if "member" in advanced.dims else (error[0], dims)
        values = advanced.values + error.transpose([dims.index(dim) for dim in advanced.dims])
        return advanced.copy(deep=False, data=values.astype(advanced.dtype, copy=False))

    def spun_up(self, seed: int = 0) -> xr.DataArray:
        """A labelled state on the attractor of the model without its error.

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
        >>> from xmmda.models import Lorenz96, WithModelError
        >>> model = WithModelError(Lorenz96(), covariance=0.1)
        >>> model.spun_up(seed=1).shape
        (40,)
        """
        return spun_up_state(self.model, seed)

    def _draw(self, draws: int, size: int, start: float, end: float) -> Floats:
        if len(self._bias) not in (1, size) or self._root.shape not in ((1,), (size,), (size, size)):
            raise InputError(
                f"the model error has a covariance of size {len(self._root)} and a bias of size "
                f"{len(self._bias)} for {size} state variables; give each one value, or one a variable"
            )
        # Rounded, so that times which differ only by the way they were summed give the same draw.
        times = (np.round([float(start), float(end)], 9) + 0.0).view(np.uint64)
        noise = np.random.default_rng([self.seed, *times.tolist()]).standard_normal((draws, size))
        return np.asarray(self._bias + (noise @ self._root if self._root.ndim == 2 else noise * self._root))


def spun_up_state(model: Model, seed: int) -> xr.DataArray:
    """A state on the model's attractor, if the model can give one."""
    if not hasattr(model, "spun_up"):
        raise OptionError("the model has no spun_up(seed) method; give the first true state as start=")
    state: xr.DataArray = model.spun_up(seed)
    return state


def _square_root(covariance: Floats) -> Floats:
    """Standard deviations for variances; the symmetric root, which is unique, for a matrix."""
    if covariance.ndim < 2:
        if (covariance >= 0).all():
            return np.sqrt(covariance).ravel()
    elif is_covariance(covariance):
        return symmetric_root(covariance)
    raise OptionError(
        "the model error's covariance is not valid; give variances of at least 0, "
        "or a symmetric, positive semidefinite matrix"
    )
