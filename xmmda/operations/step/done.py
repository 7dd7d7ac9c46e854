"""``Filter.step``: what the user's forecast holds, and the results in its layout."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.execution.graph import computed
from xmmda.execution.job import Job
from xmmda.files import Ensembles, as_dataset
from xmmda.files.restarts.members import is_analysable
from xmmda.grids.axes import Labelled
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.observation_record import Obs
from xmmda.kernels.arrays import Floats
from xmmda.operations.split import laid_out
from xmmda.operations.step.stepping import Stepping
from xmmda.options import Options
from xmmda.state.following import with_reference
from xmmda.state.stepping import Steps


@dataclass(frozen=True, eq=False, repr=False)
class Done:
    """The outcome of ``Filter.step``.

    Attributes
    ----------
    restarts
        What the models go on from, laid out like the forecast.
    forecast
        The combined forecast, which has not seen these observations.
    analysis
        The analysis, without the inflation that the restarts have.
    innovations
        Every observation, as in ``Run.innovations``.
    state
        What was learned, to pass to the next step. ``.mmda.to_netcdf`` writes it.

    Examples
    --------
    >>> import xmmda
    >>> from xmmda.models import Lorenz96, twin_experiment
    >>> model = Lorenz96()
    >>> twin = twin_experiment(model, {"a": 10}, cycles=5, interval=0.1, obs_error=1)
    >>> done = xmmda.Filter().step(twin.initial.assign_coords(time=0.0), twin.obs)
    >>> done.restarts.sizes == twin.initial.sizes
    True
    """

    restarts: Ensembles
    forecast: Labelled
    analysis: Labelled
    innovations: xr.Dataset
    state: xr.Dataset

    def __repr__(self) -> str:
        return f"<xmmda.Done {dict(self.analysis.sizes)}: {', '.join(vars(self))}>"


def step(options: Options, forecast: Ensembles, obs: Obs | None, state: xr.Dataset | None) -> Done:
    if not isinstance(forecast, xr.DataArray | xr.Dataset | xr.DataTree):
        forecast = files.ensembles(forecast)
    sizes = Steps.of(state).sizes
    fields = _each_model(forecast, lambda _, data: data.drop_vars(_flags(data)))
    options = with_reference(options, state, fields)
    forecasts = Forecasts(fields, options, least_sizes=sizes)
    for name, absent in forecasts.absent_members().items():
        if len(absent) == len(forecasts.slots[name]):
            raise InputError(f"the model {name!r} has no values; run it again, or leave it out")
        message = f"member {listed(absent)} of {name!r} has no values, and is replaced from the others"
        warnings.warn(message, XmmdaWarning, stacklevel=3)
    stepping = Stepping(options, forecasts, obs if _has_any(obs) else None, state)
    outcome, innovations, state = stepping.run()
    restarts = laid_out(forecasts, list(map(_with_earlier, forecasts.arrays, outcome.restarts)))
    attrs = stepping.job.record([outcome.errors])
    combined, analysis = (
        _labelled(stepping.job, each(), stepping.valid, attrs)
        for each in (outcome.forecast, outcome.analysis)
    )
    return Done(_like(restarts, forecast), combined, analysis, innovations, state)


def _has_any(obs: Any) -> bool:
    if isinstance(obs, xr.DataArray | xr.Dataset):
        return any(each.size for each in as_dataset(obs).values())
    return bool(obs) if obs is None or isinstance(obs, list | tuple | Mapping) else True


def _flags(data: xr.Dataset) -> list[Hashable]:
    """The members' fields that are handed back as they came. Alone, such a field is the state."""
    fields = [name for name, each in data.items() if each.dtype.kind in "biuf" and each.ndim]
    flags = [name for name in fields if not is_analysable(data.variables[name])]
    return flags if len(flags) < len(fields) else []


def _each_model(data: Ensembles, function: Callable[[str | None, xr.Dataset], xr.Dataset]) -> Ensembles:
    if isinstance(data, xr.DataTree):
        nodes = {node.path: function(node.path, node.to_dataset()) for node in data.subtree}
        return xr.DataTree.from_dict(nodes, name=data.name)
    return data if isinstance(data, xr.DataArray) else function(None, data)


def _with_earlier(forecasts: Any, last: Floats) -> Any:
    """A model's array (*index, place, layer, member), with its last forecast replaced."""
    earlier = forecasts.reshape(-1, *last.shape)[:-1]
    return (np.concatenate([earlier, last[None]]) if len(earlier) else last).reshape(forecasts.shape)


def _like(restarts: Ensembles, given: Ensembles) -> Ensembles:
    """With the flags, and with no dimension that was only added."""

    def whole(path: str | None, data: xr.Dataset) -> xr.Dataset:
        own = given if path is None else given[path].to_dataset() if path in given.groups else xr.Dataset()
        assert isinstance(own, xr.Dataset)
        return data.assign({name: own.variables[name] for name in _flags(own)})

    if not isinstance(restarts, xr.DataTree) and "model" not in given.dims and restarts.sizes["model"] == 1:
        restarts = restarts.isel(model=0, drop="model" not in given.coords)
    return _each_model(restarts, whole)


def _labelled(job: Job, members: Any, valid: np.ndarray, attrs: Mapping[str, Any]) -> Labelled:
    forecasts = job.forecasts
    if isinstance(members, da.Array) and not forecasts.is_lazy:
        (members,) = computed(members)
    labels: dict[str, Any] = {"attrs": attrs}
    index = forecasts.index
    if len(forecasts) > 1:
        index, labels["coords"] = ("time",), {"time": valid[-1:]}
    return forecasts.labels.ensemble(members[(None,) * len(index)], index, job.plan.sources, **labels)
