"""The user's ensembles, checked once and turned into one array (*index, place, layer, member) a model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmmda import files, limits
from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files import Ensembles, as_dataset
from xmmda.files.provenance import identities, identity
from xmmda.files.time.absent_leads import absent_leads, absent_leads_by_model
from xmmda.files.time.calendars import as_timedelta, calendar_of
from xmmda.inputs.labels import Labels
from xmmda.inputs.maps import FunctionMap, GridMap, StateMap, widest_and_finest
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import cached_property
from xmmda.options import Operator, Options

SMALL_BYTES = 256 * 2**20


class Forecasts:
    """Lists by model follow ``names``, which are sorted. ``order`` starts with the reference model.

    With ``by_lead``, forecasts that are not along ``lead`` but have starts are told apart by lead too.
    With ``least_sizes``, a member that has no values is kept unless it may be padding, beyond those sizes.
    """

    def __init__(
        self,
        data: Any,
        options: Options,
        *,
        by_lead: bool = False,
        least_sizes: Mapping[str, int] | None = None,
    ) -> None:
        self._by_lead = by_lead
        self.data: Ensembles
        self.data = data = files.standardise(data)
        self.slots: dict[str, Integers] = {}
        # The layers that hold departures from the models' own mean: see ``Directions``.
        self.centred: list[slice] = []
        models = self._models(least_sizes)
        self.names = sorted(models)
        self.datasets = [models[name] for name in self.names]
        self.input_order = [self.names.index(name) for name in models]
        self.sizes = [dataset.sizes["member"] for dataset in self.datasets]

        is_tree = isinstance(data, xr.DataTree)
        shared = None if isinstance(data, xr.DataTree) else Labels(self.datasets[0], data)
        self.model_labels = [shared or Labels(dataset, models=self.datasets) for dataset in self.datasets]
        self.order = self._order(options, is_tree)
        self.labels = self.model_labels[self.order[0]]
        self.space, self.index = self.labels.space, self.labels.index
        self.shape = tuple(self.datasets[self.order[0]].sizes[dim] for dim in self.index)
        if not prod(self.shape):
            raise InputError(f"there are no forecasts along {listed(self.index)}; check the selection")
        self.maps = [self._map(m, options.maps or {}) for m in range(len(self.names))]
        self.is_lazy = any(dask.is_dask_collection(dataset) for dataset in self.datasets)
        self.dtype = np.result_type(*(dtype for _, _, dtype, _ in self.labels.variables.values()))

    def __len__(self) -> int:
        return prod(self.shape)

    def position(self, forecast: int) -> tuple[int, ...]:
        return (
            divmod(int(forecast), self.shape[1])
            if len(self.shape) == 2
            else (int(forecast),) * len(self.shape)
        )

    @cached_property
    def identities(self) -> dict[str, dict[str, str]]:
        """What each model is cited by."""
        if isinstance(self.data, xr.DataTree):
            return {self.names[m]: identity(self.datasets[m]) for m in self.input_order}
        return identities(as_dataset(self.data))

    @cached_property
    def arrays(self) -> list[Any]:
        pairs = zip(self.model_labels, self.datasets, strict=True)
        return [labels.space.pack(dataset, self.index, ("member",)) for labels, dataset in pairs]

    @property
    def times_in_chunk(self) -> int:
        """Along the first dimension, in the model that has the fewest."""
        return min(getattr(array, "chunksize", array.shape)[0] for array in self.arrays) if self.index else 1

    def absent_members(self) -> dict[str, list[int]]:
        """Of each model that has some with no values in the last forecast."""
        absent = {}
        for name, dataset in zip(self.names, self.datasets, strict=True):
            last = dataset.isel(dict.fromkeys(self.index, -1)).drop_vars("has_member", errors="ignore")
            if len(own := np.delete(self.slots[name], real_members(last))):
                absent[name] = own.tolist()
        return absent

    def check_fits_in_memory(self, purpose: str) -> None:
        values = sum(
            labels.space.size * size for labels, size in zip(self.model_labels, self.sizes, strict=True)
        )
        what = f"{purpose} holds one whole forecast in memory; its number of values"
        limits.check_limit(what, values, limits.WHOLE_FORECAST_VALUES, "work by region, level or variable")

    def load_if_small(self) -> None:
        if self.is_lazy and sum(array.nbytes for array in self.arrays) < SMALL_BYTES:
            self.arrays, self.is_lazy = list(dask.compute(*self.arrays)), False

    def load(self, forecast: int) -> list[Floats]:
        """One forecast's members."""
        self.load_if_small()
        members = [array[self.position(forecast)] for array in self.arrays]
        return list(dask.compute(*members)) if self.is_lazy else members

    @cached_property
    def valid(self) -> np.ndarray | None:
        """Each forecast's valid time."""
        return self._flat(files.valid_times(self.labels.coords))

    @cached_property
    def starts(self) -> Floats | None:
        """Each forecast's start in seconds: the earliest, if the models or members differ."""
        starts = [self._seconds(files.start_times(dataset)) for dataset in self.datasets]
        known = [start for start in starts if start is not None]
        return np.fmin.reduce(known) if known else None

    @property
    def last_starts(self) -> Floats | None:
        """The latest of them, before which the forecast cannot be made."""
        starts = [self._seconds(files.start_times(dataset), "max") for dataset in self.datasets]
        known = [start for start in starts if start is not None]
        return np.fmax.reduce(known) if known else None

    @cached_property
    def leads(self) -> xr.DataArray | None:
        coords = self.labels.coords
        if "lead" in self.index:
            return coords["lead"].reset_coords(drop=True)
        if self._own_leads is None:
            return None
        leads = np.unique(self._own_leads)
        attrs = coords["lead"].attrs if "lead" in coords.coords else {}
        return xr.DataArray(leads, {"lead": ("lead", leads, attrs)}, "lead", "lead", attrs)

    @cached_property
    def _own_leads(self) -> np.ndarray | None:
        """Each forecast's, where they are wanted and there is no such dimension."""
        coords = self.labels.coords
        if not self._by_lead or "lead" in self.index:
            return None
        if "lead" in coords.coords:
            return self._flat(coords["lead"])
        if self.valid is None or self.starts is None or np.isnan(self.starts).any():
            return None
        seconds = files.as_seconds(self.valid) - self.starts
        return as_timedelta(seconds) if calendar_of(self.valid) else seconds

    @cached_property
    def lead_index(self) -> Integers:
        if self._own_leads is not None:
            return np.unique(self._own_leads, return_inverse=True)[1]
        flat = np.arange(len(self))
        return flat % self.shape[-1] if "lead" in self.index else np.zeros_like(flat)

    @cached_property
    def lead_order(self) -> list[int]:
        return [0] if self.leads is None else np.argsort(self.leads.values).tolist()

    @cached_property
    def lead_gaps(self) -> dict[float, Floats]:
        """By lead in seconds, each model's steps to the nearest lead that it lacks. Empty if none does."""
        if isinstance(self.data, xr.DataTree):
            absent = dict(zip(self.names, map(absent_leads, self.datasets), strict=True))
        else:
            absent = absent_leads_by_model(as_dataset(self.data))
        if "lead" not in self.index or self.leads is None or not any(absent.values()):
            return {}
        leads = np.sort(files.as_seconds(self.leads.values))
        steps = np.abs(np.subtract.outer(*[np.arange(len(leads), dtype=float)] * 2))
        lacking = (np.isin(leads, absent.get(name, [])) for name in self.names)
        gaps = np.array([steps[own].min(axis=0, initial=np.inf) for own in lacking])
        return dict(zip(leads.tolist(), gaps.T, strict=True))

    @property
    def previous_leads(self) -> dict[int, int]:
        return dict(zip(self.lead_order[1:], self.lead_order, strict=False))

    def moments(self, after: float = np.nan) -> list[Moment]:
        """Forecasts without times are numbered on from ``after``."""
        leads = np.zeros(1) if self.leads is None else files.as_seconds(self.leads.values)
        if self.valid is None:
            times = np.nan_to_num(after + 1) + np.arange(len(self)) // len(leads)
            seasons = np.full(len(self), np.nan)
        else:
            times, seasons = files.as_seconds(self.valid), files.year_fraction(self.valid)
        leads, starts = leads[self.lead_index], np.full(len(self), np.nan)
        if self.starts is not None and "lead" in self.labels.coords.coords:
            starts = self.starts
        elif self.leads is not None:
            starts = times if self.valid is None else times - leads
        issued = starts if self.starts is None else self.starts
        return [Moment(*map(float, row)) for row in zip(times, leads, seasons, starts, issued, strict=True)]

    def _flat(self, times: xr.DataArray | None) -> np.ndarray | None:
        sizes = dict(zip(self.index, self.shape, strict=True))
        return None if times is None else times.variable.set_dims(sizes).transpose(*self.index).values.ravel()

    def _seconds(self, times: xr.DataArray | None, which: str = "min") -> np.ndarray | None:
        if times is None:
            return None
        seconds = times.copy(data=files.as_seconds(times.values))
        return self._flat(getattr(seconds, which)([dim for dim in seconds.dims if dim not in self.index]))

    def _models(self, least_sizes: Mapping[str, int] | None) -> dict[str, xr.Dataset]:
        if isinstance(self.data, xr.DataTree):
            models = {str(name): child.to_dataset() for name, child in self.data.children.items()}
        else:
            whole = as_dataset(self.data)
            names = [str(name) for name in whole["model"].values]
            per_model = [name for name, c in whole.coords.items() if "model" in c.dims]
            own = [name for name in per_model if name in ("has_member", "forecast_reference_time")]
            whole = whole.drop_vars(set(per_model) - set(own))
            models = {name: whole.isel(model=i) for i, name in enumerate(names)}
        for name, dataset in models.items():
            if least_sizes is None or "has_member" in dataset.coords:
                slots = real_members(dataset)
            elif len(models) == 1 or isinstance(self.data, xr.DataTree):
                slots = np.arange(dataset.sizes["member"])
            else:
                size = max(real_members(dataset).max(initial=0) + 1, least_sizes.get(name, 0))
                slots = np.arange(dataset.sizes["member"])[:size]
            # A model that is absent throughout keeps one member, absent too.
            self.slots[name] = slots = slots if len(slots) else np.zeros(1, int)
            if len(slots) < dataset.sizes["member"]:
                models[name] = dataset.isel(member=slice(len(slots)) if slots[-1] < len(slots) else slots)
        return models

    def _order(self, options: Options, is_tree: bool) -> list[int]:
        named = [*(options.order or ()), *(options.maps or ()), *filter(None, [options.reference])]
        if unknown := set(named) - set(self.names):
            raise OptionError(f"there is no model {listed(unknown)}; the models are {listed(self.names)}")
        if options.order and len(options.order) < len(self.names):
            raise OptionError(
                f"order leaves out {listed(set(self.names) - set(options.order))}; name every model"
            )
        order = [self.names.index(name) for name in options.order] if options.order else self.input_order
        unmapped = [m for m in order if self.names[m] not in (options.maps or ())]
        if options.reference is not None or options.order:
            first = self.names.index(options.reference) if options.reference else order[0]
        else:
            spaces = [self.model_labels[m].space for m in unmapped]
            first = unmapped[widest_and_finest(spaces) if is_tree else 0] if unmapped else -1
        if first not in unmapped:
            raise OptionError(
                "maps lead from the reference model to the others; leave the reference out of them"
            )
        return [first, *(m for m in order if m != first)]

    def _map(self, m: int, maps: Mapping[str, Operator]) -> StateMap | None:
        name, labels = self.names[m], self.model_labels[m]
        if name in maps:
            return FunctionMap(partial(_through_labels, maps[name], self.labels, labels, name))
        if labels is self.labels or labels.space.is_same(self.space):
            return None
        if lost := set(labels.variables) - set(self.labels.variables):
            message = f"the reference model lacks {listed(lost)} of {name!r}, so the result will too"
            warnings.warn(message, XmmdaWarning, stacklevel=2)
        try:
            return GridMap.between(self.space, labels.space)
        except InputError as error:
            raise InputError(
                f"cannot map {name!r} to {self.names[self.order[0]]!r}: {error}; or pass maps="
            ) from error


def _through_labels(function: Operator, source: Labels, target: Labels, name: str, members: Floats) -> Floats:
    mapped = function(source.state(members))
    try:
        return target.members(mapped)
    except InputError as error:
        raise InputError(f"the map to {name!r} cannot be used: {error}") from error


def real_members(dataset: xr.Dataset) -> Integers:
    """The members that are not padding."""
    if "has_member" in dataset.coords:
        real = dataset["has_member"].values
    else:
        # The first few values settle it unless there is padding, which spares lazy data a full read.
        corner = {
            dim: slice(chunks[0])
            for dim, chunks in dataset.unify_chunks().chunksizes.items()
            if dim != "member"
        }
        real = _has_values(dataset.isel(corner or {dim: slice(4) for dim in dataset.dims if dim != "member"}))
        if not real.all():
            real[~real] = _has_values(dataset.isel(member=~real))
    return np.flatnonzero(real)


def _has_values(dataset: xr.Dataset) -> np.ndarray:
    variables = [dataset.variables[name] for name in dataset.data_vars]
    found = [v.notnull().any([dim for dim in v.dims if dim != "member"]).data for v in variables]
    return np.array(np.any(dask.compute(*found), axis=0))
