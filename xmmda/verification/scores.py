"""Scores of ensembles against observations, all on the same cases."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from xmmda import docstrings
from xmmda.exceptions import XmmdaWarning, listed
from xmmda.files import Ensembles
from xmmda.inputs.observation_record import Obs
from xmmda.options import Duration, Options
from xmmda.verification.assessment import Assessment, Table
from xmmda.verification.contenders import Contenders
from xmmda.verification.request import Request, as_names


@docstrings.with_sample
def verify(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    *,
    by: str | Sequence[str] = (),
    scores: str | Sequence[str] | None = None,
    thresholds: float | Sequence[float] | None = None,
    against: str | None = None,
    weights: Literal["area"] | None = None,
    window: Duration | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score ensembles against observations.

    Each forecast is interpolated to the observations, or averaged over their cells if they are on a coarser
    latitude-longitude grid. A case counts only if every forecast has it, so a named station that one lacks is
    left out, with a warning. Scores are in the units of the first forecast.

    Parameters
    ----------
    forecasts
        Ensembles by name, or one. A multi-model ensemble appears as each of its models and as ``pooled``.
    obs
        Observations, as for ``assimilate``. They are taken as the truth.
    by
        What to keep instead of averaging over: ``"time"``, ``"init"``, ``"lead"``, ``"season"``, a part of a
        date such as ``"time.month"``, or any dimension or coordinate of the observations or the first
        forecast, such as ``"level"``. ``"place"`` gives a map for a grid, and a list for stations.
    scores
        Any of ``crps``, ``crps_fair``, ``rmse``, ``bias``, ``spread``, ``brier``, ``rps``, ``coverage``,
        ``energy`` and ``variogram``. By default the first five, and ``brier`` if there are thresholds.
    thresholds
        ``brier`` is of exceeding each. They also part the categories of ``rps``, which without them are
        the terciles of the climatology.
    against
        The name of a forecast, or ``"climatology"``: what was observed at the same place and season in
        other years. Adds the skill, 1 − score / that one's score, as ``crps_skill`` and so on, with a 95 %
        block-bootstrap interval from ``crps_skill_low`` to ``crps_skill_high``.
    weights
        ``"area"`` weighs the cells of a latitude-longitude grid by area. Else all cases weigh the same.
    window
        Reports this near a forecast's time belong to it, as for ``Filter``.
    seed
        The same seed gives the same intervals.

    Returns
    -------
    xarray.Dataset
        The scores over ``forecast``, and over ``variable`` if there are several. The coordinate ``cases``
        counts what they are means of.

    Notes
    -----
    **Scores.** X and X′ are members, and y is the observation. A case's ensemble is the members that are
    present. Each score is the mean over cases of:

    - ``crps``: E|X − y| − ½ E|X − X′|. ``crps_fair`` takes distinct members only, so that small ensembles are
      not punished.
    - ``rmse``: (EX − y)², under a root. ``bias``: EX − y. ``spread``: the ensemble's variance, under a root.
    - ``brier``: (P(X > t) − [y > t])² for each threshold t, along ``threshold``.
    - ``rps``: Σ (P(X < e) − [y < e])² over the edges e. A value on a tercile is shared between the
      categories, as in ``mmda.categories``.
    - ``coverage``: whether y lies between the members' 5 % and 95 % quantiles. For a calibrated ensemble of M
      members it is about 0.9 (M − 1) / (M + 1).
    - ``energy``: E‖X − y‖ − ½ E‖X − X′‖. ``variogram``: Σᵢⱼ (|yᵢ − yⱼ|^½ − E|Xᵢ − Xⱼ|^½)². These two take all
      observations of one variable and forecast as a vector, and count only members that have all of it.
      Area weights are scaled to a mean of 1.

    For a direction, every distance is the short way round, and the circle is cut opposite the members'
    circular mean. Thresholds and terciles compare plain numbers. Totals over other periods than the
    forecast's are refused, and model levels are placed as in the first forecast.

    **Groups.** Labels are sorted, and a variable that lacks the coordinate is under NaN or empty text.
    Seasons are DJF, MAM, JJA and SON of the valid time. By place, a table becomes a list along ``station``,
    or along ``place`` if names are missing or repeat; so do sets on different grids.

    **In a window**, each report is a case, and members are interpolated in time to it. They are not if a
    later forecast might have seen the report, as in a series of different starts, or a result of xmmda that
    states no start. All forecasts are then taken at their own times.

    **Climatology** is one more forecast. Its members are the observations of the same place in other years:
    the same month in a monthly record, and else 15 days on either side, at the same time of day. It never
    holds the observation that verifies it, nor one whose period overlaps the forecast. Cases with no
    climatology are left out for all forecasts. If the typical sample has fewer than three times, it is the
    rest of the record whatever the season, with a warning. The terciles of ``rps`` come from the same sample.

    **Intervals** are given for every score but ``bias``, ``spread`` and ``coverage``, which have no skill.
    They come from 1,000 resamples of blocks of times. All places of a time stay together, as do all leads of
    a start. Each group and place has its own block length, which the manual's page on the method derives.
    With fewer than six times there is no interval.

    **Large input** in Dask chunks is read a tile and a few times at once, and only sums are kept. A
    climatology, and intervals by place, keep each tile's values for all times. A chunk that spans several
    tiles is read for each, so chunk along the rows of the grid, as ``open_ensembles`` does. ``variogram``
    costs the square of the number of places, and is refused above 20,000 observations at one time.

    Examples
    --------
    >>> scores = xmmda.verify(fc, obs, scores=["crps", "bias"], against="pooled")
    >>> scores.bias.round().to_series().to_dict()
    {'a': 1.0, 'b': 1.0, 'pooled': 1.0}
    """
    assessment = begin(
        forecasts, obs, scores=scores, thresholds=thresholds, weights=weights, window=window, seed=seed
    )
    table = assessment.table(as_names(by), against)
    assessment.run()
    return results(assessment, table).assign_attrs(source=assessment.contenders.source)


def begin(
    forecasts: Ensembles | Mapping[str, Ensembles],
    obs: Obs,
    *,
    scores: str | Sequence[str] | None = None,
    thresholds: float | Sequence[float] | None = None,
    weights: str | None = None,
    window: Duration | None = None,
    seed: int = 0,
) -> Assessment:
    options, request = Options(window=window, seed=seed), Request.checked(scores, thresholds, weights, seed)
    return Assessment(Contenders(forecasts, obs, options), request)


def results(assessment: Assessment, table: Table) -> xr.Dataset:
    """A table's scores, with warnings of what makes them less than they seem."""
    scores = assessment.dataset(table)
    if table.request.needs_terciles or assessment.has_climatology(table):
        warn_of_seasons(assessment)
    if lacking := [name for name in table.request.scores if scores[name].isnull().all()]:
        message = (
            f"{listed(lacking)} is NaN: it needs members that have every place, and some forecast has none"
        )
        warnings.warn(message, XmmdaWarning, stacklevel=3)
    return scores


def warn_of_seasons(assessment: Assessment) -> None:
    if assessment.without_seasons:
        message = (
            f"the observations of {listed(assessment.without_seasons)} have too few other years, so their "
            "climatology is the rest of the record, whatever the season; a longer record gives a sterner one"
        )
        warnings.warn(message, XmmdaWarning, stacklevel=4)
