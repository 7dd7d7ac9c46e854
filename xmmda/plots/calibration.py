"""Whether an ensemble's spread and its probabilities can be believed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xmmda import docstrings
from xmmda.exceptions import InputError, OptionError
from xmmda.files import Ensembles
from xmmda.inputs.observation_record import Obs
from xmmda.plots.fields import choose
from xmmda.plots.style import GUIDE, add_legend, amount, line_styles, literal, new_axes, with_units
from xmmda.verification.assessment import Assessment
from xmmda.verification.calibration import BINS, Calibration
from xmmda.verification.scores import begin, warn_of_seasons


@docstrings.with_sample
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
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.rank_histogram(fc, obs)
    """
    return draw_ranks(_assessed(forecasts, obs), variable, ax)


@docstrings.with_sample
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
        The axes that were drawn on.

    Examples
    --------
    >>> ax = xmmda.plots.spread_error(fc, obs)
    """
    return draw_spread(_assessed(forecasts, obs), variable, ax)


@docstrings.with_sample
def reliability(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    *,
    threshold: float | None = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often an event happened against the chance that it was given: on the diagonal if reliable.

    Chances are grouped in tenths, and the area of a mark shows the share of the cases in its group.
    Forecasts with one member are left out, and all cases weigh the same.

    Parameters
    ----------
    forecasts, obs
        As for ``xmmda.verify``.
    threshold
        The event is a value above this. By default, it is one in the upper tercile of the climatology.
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
    >>> ax = xmmda.plots.reliability(fc, obs, threshold=0.5)
    """
    if threshold is not None and np.size(threshold) != 1:
        raise OptionError("a reliability diagram is of one event; give one number as threshold=")
    return draw_reliability(_assessed(forecasts, obs, threshold, with_events=True), variable, ax)


def draw_ranks(assessment: Assessment, variable: str | None, ax: Axes | None) -> Axes:
    ensembles, ax = list(_ensembles(assessment, variable)), new_axes(ax)
    for own, style in ensembles:
        edges = np.linspace(0, 1, BINS + 1)
        ax.stairs(100 * own.ranks / own.ranks.sum(), edges, baseline=None, linewidth=1.5, **style)
    ax.axhline(100 / BINS, **GUIDE)
    ax.set(xlabel="share of members below the observation", ylabel="cases [%]", xlim=(0, 1), ylim=(0, None))
    add_legend(ax)
    return ax


def draw_spread(assessment: Assessment, variable: str | None, ax: Axes | None) -> Axes:
    ensembles, ax = list(_ensembles(assessment, variable)), new_axes(ax)
    for own, style in ensembles:
        ax.plot(*own.spread_and_error(), marker="o", markersize=3, **style)
    top, units = max(ax.get_xlim()[1], ax.get_ylim()[1]), assessment.units(_chosen(assessment, variable))
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel=with_units("spread", units), ylabel=with_units("RMSE", units), xlim=(0, top), ylim=(0, top))
    add_legend(ax)
    return ax


def draw_reliability(assessment: Assessment, variable: str | None, ax: Axes | None, event: int = 0) -> Axes:
    ensembles, variable = list(_ensembles(assessment, variable)), _chosen(assessment, variable)
    total, _, happened = ensembles[0][0].reliability[event].sum(axis=0)
    if not total:
        raise InputError("there are too few observations for terciles; give a longer record, or threshold=")
    ax = new_axes(ax)
    for own, style in ensembles:
        cases, *sums = own.reliability[event][own.reliability[event, :, 0] > 0].T
        chance, frequency = 100 * np.array(sums) / cases
        ax.plot(chance, frequency, **style)
        ax.scatter(
            chance,
            frequency,
            4 + 300 * cases / total,
            color=style["color"],
            linewidths=0,
            clip_on=False,
            zorder=3,
        )
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.axhline(100 * happened / total, linestyle=":", label="all cases", **GUIDE)
    what = "in the upper tercile"
    if assessment.request.thresholds:
        what = f"above {amount(assessment.request.thresholds[event], assessment.units(variable))}"
    xlabel = literal(f"forecast chance of {variable} {what} [%]")
    ax.set(xlabel=xlabel, ylabel="observed frequency [%]", xlim=(0, 100), ylim=(0, 100))
    add_legend(ax)
    return ax


def _assessed(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    threshold: float | None = None,
    with_events: bool = False,
) -> Assessment:
    assessment = begin(forecasts, obs, thresholds=threshold)
    assessment.calibration(with_events=with_events)
    assessment.run()
    warn_of_seasons(assessment)
    return assessment


def _chosen(assessment: Assessment, variable: str | None) -> str:
    return str(choose(list(assessment.calibrations), variable))


def _ensembles(assessment: Assessment, variable: str | None) -> Iterator[tuple[Calibration, dict[str, Any]]]:
    """Each forecast that has a spread, in the look that it has in the other plots."""
    calibrations = assessment.calibrations[_chosen(assessment, variable)]
    if not any(own.has_spread for own in calibrations.values()):
        raise InputError("no forecast has a spread; pass ensembles of more than one member")
    for own, style in zip(calibrations.values(), line_styles(calibrations), strict=True):
        if own.has_spread:
            yield own, style
