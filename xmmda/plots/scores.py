"""How good forecasts are, and whether their spread can be believed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files import Ensembles
from xmmda.grids.axes import FORECAST_DIMS
from xmmda.inputs.observation_record import Obs
from xmmda.plots.fields import choose
from xmmda.plots.style import GUIDE, add_legend, draw_each, line_styles, literal, new_axes, with_units
from xmmda.verification.scores import cases

_SCORES = {"crps": "CRPS", "crps_fair": "fair CRPS", "rmse": "RMSE"}
_BINS = 10
_LEAST_CASES_A_BIN = 20
# One time's scores are too noisy to divide, so a running mean takes in this many cases if it can.
_CASES_A_WINDOW = 1000


def skill(
    scores: xr.Dataset,
    *,
    score: str = "crps",
    against: str | None = "pooled",
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each forecast's skill, 1 − score / score of a yardstick: positive where it is the better.

    Parameters
    ----------
    scores
        From ``xmmda.verify``. Scores by lead or by time give lines, and others bars. Times with few
        cases are smoothed by a running mean, which the label states.
    score
        ``"crps"``, ``"crps_fair"`` or ``"rmse"``.
    against
        The forecast to compare with, or None to show the score itself.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if score not in _SCORES:
        raise OptionError(f"score cannot be {score!r}; give one of {listed(_SCORES)}")
    if not isinstance(scores, xr.Dataset) or score not in scores or "forecast" not in scores.dims:
        raise InputError("these are not scores over 'forecast'; pass the result of xmmda.verify")
    if "variable" in scores.dims:
        scores = scores.sel(variable=choose(scores["variable"].values.tolist(), variable))
    names = scores["forecast"].values.tolist()
    if against is not None and against not in names:
        raise OptionError(f"against cannot be {against!r}; give one of {listed(names)}, or None")
    values, note = _series(scores[score], power=2 if score == "rmse" else 1)
    label = with_units(_SCORES[score], scores[score].attrs.get("units"))
    if against is not None:
        yardstick = values.sel(forecast=against)
        values = 100 * (1 - values / yardstick.where(yardstick > 0))
        label = f"{_SCORES[score]} skill against {literal(against)} [%]"
    return draw_each(new_axes(ax), values, label + note)


def _series(score: xr.DataArray, power: int) -> tuple[xr.DataArray, str]:
    """Means over cases, along the lead if there is one, else along time."""
    dims = [dim for dim in reversed(FORECAST_DIMS) if dim in score.dims]
    along = [dim for dim in dims if score.sizes[dim] > 1][:1]
    counts = score["cases"].reset_coords(drop=True)
    others = [dim for dim in dims if dim not in along]
    total, counts = ((score**power * counts).sum(others), counts.sum(others))
    note = ""
    if along and along != ["lead"]:
        window = int(min(_CASES_A_WINDOW / counts.mean().item(), counts.size / 10))
        if window > 1:
            total, counts = (
                each.rolling({along[0]: window}, min_periods=1, center=True).sum() for each in (total, counts)
            )
            note = f"\nrunning mean of {window} times"
    return ((total / counts.where(counts > 0)) ** (1 / power)).transpose("forecast", ...), note


def rank_histogram(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where the observations fall among the members: flat if calibrated, a U if the spread is too small.

    Ranks are scaled to the range 0 to 1, so that ensembles of different sizes can be compared. Forecasts
    with no spread are left out.

    Parameters
    ----------
    forecasts, obs
        As for ``xmmda.verify``.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return draw_ranks(cases(forecasts, obs), variable, ax)


def spread_error(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The error against the spread, in groups of cases of like spread: on the diagonal if calibrated.

    The error includes that of the observations. Forecasts with no spread are left out.

    Parameters
    ----------
    forecasts, obs
        As for ``xmmda.verify``.
    variable
        The variable to show, if there are several.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return draw_spread(cases(forecasts, obs), variable, ax)


def draw_ranks(table: pd.DataFrame, variable: str | None, ax: Axes | None) -> Axes:
    ensembles, ax = list(_ensembles(_of_variable(table, variable))), new_axes(ax)
    for rows, style in ensembles:
        counts, edges = np.histogram(rows["rank"], _BINS, (0, 1))
        ax.stairs(100 * counts / len(rows), edges, baseline=None, linewidth=1.5, **style)
    ax.axhline(100 / _BINS, **GUIDE)
    ax.set(xlabel="share of members below the observation", ylabel="cases [%]", xlim=(0, 1), ylim=(0, None))
    add_legend(ax)
    return ax


def draw_spread(table: pd.DataFrame, variable: str | None, ax: Axes | None) -> Axes:
    own = _of_variable(table, variable)
    ensembles, ax = list(_ensembles(own)), new_axes(ax)
    for rows, style in ensembles:
        squares = np.column_stack([rows["variance"], rows["error"] ** 2])[np.argsort(rows["variance"].values)]
        groups = np.array_split(squares, np.clip(len(rows) // _LEAST_CASES_A_BIN, 1, _BINS))
        ax.plot(*np.sqrt([group.mean(axis=0) for group in groups]).T, marker="o", markersize=3, **style)
    top, units = max(ax.get_xlim()[1], ax.get_ylim()[1]), table.attrs["units"].get(own["variable"].iloc[0])
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel=with_units("spread", units), ylabel=with_units("RMSE", units), xlim=(0, top), ylim=(0, top))
    add_legend(ax)
    return ax


def _of_variable(table: pd.DataFrame, variable: str | None) -> pd.DataFrame:
    return table[table["variable"] == choose(list(table["variable"].unique()), variable)]


def _ensembles(table: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """The cases of each forecast that has a spread, in the look that it has in the other plots."""
    if not (table["variance"] > 0).any():
        raise InputError("no forecast has a spread; pass ensembles of more than one member")
    names = table["forecast"].cat.categories
    for name, style in zip(names, line_styles(names), strict=True):
        rows = table[table["forecast"] == name]
        if (rows["variance"] > 0).any():
            yield rows, style
