"""The chance of an event, and the most likely tercile."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap

from xmmda import docstrings
from xmmda.exceptions import InputError
from xmmda.files.output.layout import PRODUCT_ATTRIBUTE
from xmmda.grids.axes import Labelled
from xmmda.plots.fields import at_threshold, drawable, is_map, product_of
from xmmda.plots.maps import add_colour_bar, draw_map
from xmmda.plots.style import BLUE, add_legend, amount, label_x, literal, new_axes

# As in seasonal outlooks, a tercile is coloured from 40 %, in steps of 10.
_STEPS = (40, 50, 60, 70, 100)
_TERCILE_COLOURS = {"below": "Oranges", "normal": "Greys", "above": "Blues"}


@docstrings.with_sample
def probability(
    chances: Labelled, *, threshold: float | None = None, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """The chance of an event: a map, or at one place a line. Dimensions that do not fit are averaged.

    Parameters
    ----------
    chances
        From ``mmda.probability``.
    threshold
        The threshold to show, if there are several.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on, which may be Cartopy's.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.probability(fc.mmda.probability(above=1))
    """
    field = at_threshold(product_of(chances, "threshold", variable), threshold)
    level = amount(field["threshold"].item(), field["threshold"].attrs.get("units"))
    event = f"{field.attrs.get(PRODUCT_ATTRIBUTE, 'beyond')} {level}"
    percent, note = drawable(100 * field)
    label, ax = literal(f"chance of {field.name or 'a value'} {event} [%]\n{note}".strip()), new_axes(ax)
    if is_map(percent):
        scale = {"cmap": ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.7, 10))), "vmin": 0, "vmax": 100}
        add_colour_bar(ax, draw_map(ax, percent, scale), label)
        return ax
    if percent.ndim:
        ax.plot(label_x(ax, percent[percent.dims[0]]), percent.values, color=BLUE, marker=".")
    else:
        ax.bar(0, percent.item(), color=BLUE)
        ax.set(xticks=[], xlim=(-1, 1))
    ax.set(ylabel=label, ylim=(-2, 102))
    return ax


@docstrings.with_sample
def terciles(categories: Labelled, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of the most likely tercile and its chance; white where none reaches 40 %, or two are as likely.

    Without a map, the three chances are stacked bars. Dimensions that do not fit are averaged.

    Parameters
    ----------
    categories
        From ``mmda.categories``, with three categories.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on, which may be Cartopy's.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.terciles(fc.mmda.categories(obs))
    """
    field = product_of(categories, "category", variable)
    if field.sizes.get("category") != len(_TERCILE_COLOURS):
        raise InputError("there are not three categories; pass all that categories() returns for two edges")
    percent, note = drawable(100 * field.rename(category="model"))
    percent, ax = percent.transpose("model", ...), new_axes(ax)
    label = literal(f"chance of the most likely tercile [%]\n{note}".strip())
    shades = np.array(
        [colormaps[name](np.linspace(0.35, 0.8, len(_STEPS) - 1)) for name in _TERCILE_COLOURS.values()]
    )
    if not is_map(percent[0]):
        return _stacked(ax, percent, shades[:, 1], label.replace("the most likely", "each"))
    colours = ListedColormap(["white", *shades.reshape(-1, 4)])
    scale = {"cmap": colours, "vmin": -0.5, "vmax": colours.N - 0.5}
    draw_map(ax, percent[0].copy(data=_classes(percent.values)), scale)
    # One bar for the three, so that it fits beside any axes.
    bar = add_colour_bar(
        ax,
        ScalarMappable(BoundaryNorm(range(colours.N), colours.N - 1), ListedColormap(shades.reshape(-1, 4))),
        label,
    )
    bar.set_ticks(
        list(range(colours.N - 1)), labels=[str(step) for step in _STEPS[:-1] * len(shades)], fontsize="small"
    )
    bar.minorticks_off()
    for i, words in enumerate(_TERCILE_COLOURS):
        bar.ax.text(
            -0.15,
            (i + 0.5) / len(shades),
            words,
            transform=bar.ax.transAxes,
            rotation=90,
            ha="right",
            va="center",
        )
    return ax


def _classes(percent: np.ndarray) -> np.ndarray:
    """0 where no tercile stands out, and else a number for each tercile and step."""
    percent = percent.round(4)
    second, highest = np.sort(percent, axis=0)[-2:]
    step = np.searchsorted(_STEPS[:-1], highest, side="right")
    classes = (percent.argmax(axis=0) * (len(_STEPS) - 1) + step) * ((step > 0) & (highest > second))
    return np.where(np.isnan(highest), np.nan, classes)


def _stacked(ax: Axes, percent: xr.DataArray, colours: np.ndarray, label: str) -> Axes:
    x = label_x(ax, percent[percent.dims[1]]) if percent.ndim > 1 else np.array([""])
    width = 0.8 if x.dtype.kind in "OUS" else 0.8 * np.diff(np.unique(x)).min()
    bottoms = percent.cumsum("model") - percent
    for words, colour, height, bottom in zip(
        _TERCILE_COLOURS, colours, percent.values, bottoms.values, strict=True
    ):
        ax.bar(x, height, width, bottom, color=colour, label=words)
    ax.set(ylabel=label, ylim=(0, 100))
    add_legend(ax)
    return ax
