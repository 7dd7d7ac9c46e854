"""What is known of each model: its weight, its bias and its error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from xmmda import docstrings
from xmmda.exceptions import InputError, OptionError
from xmmda.files import restore_labels
from xmmda.grids.axes import SPATIAL_SCALE, Labelled
from xmmda.plots.fields import choose, drawable, field_of, is_map
from xmmda.plots.maps import colours, draw_map
from xmmda.plots.style import draw_each, literal, new_axes, with_units

Panels = Axes | Sequence[Axes] | NDArray[Any] | None

_PANELS_IN_A_ROW = 4


@docstrings.with_sample
def weights(weights: Labelled, *, variable: str | None = None, ax: Panels = None) -> Axes | NDArray[Any]:
    """How much the forecast follows each model.

    A state on a grid or at stations gives a map for each model, on one scale. A state along one dimension,
    such as ``site``, gives a line for each model. A state with no dimensions gives lines by lead or time,
    or else bars. Other dimensions are averaged, and the label says so: select first to see one time, level
    or model. Weights ``by_scale`` give a row of maps, or a panel of lines, for each scale. The
    colour scale of the maps leaves out the most extreme 0.5 % of the values at each end.

    Parameters
    ----------
    weights
        From ``mmda.weights``.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on: for maps, one for each model, scale after scale.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, in an array if there are several.

    Examples
    --------
    >>> ax = xmmda.plots.weights(fc.mmda.weights(errors=fc.mmda.fit(obs)))
    """
    field = field_of(_with_models(weights), "model", variable)
    return _draw(field, "weight", ax, signed=False)


@docstrings.with_sample
def bias(errors: xr.Dataset, *, variable: str | None = None, ax: Panels = None) -> Axes | NDArray[Any]:
    """Each model's learned bias, laid out as by `weights`.

    Parameters
    ----------
    errors
        From ``mmda.fit``, or a run's ``errors``.
    variable, ax
        As for `weights`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, in an array if there are several.

    Examples
    --------
    >>> ax = xmmda.plots.bias(fc.mmda.fit(obs))
    """
    return _draw(_learned(errors, "bias", variable), "bias", ax, signed=True)


@docstrings.with_sample
def model_error(errors: xr.Dataset, *, variable: str | None = None, ax: Panels = None) -> Axes | NDArray[Any]:
    """The variance of each model's learned error, laid out as by `weights`.

    Parameters
    ----------
    errors
        From ``mmda.fit``, or a run's ``errors``.
    variable, ax
        As for `weights`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, in an array if there are several.

    Examples
    --------
    >>> ax = xmmda.plots.model_error(fc.mmda.fit(obs))
    """
    return _draw(_learned(errors, "model_error", variable), "model error variance", ax, signed=False)


def _with_models(data: Labelled) -> Labelled:
    """As it was before it went through a file, or before one model was selected."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"cannot plot a {type(data).__name__}; pass the result as xmmda returned it")
    restored = restore_labels(data) if isinstance(data, xr.Dataset) else data
    return restored.expand_dims("model") if "model" in set(restored.coords) - set(restored.dims) else restored


def _learned(errors: xr.Dataset, quantity: str, variable: str | None) -> xr.DataArray:
    data = _with_models(errors)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"the errors are not a Dataset; pass all that fit() returned, not its {quantity!r}")
    if quantity in data:
        return data[quantity]
    # The signature reads "t(lat: 3, lon: 4); u(lat: 3, lon: 4)".
    stated = [part.rpartition("(")[0] for part in str(data.attrs.get("state", "")).split("; ")]
    names = [name for name in stated if f"{quantity}_{name}" in data]
    if not names:
        raise InputError(f"the errors hold no {quantity!r}; fit with options that learn it")
    return data[f"{quantity}_{choose(names, variable)}"]


def _draw(field: xr.DataArray, quantity: str, ax: Panels, *, signed: bool) -> Axes | NDArray[Any]:
    scales = field.transpose(SPATIAL_SCALE, ...) if SPATIAL_SCALE in field.dims else [field]
    fields, notes = zip(*map(drawable, scales), strict=True)
    label = with_units(quantity, field.attrs.get("units")) + (f"\n{literal(notes[0])}" if notes[0] else "")
    if is_map(fields[0]):
        named = (each.assign_coords(model=each["model"]) for each in fields)
        maps = [own for each in named for own in each.transpose("model", ...)]
        axes = _panels(ax, len(maps), len(fields))
        scale = colours(xr.DataArray(np.array(fields)), signed=signed)
        for own, values in zip(axes, maps, strict=True):
            drawn = draw_map(own, values, scale)
            own.set_title(_title(values, "model", SPATIAL_SCALE))
        axes[0].figure.colorbar(drawn, ax=axes, label=label, shrink=0.85)
    else:
        axes = _panels(ax, len(fields))
        for own, values in zip(axes, fields, strict=True):
            draw_each(own, values.transpose("model", ...), label)
            if title := _title(values, SPATIAL_SCALE):
                own.set_title(title)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _title(field: xr.DataArray, *labels: str) -> str:
    return literal(", ".join(str(field[name].values) for name in labels if name in {*field.coords}))


def _panels(ax: Panels, count: int, groups: int = 1) -> list[Axes]:
    """Each of some equal ``groups`` starts a row."""
    if ax is not None:
        axes: list[Axes] = list(np.ravel(np.array(ax, object)))
        if len(axes) != count:
            raise OptionError(f"ax has {len(axes)} axes and the plot needs {count}; give as many, or select")
        return axes
    if count == 1:
        return [new_axes(None)]
    import matplotlib.pyplot as plt

    each = count // groups
    rows = -(-each // _PANELS_IN_A_ROW)
    columns = -(-each // rows)
    figure = plt.figure(figsize=(3.4 * columns + 1, 3.2 * rows * groups), layout="compressed")
    cells = (group * rows * columns + i for group in range(groups) for i in range(each))
    return [figure.add_subplot(rows * groups, columns, cell + 1) for cell in cells]
