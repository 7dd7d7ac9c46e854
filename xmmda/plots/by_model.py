"""What is known of each model: its weight, its bias and its error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from xmmda.exceptions import InputError, OptionError
from xmmda.files import restore_labels
from xmmda.grids.axes import Labelled
from xmmda.plots.fields import choose, drawable, field_of, is_map
from xmmda.plots.maps import colours, draw_map
from xmmda.plots.style import draw_each, literal, new_axes, with_units

Panels = Axes | Sequence[Axes] | NDArray[Any] | None

_PANELS_IN_A_ROW = 4


def weights(weights: Labelled, *, variable: str | None = None, ax: Panels = None) -> Axes | NDArray[Any]:
    """Where each model is trusted.

    A state on a grid or at stations gives a map for each model, on one scale. A state along one dimension,
    such as ``site``, gives a line for each model. A state with no dimensions gives lines by lead or time,
    or else bars. Other dimensions are averaged, and the label says so: select first to see one time, level
    or model.

    Parameters
    ----------
    weights
        From ``mmda.weights``.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on: for maps, one for each model.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, in an array if there are several.
    """
    field = field_of(_with_models(weights), "model", variable)
    return _draw(field, "weight", ax, signed=False)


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
    """
    return _draw(_learned(errors, "bias", variable), "bias", ax, signed=True)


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
    field, note = drawable(field)
    label = with_units(quantity, field.attrs.get("units")) + (f"\n{literal(note)}" if note else "")
    names = field["model"].values
    if is_map(field):
        axes, scale = _panels(ax, len(names)), colours(field, signed=signed)
        for own, name, values in zip(axes, names, field.transpose("model", ...), strict=True):
            drawn = draw_map(own, values, scale)
            own.set_title(literal(name))
        axes[0].figure.colorbar(drawn, ax=axes, label=label, shrink=0.85)
        return axes[0] if len(axes) == 1 else np.array(axes)
    return draw_each(_panels(ax, 1)[0], field.transpose("model", ...), label)


def _panels(ax: Panels, count: int) -> list[Axes]:
    if ax is not None:
        axes: list[Axes] = list(np.ravel(np.array(ax, object)))
        if len(axes) != count:
            raise OptionError(f"ax has {len(axes)} axes and the plot needs {count}; give as many, or select")
        return axes
    if count == 1:
        return [new_axes(None)]
    import matplotlib.pyplot as plt

    rows = -(-count // _PANELS_IN_A_ROW)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(3.4 * columns + 1, 3.2 * rows), layout="compressed")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
