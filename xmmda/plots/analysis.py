"""What the observations did to a forecast."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xmmda import docstrings
from xmmda.exceptions import InputError
from xmmda.grids.axes import FORECAST_DIMS, Labelled, latitude_longitude
from xmmda.plots.cells import longitudes_near
from xmmda.plots.fields import drawable, field_of, is_map
from xmmda.plots.maps import add_colour_bar, colours, draw_map, in_degrees, is_projected
from xmmda.plots.style import BLUE, GUIDE, VERMILION, label_x, literal, new_axes, positions, with_units

_USED: dict[str, Any] = {"marker": ".", "color": "black"}
_REJECTED: dict[str, Any] = {"marker": "X", "markersize": 9, "color": VERMILION, "markeredgecolor": "white"}


@docstrings.with_sample
def increments(
    analysis: Labelled,
    forecast: Labelled,
    innovations: xr.Dataset | None = None,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The analysis mean minus the forecast mean, with the observations that were used and rejected.

    On a map the observations are marks at their places. Along a line they are their departures from the
    forecast. Dimensions that do not fit are averaged, as by `weights`.

    Parameters
    ----------
    analysis
        From ``mmda.assimilate``.
    forecast
        From ``mmda.combine``, with the same errors and options.
    innovations
        From ``mmda.innovations``. Only those of the analysis's times are shown.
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
    >>> ax = xmmda.plots.increments(fc.mmda.assimilate(obs, obs_error=0.5), fc.mmda.combine())
    """
    after, before = (field_of(data, "member", variable) for data in (analysis, forecast))
    try:
        if set(after.dims) != set(before.dims):
            raise ValueError
        with xr.set_options(arithmetic_join="exact"):
            field, note = drawable(after.mean("member") - before.mean("member"))
    except ValueError:
        raise InputError(
            "the forecast is not on the analysis's grid and times; pass the result of combine()"
        ) from None
    label = with_units("analysis − forecast", after.attrs.get("units")) + (
        f"\n{literal(note)}" if note else ""
    )
    ax = new_axes(ax)
    if is_map(field):
        add_colour_bar(ax, draw_map(ax, field, colours(field, signed=True)), label)
        # Observations outside the domain are counted, but do not shrink the map.
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        if field.ndim:
            ax.plot(label_x(ax, field[field.dims[0]]), field.values, color=BLUE)
        else:
            ax.bar(0, field.item(), color=BLUE)
            ax.set(xticks=[], xlim=(-1, 1), xlabel=literal(after.name or "state"))
        ax.axhline(0, **GUIDE)
        ax.set_ylabel(label)
    if innovations is not None:
        _mark(ax, _concerning(innovations, after), field)
    return ax


def _concerning(innovations: xr.Dataset, analysis: xr.DataArray) -> xr.Dataset:
    if not isinstance(innovations, xr.Dataset) or "status" not in innovations:
        raise InputError("these are not innovations; pass the result of innovations()")
    kept = innovations["status"] != "missing"
    if analysis.name in innovations["variable"].values.tolist():
        kept &= innovations["variable"] == analysis.name
    for name in FORECAST_DIMS:
        if name in analysis.coords and name in innovations.coords:
            kept &= innovations[name].isin(analysis[name].values)
    return innovations.isel(observation=kept.values)


def _mark(ax: Axes, innovations: xr.Dataset, field: xr.DataArray) -> None:
    if not innovations.sizes["observation"]:
        return
    x, y = _places(ax, innovations, field)
    used = innovations["used"].values.astype(bool)
    size = {"markersize": np.clip(80 / np.sqrt(len(used)), 1, 7)}
    for name, chosen, style in (("used", used, size | _USED), ("rejected", ~used, _REJECTED)):
        if chosen.any():
            ax.plot(
                x[chosen], y[chosen], linestyle="", label=f"{chosen.sum()} {name}", **style, **in_degrees(ax)
            )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")


def _places(ax: Axes, innovations: xr.Dataset, field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    def along(dim: Hashable) -> np.ndarray:
        if dim not in innovations.coords:
            raise InputError(f"the observations have no {str(dim)!r} to be placed by; leave out innovations")
        return positions(innovations[dim])[0]

    departures = innovations["departure"].values
    if not is_map(field):
        return along(field.dims[0]) if field.ndim else np.zeros(len(departures)), departures
    horizontal = latitude_longitude(innovations)
    if horizontal is None or latitude_longitude(field) is None:
        return along(field.dims[-1]), along(field.dims[0])
    centre = 0.0 if is_projected(ax) else float(np.mean(ax.get_xlim()))
    return longitudes_near(horizontal[1].values, centre), horizontal[0].values
