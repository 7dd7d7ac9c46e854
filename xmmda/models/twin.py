"""Twin experiments: a known truth, noisy observations of it, and ensembles to start from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.models.model_error import Model, spun_up_state


@dataclass(frozen=True, eq=False)
class TwinExperiment:
    """What `twin_experiment` returns.

    Attributes
    ----------
    truth
        The true state at each ``time``.
    obs
        The observations at each ``time``. Their error is the attribute ``standard_error``, or the
        coordinate of that name if it varies.
    initial
        Each model's ensemble at the first time, on ``model`` and ``member``. Smaller ones end in NaN.

    Examples
    --------
    >>> from xmmda.models import Lorenz96, twin_experiment
    >>> twin = twin_experiment(Lorenz96(), {"a": 10, "b": 5}, cycles=3, interval=0.1, obs_error=1)
    >>> twin.truth.shape
    (3, 40)
    """

    truth: xr.DataArray
    obs: xr.DataArray
    initial: xr.DataArray


def twin_experiment(
    truth_model: Model,
    members: Mapping[str, int],
    *,
    cycles: int,
    interval: float,
    obs_error: float | xr.DataArray,
    observed: Mapping[str, Any] | None = None,
    start: xr.DataArray | None = None,
    seed: int = 0,
) -> TwinExperiment:
    """Run a model as the truth, observe it, and draw the first ensembles around it.

    Parameters
    ----------
    truth_model
        Any ``step(state, start, end)``.
    members
        The size of each model's ensemble, by name.
    cycles, interval
        The number of observation times, and the time between them. The first is 0.
    obs_error
        The standard deviation of the observations' noise, and of the first ensembles about the truth:
        a number, or a DataArray over some of the state's dimensions.
    observed
        What is observed, as for ``DataArray.sel``: ``{"site": slice(None, None, 2)}``. By default, all.
    start
        The true state at time 0. By default, ``truth_model.spun_up(seed)``.
    seed
        Seed of all draws. The truth and the observations do not depend on ``members``.

    Returns
    -------
    TwinExperiment
        The truth, the observations and the first ensembles.

    Examples
    --------
    >>> from xmmda.models import Lorenz96, twin_experiment
    >>> twin = twin_experiment(Lorenz96(), {"a": 10, "b": 5}, cycles=3, interval=0.1, obs_error=1)
    >>> dict(twin.initial.sizes)
    {'model': 2, 'member': 10, 'site': 40}
    """
    if not members or min(members.values()) < 1:
        raise OptionError(
            f"members is {dict(members)}; give at least one model, each with at least one member"
        )
    if cycles < 1 or not interval > 0:
        raise OptionError(f"cycles is {cycles} and interval is {interval}; both must be positive")
    first = spun_up_state(truth_model, seed) if start is None else start
    deviation = _standard_deviation(obs_error, first)
    obs_rng, ensemble_rng = np.random.default_rng(seed).spawn(2)

    truth = _trajectory(truth_model, first, np.arange(cycles) * float(interval))
    obs = truth.copy(data=truth.values + deviation * obs_rng.standard_normal(truth.shape))
    if isinstance(obs_error, xr.DataArray):
        obs = obs.assign_coords(standard_error=obs_error.variable)
    else:
        obs = obs.assign_attrs(standard_error=float(obs_error))
    try:
        obs = obs.sel(observed)
    except (KeyError, ValueError) as error:
        raise OptionError(
            f"observed={observed} selects nothing of the state; use labels of {listed(first.dims)}"
        ) from error

    initial = first.expand_dims(model=list(members), member=np.arange(max(members.values())))
    values = np.full(initial.shape, np.nan)
    for ensemble, size in zip(values, members.values(), strict=True):
        ensemble[:size] = first.values + deviation * ensemble_rng.standard_normal((size, *first.shape))
    return TwinExperiment(truth, obs, initial.copy(data=values))


def _trajectory(model: Model, first: xr.DataArray, times: np.ndarray) -> xr.DataArray:
    state, values = first, [first.values]
    for start, end in pairwise(times.tolist()):
        state = model(state, start, end)
        values.append(state.variable.transpose(*first.dims).values)
    return first.expand_dims(time=times).copy(data=np.stack(values))


def _standard_deviation(obs_error: float | xr.DataArray, state: xr.DataArray) -> np.ndarray:
    error = xr.DataArray(obs_error)
    try:
        xr.align(error, state, join="exact")
        values: np.ndarray = error.variable.set_dims(dict(state.sizes)).values
    except ValueError as cause:
        raise InputError(
            f"obs_error does not lie on the state's coordinates; give it over all of {listed(state.dims)}, "
            "over some of them, or as a number"
        ) from cause
    if not (values >= 0).all():
        raise InputError("obs_error is negative or NaN; give a standard deviation of at least 0")
    return values
