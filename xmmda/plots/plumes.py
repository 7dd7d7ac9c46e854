"""An ensemble at one place, through time, with what was observed there."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import sparse

from xmmda import docstrings, files
from xmmda.exceptions import InputError
from xmmda.files import Ensembles
from xmmda.files.time.calendars import calendar_of, in_calendar_of
from xmmda.grids.space import Field
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.labels import Labels
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Floats, Integers
from xmmda.options import Options
from xmmda.plots.fields import choose
from xmmda.plots.places import At, describe_place, find_place
from xmmda.plots.style import BLUE, add_legend, label_x, literal, new_axes, positions, show_dates, with_units
from xmmda.products.climatology import sorted_quantiles
from xmmda.regridding import grid_matrix
from xmmda.verification.cases import Reader
from xmmda.verification.contenders import checked_forecasts
from xmmda.verification.places import Places

_BANDS = {(0.05, 0.95): 0.18, (0.25, 0.75): 0.4}
# Observations are shown from this share of the forecast's length before it, to lead up to it.
_LEAD_IN = 0.25


class _Site(NamedTuple):
    """The place's labels, the row that interpolates a model to it, and the points of it in each series."""

    labels: xr.DataArray
    operator: sparse.csr_array
    points: Sequence[tuple[ObservedVariable, Integers]]


@docstrings.with_sample
def plume(
    forecast: Ensembles,
    obs: Obs | None = None,
    *,
    at: str | Mapping[Hashable, Any] | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median and the central 50 % and 90 % of the members at one place, with its observations.

    Parameters
    ----------
    forecast
        An ensemble. Several models are pooled. Of several starts with leads, the latest is shown, with
        the observations that lead up to it.
    obs
        Observations, as for ``assimilate``. The place is then one of theirs, and the forecast is
        interpolated to it.
    at
        A station's name, or coordinates such as ``{"lat": 50.1, "lon": 8.6}``, for the nearest place.
        It is not needed if there is only one.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.plume(fc, obs, at={"site": 2})
    """
    (source,) = checked_forecasts({"forecast": forecast}).values()
    fields = {field.name: field for field in source.space.fields}
    field = fields[choose(list(fields), variable)]
    numbers, times, start = _one_run(source)
    site = (
        _forecast_site(source.labels, field, at)
        if obs is None
        else _observed_site(source.labels, field, obs, at)
    )
    members = np.sort(np.hstack([_members(source, m, field, site, numbers) for m in source.order]))
    if np.isnan(members).all():
        raise InputError(f"the forecast has no values at {describe_place(site.labels)}; choose another place")

    ax = new_axes(ax)
    x, median = label_x(ax, times), sorted_quantiles(members, np.array([0.5]))[:, 0]
    for ends, alpha in _BANDS.items():
        low, high = sorted_quantiles(members, np.array(ends)).T
        style: dict[str, Any] = {
            "color": BLUE,
            "alpha": alpha,
            "label": "{:g}–{:g} %".format(*100 * np.array(ends)),
        }
        if len(x) > 1:
            ax.fill_between(x, low, high, linewidth=0, **style)
        else:
            ax.vlines(x, low, high, linewidth=12, **style)
    ax.plot(x, median, color=BLUE, marker="_" if len(x) == 1 else None, markersize=20, label="median")
    lead_in = _LEAD_IN if start or source.index == ("lead",) else 0
    if reports := [_reports(*each, times, source.valid is not None, lead_in) for each in site.points]:
        when, values = map(np.concatenate, zip(*reports, strict=True))
        size = np.clip(50 / np.sqrt(len(when) + 1), 2, 7)
        ax.plot(when, values, ".", color="black", markersize=size, label="observed" if len(when) else None)
    if source.valid is None and len(x) == 1:
        ax.set(xticks=[], xlabel="")
    ax.set_ylabel(with_units(field.name, field.template.attrs.get("units")))
    ax.set_title(literal(", ".join(filter(None, [describe_place(site.labels), start]))), fontsize="medium")
    add_legend(ax)
    return ax


def _one_run(source: Forecasts) -> tuple[Integers, xr.DataArray, str]:
    """The forecasts to show, in order, their times, and words for their start if they share one."""
    numbers, start = xr.DataArray(np.arange(len(source)).reshape(source.shape), dims=source.index), ""
    if "init" in numbers.dims and numbers.sizes.get("lead", 1) > 1:
        starts = source.labels.coords["init"].values
        numbers, start = numbers.isel(init=starts.argmax()), f"from {show_dates(starts[[starts.argmax()]])}"
    if numbers.squeeze().ndim > 1:
        raise InputError("there are several forecasts of each time; select one lead, as with isel(lead=0)")
    flat = numbers.values.ravel()
    if source.valid is not None:
        times = xr.DataArray(source.valid[flat], name="time")
    else:
        times = (
            source.labels.coords[max(numbers.dims, key=numbers.sizes.__getitem__)]
            if numbers.ndim
            else xr.DataArray([0], name="time")
        )
    order = np.argsort(times.values)
    return flat[order], times[order], start


def _forecast_site(labels: Labels, field: Field, at: At) -> _Site:
    place, point = find_place(field.template, at, np.ones(field.template.size, bool))
    element = labels.space.elements(field)[place]
    return _Site(point, sparse.csr_array(([1.0], ([0], [element])), (1, labels.space.size)), [])


def _observed_site(labels: Labels, field: Field, obs: Obs, at: At) -> _Site:
    series = [each for each in ObservationRecord(obs, labels, Options()).series if each.name == field.name]
    if not series:
        raise InputError(
            f"there are no observations of {field.name!r}; leave them out, or choose another variable"
        )
    places = Places([(each, field) for each in series])
    operator = sparse.csr_array(sparse.vstack([each.operator for each in series], format="csr"))
    of_points, inside = np.concatenate(places.of_points), np.diff(operator.indptr) > 0
    place, point = find_place(places.template, at, np.bincount(of_points, inside) > 0)
    points = [
        (each, np.flatnonzero(own == place)) for each, own in zip(series, places.of_points, strict=True)
    ]
    return _Site(point, operator[np.flatnonzero(inside & (of_points == place))[:1]], points)


def _members(source: Forecasts, model: int, field: Field, site: _Site, numbers: Integers) -> Floats:
    """Over (forecast, member). A model on another grid is interpolated to the site's coordinates."""
    space, operator = source.model_labels[model].space, site.operator
    own = next((each for each in space.fields if each.name == field.name), None)
    if own is None:
        return np.zeros((len(numbers), 0))
    if space is not source.space:
        row = grid_matrix(own.template, site.labels, "linear")
        operator = sparse.csr_array((row.data, space.elements(own)[row.indices], row.indptr), (1, space.size))
    source.load_if_small()
    return Reader(source, model, own, operator).members(numbers, np.zeros_like(numbers))


def _reports(
    series: ObservedVariable, points: Integers, axis: xr.DataArray, is_timed: bool, lead_in: float
) -> tuple[np.ndarray, Floats]:
    """The positions and values of those within the forecast's times. Without times, they pair in order."""
    x = positions(axis)[0]
    if not points.size:
        return x[:0], np.zeros(0)
    if series.times is None or series.row_time is None:
        times, values = series.times, series.values[:, points[0]]
    else:
        points = points[series.row_time[points] >= 0]
        times, values = series.times[series.row_time[points]], series.values[0, points]
    if times is None or not is_timed:
        return (x, np.asarray(values)) if len(values) == len(x) else (x[:0], np.zeros(0))
    if bool(calendar_of(times)) != bool(calendar_of(axis.values)):
        raise InputError("the forecast and the observations have different kinds of time; give both dates")
    times = in_calendar_of(times, axis.values) if calendar_of(times) else times
    seconds, (first, last) = files.as_seconds(times), files.as_seconds(axis.values[[0, -1]])
    margin = (last - first) / max(len(x) - 1, 1) / 2
    shown = np.flatnonzero(
        (seconds >= first - max(lead_in * (last - first), margin)) & (seconds <= last + margin)
    )
    return (positions(xr.DataArray(times[shown]))[0] if shown.size else x[:0]), np.asarray(values[shown])
