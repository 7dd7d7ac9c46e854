"""One observed variable as arrays: its values and errors by time, and its H."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse

from xmmda import files, limits
from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.files.quantities.periods import EDGE, is_finer, spans, statistic_of
from xmmda.files.quantities.quality import PASSIVE
from xmmda.files.tables.ragged import QUANTITY, SET
from xmmda.grids.axes import FORECAST_DIMS
from xmmda.inputs.labels import Labels
from xmmda.inputs.observation_vector import Status
from xmmda.inputs.periods import Periods
from xmmda.inputs.placing import interpolation, placed, profiles_of, require_on_grid
from xmmda.inputs.profiles import Profiles
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.threads import cached_property
from xmmda.options import ObsError, Options

_FILL_VALUE_SIZE = 1e20
# An instrument's instant is a mean over up to an hour.
_INSTANT_SECONDS = 3600
# With fewer points, reading one time would cost more than using it. With fewer values, it would save little.
_LAZY_POINTS, _LAZY_VALUES = 10_000, 4_000_000


class Use(Enum):
    """Only the filter heeds what is passive, tells observing systems apart, and follows moving levels."""

    scoring = auto()
    # Whole records, which stay in their own Dask chunks.
    series = auto()
    # The filter, on forecasts that can be averaged over a report's period.
    stored = auto()
    live = auto()


@dataclass(frozen=True, eq=False)
class ObservedVariable:
    """One observed variable. ``values`` and ``errors`` are (time, point).

    In a table, which has one time, ``row_time`` says which of ``times`` each point belongs to. A long record
    of large fields stays in Dask, as it came, and is read one time at a time.
    """

    name: Hashable
    template: xr.DataArray
    times: np.ndarray | None
    row_time: Integers | None
    values: Any
    errors: Any
    operator: sparse.csr_array
    lacking: Sequence[str] = ()  # the named stations that the forecast lacks
    system: str = ""  # the observing system, if the rows of a table name one
    marks: Integers | None = None  # the status that the source gives each value
    profiles: Profiles | None = None
    periods: Periods | None = None

    @property
    def lazy_arrays(self) -> list[da.Array]:
        return [array for array in (self.values, self.errors) if isinstance(array, da.Array)]

    def at(self, time: int, blocks: Sequence[Floats] = ()) -> tuple[Integers, Floats, Floats]:
        """The points observed at one of ``times``, their values and their errors.

        ``blocks`` are that time's of ``lazy_arrays``, if they have been read already.
        """
        if lazy := self.lazy_arrays:
            read = iter(blocks or dask.compute(*(array[time] for array in lazy)))
            values, errors = (
                np.ravel(next(read) if isinstance(array, da.Array) else array[time])
                for array in (self.values, self.errors)
            )
            return np.arange(len(values)), _usable(self.name, values, errors, self.has_errors), errors
        if self.row_time is None:
            return np.arange(self.values.shape[1]), self.values[time], self.errors[time]
        order, starts = self._rows_by_time
        points = order[starts[time] : starts[time + 1]]
        return points, self.values[0, points], self.errors[0, points]

    def point_name(self, point: int) -> str:
        """The variable with the labels of one point, for a message."""
        template = self.template
        one = template[np.unravel_index(point, template.shape)]
        wanted = dict.fromkeys([*template.dims, "station", "lat", "lon"])
        labels = [one[name] for name in wanted if name in template.coords] or [one[d] for d in template.dims]
        words = [f"{each.name}={each.values[()]:{'g' if each.dtype.kind == 'f' else ''}}" for each in labels]
        return f"{str(self.name)!r}" + " at " * bool(words) + ", ".join(words)

    def marks_at(self, time: int, points: Integers) -> Integers:
        if self.marks is None:
            return np.zeros(len(points), int)
        return np.asarray(self.marks[time if len(self.marks) > 1 else 0, points])

    @cached_property
    def has_errors(self) -> bool:
        return isinstance(self.errors, da.Array) or not np.isnan(np.fmax.reduce(self.errors, None))

    @cached_property
    def has_values(self) -> Booleans:
        """At each time. Large fields are not looked at, since they may lie on disk."""
        if self.row_time is not None:
            assert self.times is not None
            return np.isin(np.arange(len(self.times)), self.row_time[np.isfinite(self.values[0])])
        if self.lazy_arrays or self.template.size >= _LAZY_POINTS:
            return np.ones(len(self.values), bool)
        return np.asarray(np.isfinite(self.values).any(axis=1))

    @property
    def most(self) -> int:
        """The most reports at any one time."""
        return (
            self.template.size
            if self.row_time is None
            else int(np.diff(self._rows_by_time[1]).max(initial=0))
        )

    def count(self, times: Integers) -> int:
        """The number of reports at some of ``times``."""
        if self.row_time is None:
            return self.template.size * len(times)
        starts = self._rows_by_time[1]
        return int((starts[times + 1] - starts[times]).sum())

    @cached_property
    def _rows_by_time(self) -> tuple[Integers, Integers]:
        assert self.row_time is not None
        assert self.times is not None
        order = np.argsort(self.row_time, kind="stable")
        return order, np.searchsorted(self.row_time[order], np.arange(len(self.times) + 1))


def observed_variables(
    dataset: xr.Dataset, labels: Labels, options: Options, use: Use
) -> list[ObservedVariable]:
    filtering, as_series = use in (Use.stored, Use.live), use is Use.series
    dataset = _with_errors(dataset, options.obs_error)
    is_operator = options.obs_operator is None
    if is_operator:
        dataset = files.match_variables(dataset, labels.blank, over_periods=use is Use.stored)
        if isinstance(options.obs_error, Mapping):
            dataset = _with_errors(dataset, options.obs_error, only_lacking=True)
    found = []
    for name, system, data in _sets(dataset, by_system=filtering and is_operator):
        series = _flattened(data, name, as_series, with_passive=filtering)
        points, lacking = placed(series.template, labels.space) if is_operator else (series.template, [])
        profiles = profiles_of(points, labels.space) if is_operator else None
        if profiles is None:
            operator = interpolation(points, labels.space, is_operator=is_operator)
        else:
            # The filter finds the levels at each time, so this need only say where the points are.
            operator = profiles.across if filtering else profiles.matrix(labels.space.levels.first)
        if is_operator and not as_series:
            require_on_grid(points, operator)
        periods = _periods(data, series, labels) if use is Use.stored and is_operator else None
        if filtering and is_operator and periods is None:
            _warn_of_instants(data, name, labels)
        found.append(
            replace(
                series,
                operator=operator,
                lacking=lacking,
                system=system,
                profiles=profiles if filtering else None,
                periods=periods,
            )
        )
    return found


def _sets(dataset: xr.Dataset, *, by_system: bool) -> Iterator[tuple[Hashable, str, xr.Dataset]]:
    """Each variable's name, an observing system, and the rows in which that reports it."""
    for name in files.observed_variables(dataset):
        data, field = dataset, dataset.variables[name]
        if QUANTITY in dataset.coords and field.dims == dataset[QUANTITY].dims:
            is_own = np.isin(dataset[QUANTITY].values, [str(name), ""])
            is_own |= field.notnull().values
            data = dataset.isel({field.dims[0]: is_own}) if is_own.any() else dataset
        systems = data[name].coords.variables.get(SET)
        if not by_system or systems is None or systems.ndim != 1 or systems.dims[0] in FORECAST_DIMS:
            yield name, "", data
            continue
        for system in dict.fromkeys(systems.values.tolist()):
            yield name, str(system), data.isel({systems.dims[0]: systems.values == system})


def _warn_of_instants(data: xr.Dataset, name: Hashable, labels: Labels) -> None:
    """A forecast that does not say what it is may be a mean, unless it is a model's one state."""
    own, statistic = spans(data, name), statistic_of(labels.blank, name)
    is_instant = statistic == "point" or (statistic is None and not labels.index)
    if own is not None and is_instant and np.nanmax(np.ptp(own.values, axis=-1)) > _INSTANT_SECONDS:
        message = (
            f"the observed {str(name)!r} is over a period, and meets the forecast at one instant; give the "
            "forecast at several times in that period, or give it the cell_methods of a mean"
        )
        warnings.warn(message, XmmdaWarning, stacklevel=2)


def _periods(data: xr.Dataset, series: ObservedVariable, labels: Labels) -> Periods | None:
    name = series.name
    if series.times is None or not is_finer(labels.blank, name, data, name):
        return None
    own, stamps = spans(data, name), files.valid_times(data[name])
    assert own is not None
    assert stamps is not None
    sizes = dict(stamps.sizes if series.row_time is None else series.template.sizes)
    edges = own.set_dims({**sizes, EDGE: 2}).values.reshape(-1, 2)
    if series.row_time is None:
        hulls = edges = edges[np.unique(stamps.values.ravel(), return_index=True)[1]]
    else:
        hulls = np.full((len(series.times) + 1, 2), np.nan)
        np.fmin.at(hulls[:, 0], series.row_time, edges[:, 0])
        np.fmax.at(hulls[:, 1], series.row_time, edges[:, 1])
    if (ours := spans(labels.blank, name)) is not None:
        ours = ours.set_dims({**{dim: labels.coords.sizes[dim] for dim in labels.index}, EDGE: 2})
    forecast_spans = None if ours is None else ours.values.reshape(-1, 2)
    return Periods(edges, hulls[: len(series.times)], forecast_spans, statistic_of(data, name) == "sum")


def _with_errors(dataset: xr.Dataset, error: ObsError, *, only_lacking: bool = False) -> xr.Dataset:
    """Attach ``obs_error``, so that it is converted along with the values."""
    for name in files.observed_variables(dataset) if error is not None else ():
        own = error.get(str(name)) if isinstance(error, Mapping) else error
        if own is not None and not (only_lacking and files.standard_error(dataset, name) is not None):
            dataset = _with_error(dataset, name, own)
    return dataset


def _with_error(dataset: xr.Dataset, name: Hashable, error: float | xr.DataArray) -> xr.Dataset:
    data = dataset[name].copy(deep=False)
    if not isinstance(error, xr.DataArray):
        return dataset.assign({name: data.assign_attrs(standard_error=error)})
    try:
        if not set(error.dims) <= set(data.dims):
            raise ValueError(f"it has the dimensions {listed(error.dims)}")
        error = xr.align(error, data, join="right")[0]
    except ValueError as cause:
        raise InputError(
            f"obs_error is not on the coordinates of the observations of {name!r}: {cause}"
        ) from cause
    ancillary = "_".join([*str(name).split(), "given_error"])
    data.attrs.pop("standard_error", None)
    data.attrs["ancillary_variables"] = f"{ancillary} {data.attrs.get('ancillary_variables', '')}".strip()
    # Marked as CF marks an error, so that it goes before any that the observations have.
    marked = xr.Variable(error.dims, error.data, {"standard_name": "given standard_error"})
    return dataset.assign({name: data, ancillary: marked})


def _usable(name: Hashable, values: Floats, errors: Floats, has_errors: bool) -> Floats:
    """NaN for fill values, and for those whose error is missing."""
    values = np.where(np.abs(values) < _FILL_VALUE_SIZE, values.astype(float), np.nan)
    if has_errors:
        if (errors[np.isfinite(values)] < 0).any():
            raise InputError(f"the observations of {name!r} have a negative error; give a standard deviation")
        values[~np.isfinite(errors)] = np.nan
    return values


def _marks(dataset: xr.Dataset, name: Hashable, with_passive: bool, with_flags: bool) -> xr.Variable | None:
    passive = dataset[name].coords.variables.get(PASSIVE) if with_passive else None
    flagged = files.flagged(dataset, name) if with_flags else None
    marks = [
        each.to_base_variable().compute() * np.int8(status)
        for each, status in ((passive, Status.passive), (flagged, Status.flagged))
        if each is not None
    ]
    return reduce(np.maximum, marks) if marks else None


def _flattened(
    dataset: xr.Dataset, name: Hashable, keep_lazy: bool, *, with_passive: bool
) -> ObservedVariable:
    """As yet without its H."""
    data, error = dataset[name], files.standard_error(dataset, name)
    timed = [dim for dim in FORECAST_DIMS if dim in data.dims]
    data = data.transpose(*timed, ...)
    template = data.isel(dict.fromkeys(timed, 0), drop=True)
    template = template.copy(deep=False, data=np.broadcast_to(0.0, template.shape)).compute()
    stamps = files.valid_times(data)
    is_table = stamps is not None and not set(stamps.dims) <= set(timed)
    is_large = template.size >= _LAZY_POINTS and data.size >= _LAZY_VALUES and data.size > template.size
    lazy = data.chunks is not None and (is_large or keep_lazy) and not is_table
    if not lazy:
        remedy = "pass them in Dask chunks, or work through the times in parts"
        limits.check_limit(
            "the number of observed values in memory", data.size, limits.OBSERVED_VALUES, remedy
        )

    def by_time(variable: xr.Variable) -> Any:
        variable = variable if lazy and set(timed) & set(variable.dims) else variable.compute()
        array = variable.set_dims(dict(data.sizes)).transpose(*data.dims).data
        return array.reshape(-1, template.size)

    def blocks(array: Any) -> Any:
        """One time a block."""
        is_cut = isinstance(array, da.Array) and not keep_lazy
        return array.rechunk((1, -1), method="tasks") if is_cut else array

    values, errors = (
        by_time(data.variable),
        by_time(xr.Variable((), np.nan) if error is None else error.variable),
    )
    if not lazy:
        values = _usable(data.name, values, errors, error is not None)

    marks = None
    if (marked := _marks(dataset, name, with_passive, not lazy)) is not None:
        is_timed = bool(set(timed) & set(marked.dims))
        marks = marked.set_dims(dict((data if is_timed else template).sizes)).values.reshape(
            -1, template.size
        )

    times, row_time = None, None
    if stamps is not None and not is_table:
        flat = stamps.variable.set_dims({dim: data.sizes[dim] for dim in timed}).values.ravel()
        times, first = np.unique(flat, return_index=True)
        if len(times) < len(flat) and timed == ["time"]:
            raise InputError(
                f"the observations of {data.name!r} repeat a time; keep one of each, or pass a table"
            )
        if not np.array_equal(times, flat):
            values, errors = values[first], errors[first]
            marks = marks if marks is None or len(marks) == 1 else marks[first]
    elif stamps is not None:
        flat = stamps.variable.set_dims(dict(template.sizes)).transpose(*template.dims).values.ravel()
        known = np.asarray(xr.Variable("row", flat).notnull())
        row_time = np.full(len(flat), -1)
        times, row_time[known] = np.unique(flat[known], return_inverse=True)
        template = template.drop_vars("time", errors="ignore")
    nowhere = sparse.csr_array((template.size, 0))
    return ObservedVariable(
        name, template, times, row_time, blocks(values), blocks(errors), nowhere, marks=marks
    )
