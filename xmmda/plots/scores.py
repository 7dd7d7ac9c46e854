"""How good forecasts are: overall, by lead or time, and by place."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xmmda import docstrings
from xmmda.exceptions import InputError, OptionError, listed
from xmmda.grids.axes import FORECAST_DIMS, state_dims
from xmmda.plots.fields import at_threshold, choose, horizontal_dims, is_map
from xmmda.plots.maps import add_colour_bar, colours, draw_map, mark_places
from xmmda.plots.style import BLUE, GUIDE, amount, draw_each, label_x, literal, new_axes, with_units
from xmmda.verification.request import CLIMATOLOGY, SCORES

_WITH_SKILL = [name for name, score in SCORES.items() if score.has_skill]
# One time's scores are too noisy to divide, so a running mean takes in this many cases if it can.
_CASES_A_WINDOW = 1000


@docstrings.with_sample
def skill(
    scores: xr.Dataset,
    *,
    score: str = "crps",
    against: str | None = "pooled",
    threshold: float | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each forecast's skill, 1 − score / score of a yardstick: positive where it is the better.

    Parameters
    ----------
    scores
        From ``xmmda.verify``. Scores by lead, time or season give lines, and others bars. Times with few
        cases are smoothed by a running mean, which the label states.
    score
        Any that is zero for a perfect forecast, such as ``"crps"``, ``"rmse"`` or ``"rps"``.
    against
        The forecast to compare with, or None to show the score itself.
    threshold
        The threshold of the Brier score, if there are several.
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
    >>> ax = xmmda.plots.skill(xmmda.verify(fc, obs, by="time"))
    """
    values, title = _chosen(scores, score, threshold, variable)
    names = values["forecast"].values.tolist()
    if against is not None and against not in names:
        raise OptionError(f"against cannot be {against!r}; give one of {listed(names)}, or None")
    label = with_units(title, values.attrs.get("units"))
    values, note = _series(values, power=1 / SCORES[score].power)
    if against is not None:
        values, label = _percent_skill(values, against), literal(f"{title} skill against {against} [%]")
    return draw_each(new_axes(ax), values, label + note)


@docstrings.with_sample
def skill_map(
    scores: xr.Dataset,
    *,
    score: str | None = None,
    forecast: str | None = None,
    threshold: float | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One forecast's skill at each place, blue where it is the better. Dots mark intervals that exclude zero.

    Other dimensions, such as lead and season, are pooled, and there are then no dots. Places that are not
    on a map are along a line, with their intervals. The intervals do not allow for testing many places.

    Parameters
    ----------
    scores
        From ``xmmda.verify`` with ``by="place"`` and ``against=``.
    score
        The score whose skill is shown; by default, the first that has one.
    forecast
        The forecast to show; by default, the first that is not the yardstick.
    threshold
        The threshold of the Brier score, if there are several.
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
    >>> ax = xmmda.plots.skill_map(xmmda.verify(fc, obs, by="place", against="pooled"))
    """
    skilled = [str(name)[:-6] for name in getattr(scores, "data_vars", ()) if str(name).endswith("_skill")]
    if not skilled:
        raise InputError("these scores have no skill; pass the result of xmmda.verify with against=")
    score = score or skilled[0]
    values, title = _chosen(scores, score, threshold, variable)
    against = scores[f"{score}_skill"].attrs.get("against", CLIMATOLOGY)
    others = [name for name in values["forecast"].values.tolist() if name != against]
    forecast = next(iter(others), None) if forecast is None else forecast
    if forecast not in others:
        raise OptionError(f"forecast cannot be {forecast!r}; give one of {listed(others)}")
    places = (
        horizontal_dims(values)
        or [dim for dim in state_dims(values) if dim not in ("forecast", "season")][-2:]
    )
    if not places:
        raise InputError(
            "these scores are not of several places; pass the result of xmmda.verify with by='place'"
        )
    own = scores.sel(
        {
            name: values[name]
            for name in ("variable", "threshold")
            if name in scores.dims and name in values.coords
        }
    )
    pooled = [dim for dim in values.dims if dim not in (*places, "forecast")]
    percent, low, high = (
        100 * own[f"{score}_skill{end}"].sel(forecast=forecast) for end in ("", "_low", "_high")
    )
    label = f"{title} skill against {against} [%]"
    if several := [str(dim) for dim in pooled if values.sizes[dim] > 1]:
        totals = (values ** (1 / SCORES[score].power) * values["cases"]).sum(pooled, min_count=1)
        percent = _percent_skill(totals ** SCORES[score].power, against).sel(forecast=forecast)
        low = high = np.nan * percent
        label += f"\nover all {', '.join(several)}"
    else:
        percent, low, high = (each.squeeze(pooled) for each in (percent, low, high))
    ax = new_axes(ax)
    ax.set_title(literal(forecast))
    if is_map(percent):
        # Skill has no lower bound, and a few hopeless places must not flatten the rest.
        top = min(colours(percent, signed=True)["vmax"], 100)
        drawn = draw_map(ax, percent, {"cmap": "RdBu", "vmin": -top, "vmax": top})
        add_colour_bar(ax, drawn, literal(label), extend="min" if percent.min() < -top else "neither")
        mark_places(ax, (low > 0) | (high < 0))
    else:
        x = label_x(ax, percent[percent.dims[0]])
        ax.vlines(x, low.values, high.values, color=BLUE, alpha=0.4)
        ax.plot(x, percent.values, "o", color=BLUE, markersize=4)
        ax.axhline(0, **GUIDE)
        ax.set_ylabel(literal(label))
    return ax


def _chosen(
    scores: xr.Dataset, score: str, threshold: float | None, variable: str | None
) -> tuple[xr.DataArray, str]:
    """One score of one variable, and its name."""
    if score not in _WITH_SKILL:
        raise OptionError(f"score cannot be {score!r}; give one of {listed(_WITH_SKILL)}")
    if not isinstance(scores, xr.Dataset) or "forecast" not in scores.dims:
        raise InputError("these are not scores over 'forecast'; pass the result of xmmda.verify")
    if score not in scores:
        raise InputError(f"these scores have no {score!r}; name it in the scores= of xmmda.verify")
    values, title = scores[score], SCORES[score].title
    if "variable" in values.dims:
        values = values.sel(variable=choose(values["variable"].values.tolist(), variable))
    if score == "brier":
        values = at_threshold(values, threshold)
        title += f" (above {amount(values['threshold'].item(), values['threshold'].attrs.get('units'))})"
    return values, title


def _percent_skill(values: xr.DataArray, against: str) -> xr.DataArray:
    yardstick = values.sel(forecast=against, drop=True)
    return 100 * (1 - values / yardstick.where(yardstick > 0))


def _series(score: xr.DataArray, power: float) -> tuple[xr.DataArray, str]:
    """Means over cases, along the lead if there is one, else along time or the seasons."""
    along = [dim for dim in (*reversed(FORECAST_DIMS), "season") if score.sizes.get(dim, 1) > 1][:1]
    counts = score["cases"].reset_coords(drop=True)
    others = [dim for dim in score.dims if dim not in (*along, "forecast")]
    total, counts = ((score**power * counts).sum(others), counts.sum(others))
    note = ""
    if along in (["time"], ["init"]):
        window = int(min(_CASES_A_WINDOW / counts.mean().item(), counts.size / 10))
        if window > 1:
            total, counts = (
                each.rolling({along[0]: window}, min_periods=1, center=True).sum() for each in (total, counts)
            )
            note = f"\nrunning mean of {window} times"
    return ((total / counts.where(counts > 0)) ** (1 / power)).transpose("forecast", ...), note
