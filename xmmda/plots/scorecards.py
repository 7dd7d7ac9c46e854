"""One forecast's skill in a table of colours: a row for each variable and level, a column for each lead."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xmmda import docstrings
from xmmda.exceptions import InputError, OptionError, listed
from xmmda.grids.axes import FORECAST_DIMS
from xmmda.plots.maps import add_colour_bar
from xmmda.plots.style import amount, literal, new_axes, positions, show_dates
from xmmda.verification.request import CLIMATOLOGY, SCORES

# Beyond these, the numbers would run into each other.
_MOST_ROWS = 60
_COLUMNS_WITH_NUMBERS = 12


@docstrings.with_sample
def scorecard(
    scores: xr.Dataset, *, score: str | None = None, forecast: str | None = None, ax: Axes | None = None
) -> Axes:
    """One forecast's skill in per cent, blue where it is the better. Bold numbers' intervals exclude zero.

    Parameters
    ----------
    scores
        From ``xmmda.verify`` with ``against=`` and, say, ``by=["level", "lead"]``. The columns are the
        leads, or else the last dimension, and the rows are all the others.
    score
        The score whose skill is shown; by default, the first that has one.
    forecast
        The forecast to show; by default, the first that is not the yardstick.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.scorecard(xmmda.verify(fc, obs, by="site", against="pooled"))
    """
    skilled = [name for name in SCORES if f"{name}_skill" in getattr(scores, "data_vars", ())]
    if not skilled:
        raise InputError("these scores have no skill; pass the result of xmmda.verify with against=")
    score = score or skilled[0]
    if score not in skilled:
        raise OptionError(f"score cannot be {score!r}; give one of {listed(skilled)}")
    against = scores[f"{score}_skill"].attrs.get("against", CLIMATOLOGY)
    others = [name for name in scores["forecast"].values.tolist() if name != against]
    forecast = next(iter(others), None) if forecast is None else forecast
    if forecast not in others:
        raise OptionError(f"forecast cannot be {forecast!r}; give one of {listed(others)}")
    skill, low, high = (scores[f"{score}_skill{end}"].sel(forecast=forecast) for end in ("", "_low", "_high"))
    if not skill.ndim:
        raise InputError("these scores are by nothing; pass the result of xmmda.verify with by='lead'")
    across = next((dim for dim in reversed(FORECAST_DIMS) if dim in skill.dims), skill.dims[-1])
    down = [dim for dim in skill.dims if dim != across]
    percent, is_clear = (
        each.transpose(*down, across).values.reshape(-1, skill.sizes[across])
        for each in (100 * skill, (low > 0) | (high < 0))
    )
    rows = np.flatnonzero(np.isfinite(percent).any(axis=1))
    if not 0 < len(rows) <= _MOST_ROWS:
        raise InputError(f"a scorecard has 1 to {_MOST_ROWS} rows, and these scores have {len(rows)}; select")
    index = np.unravel_index(rows, [skill.sizes[dim] for dim in down]) if down else ()
    names = [
        [_label(skill[dim][i]) for dim, i in zip(down, row, strict=True)] for row in zip(*index, strict=True)
    ]

    ax = new_axes(ax)
    percent = percent[rows]
    # Skill has no lower bound, and a few hopeless cells must not flatten the rest.
    top = float(np.clip(np.nanmax(np.abs(percent)), 1, 100))
    drawn = ax.imshow(percent, cmap="RdBu", vmin=-top, vmax=top, aspect="auto")
    add_colour_bar(ax, drawn, literal(f"{SCORES[score].title} skill against {against} [%]"))
    ax.set_title(literal(forecast))
    ax.set_yticks(range(len(names)), [literal(" ".join(filter(None, each))) for each in names])
    _label_columns(ax, skill[across])
    if percent.shape[1] <= _COLUMNS_WITH_NUMBERS:
        _write_numbers(ax, percent, is_clear[rows], top)
    else:
        y, x = np.nonzero(is_clear[rows])
        ax.scatter(x, y, s=3, color="black", linewidths=0)
    return ax


def _label(value: xr.DataArray) -> str:
    """Nothing for the level of a variable that has none."""
    if value.isnull():
        return ""
    if value.dtype.kind in "iuf":
        return amount(value.item(), value.attrs.get("units"))
    return show_dates(value.values) if value.dtype.kind in "mM" else str(value.item())


def _label_columns(ax: Axes, coordinate: xr.DataArray) -> None:
    values, label = positions(coordinate)
    ticks = range(0, len(values), -(-len(values) // _COLUMNS_WITH_NUMBERS))
    is_text = values.dtype.kind in "OUST"
    ax.set_xticks(ticks, [values[i] if is_text else _label(xr.DataArray(values[i])) for i in ticks])
    ax.tick_params("x", labelrotation=90 * (values.dtype.kind == "M"))
    ax.set_xlabel(label)


def _write_numbers(ax: Axes, percent: np.ndarray, is_clear: np.ndarray, top: float) -> None:
    for row, column in np.argwhere(np.isfinite(percent)):
        value = percent[row, column]
        ax.text(
            column,
            row,
            f"{round(value):d}".replace("-", "−"),
            ha="center",
            va="center",
            color="white" if abs(value) > 0.6 * top else "black",
            fontweight="bold" if is_clear[row, column] else "normal",
        )
