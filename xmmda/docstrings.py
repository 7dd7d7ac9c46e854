"""The documentation that ``Filter`` and the accessor share, and the data of the examples.

It has a module of its own because the accessor does not import the filter until it is used.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields
from textwrap import indent
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_SAMPLE = """\
>>> import numpy as np, xarray as xr, xmmda
>>> rng = np.random.default_rng(0)
>>> obs = xr.DataArray(rng.normal(size=(30, 4)), {"time": range(30), "site": range(4)})
>>> members = obs.expand_dims(model=["a", "b"], member=10)
>>> fc = members + rng.normal(1, 1, members.shape)  # two models, both too high by 1
"""

_ARGUMENTS = {
    "forecast": """The models' ensembles, as from ``xmmda.ensembles`` or ``xmmda.open_ensembles``.""",
    "obs": """The observations: a DataArray or a Dataset, or a list or a mapping of them for several
        sets. They may lie on the forecast's points, on another grid, or at points with coordinates.
        ``assimilate`` says how they are compared with the forecast.""",
    "errors": """What ``fit`` or a cycle has learned so far, with the same options. Without it, nothing
        is known of the models but their members.""",
    "predictors": """Whatever else may tell when the models will be wrong: a Dataset or a DataArray, names of
        the forecast's own variables or coordinates, which are then not forecast, or a list of these. Give
        the same ones wherever the errors are used. The notes of ``fit`` have the details.""",
    "obs_error": """The standard deviation of the observations' error, in place of the filter's.""",
    "progress": """Whether to show a bar of the forecasts learned from, on standard error. By default there is
        one in a terminal or a notebook, which is erased at the end; True leaves it in place. It follows work
        on Dask's threads or cluster too.""",
    "delay": """How long before its valid time a forecast starts, such as ``"48h"``. Use it where the
        forecasts state no start, or where observations arrive late.""",
    "cross_validate": """With ``"year"``, each calendar year of valid times is forecast from all the other
        years, later ones included.""",
    "matrix": """Give the whole weight matrices (``model``, ``row``, ``column``), which sum to the identity.
        Every row and column is labelled.""",
    "by_scale": """Add the dimension ``spatial_scale``. ``broad`` is the weight in a change over a wide area,
        and ``detail`` that in a pattern which averages out within about three cells.""",
    "filter": """A ``Filter`` whose options to start from, such as ``xmmda.Filter.paper()``.""",
    "**options": """Any option of ``xmmda.Filter``, which describes them all. They are laid over
        ``filter``. The usual ones are ``bounds``, ``members``, ``obs_error``, ``window`` and ``radius``.""",
}

_FIT = """Learn each model's bias and error, the weights and the spread from past forecasts.

With ``errors``, learning goes on from them, as if both periods were fitted at once. Observations with no
stated error are taken as exact. The result is computed at once, even from lazy input.

{parameters}

Returns
-------
xarray.Dataset
    The ``errors`` to pass to ``combine`` and the other methods, by ``lead`` where the forecasts have one.
    Write them with ``to_netcdf``, and open them with ``xarray.open_dataset``.

Notes
-----
**Predictors.** Each variable is a predictor, and a DataTree's children are models. A predictor becomes one or
more columns, which the errors list along ``error_column``:

- Numbers or booleans give one column. With ``member``, they give the mean and the spread.
- With ``model``, or with another dimension such as ``level``, there are columns for each label.
- Text, or numbers with ``flag_values`` and ``flag_meanings``, give a column of 0 and 1 for each category. On
  another grid, or over members, it holds the category's share.
- A direction gives its sine and cosine. That is an angle with ``direction``, ``azimuth`` or ``aspect`` in its
  name, or a name such as ``wdir``.

A predictor is matched to the forecast by ``time``, by ``init`` and ``lead``, or by whichever of these it has.
One with no dimension of time is static, unless it and all beside it are stamped with the one forecast's time
or start. One whose start is later than the forecast's draws a warning, since it was not known then.

A grid is regridded to the reference model's grid or stations. Stations are matched by name, or else by site,
and are not interpolated. A predictor with no place holds everywhere. For a forecast at one place with no name
or position, each station of a predictor is a column.

Times and places that a predictor lacks count as missing, never as zero; having none in common is an error. A
predictor that the errors know and the call lacks is missing too, with a warning, and one in other units is
converted. Dask predictors are read band by band, except for text. ``Filter.paper()``, ``method="pooled"``,
the other weightings and the paper's forms of ``model_error`` refuse predictors. Predictors are used from the
tenth time on. A warning names one that leaves under 1 % of the squared error, since it must have seen the
observation.

**Models, stations and leads may come and go.** Errors are matched to a forecast by name, in any order, and a
line to the ``xmmda`` logger says what differs. ``fit`` keeps what is absent, and goes on from it when it
returns. The result stays on the errors' grid.

- A new model is left out of the mean, where others are known, until it has been verified twice. Its error
  starts at the others' mean.
- A new station starts from the eight nearest, weighted by nearness, or from all if there are no positions. A
  station is known by its name, unless it has moved more than 10 km. A new name within 10 m of an absent
  station is taken for a renaming.
- A new lead starts from the nearest lead, which counts as much as four times would. Errors by lead also serve
  a run along ``time``, if it states its start.

Errors of a newer format, another grid, other variables, levels or units, or stations with none in common are
refused. Units may be spelled in any way, as ``m/s`` or ``m s-1``.

**Nothing is learned twice.** A forecast is learned once, from the models and observations that were there,
and is skipped with a warning if it comes again. A late one is learned, but does not count among the recent
misses. Errors of format 1 kept no list, so all times up to their ``last_time`` count as learned.
Errors of formats 1 and 2 have no record to screen values against until they have learned three more times.

**What the errors hold.** ``errors.mmda.summary()`` is the short view. With several variables, each name below
ends in ``_VARIABLE``, and on a transformed scale in ``_as_sqrt`` and the like.

- ``bias``, ``seasonal_bias`` and ``daily_bias`` are forecast minus truth: the lasting part, and its cycles.
  ``climate``, ``seasonal_climate`` and ``daily_climate`` are the same parts of each model's own mean.
- ``model_error`` is the variance of each model's error beyond its own spread. ``model_error_covariance`` and
  ``static_covariance`` are whole matrices, where the options ask for them.
- ``mean_coefficients`` and ``variance_coefficients`` are those of the regressions, by predictor.
- ``inflation`` is the factor on the combined covariance, and ``radius`` the automatic radius.
- ``count``, ``model_count``, ``first_time`` and ``last_time`` say how much was learned from. ``learned_from``
  lists the valid time and the start of each forecast, in seconds.
- ``set_aside`` counts each model's values that were judged impossible. ``unit_factor`` is there only if a
  model seemed to be in other units.
- The others are further terms of the method, and the running sums that learning goes on from. Each has a
  ``long_name``.

Errors carry ``xmmda_format_version = 3``. Above 1,000 values in the state, their files are compressed and
their fields are float32, unless the values are beyond 10²⁵ or below 10⁻²⁵. Above 20,000 they are float32 in
memory too, except in ``cycle``. On a Dask cluster, open them with ``chunks={}``, so that each worker reads
its own tiles. Errors in memory are sent to the workers at the call, so create the client first, and call
again if a worker dies.

Examples
--------
>>> errors = fc.mmda.fit(obs)
>>> errors.bias.mean("site").round().values
array([1., 1.])
"""

_COMBINE = """Combine the models into one ensemble, which ``errors`` calibrate.

{parameters}

Returns
-------
xarray.DataArray or xarray.Dataset
    One ensemble on the reference model's grid, with ``member`` and no ``model``.

Notes
-----
**Across grids**, a finer model is averaged onto the reference grid. A coarser one is compared with the
reference averaged onto its own grid, and only that difference is interpolated back, so the reference's detail
survives. Where the reference covers none of its cells, the coarser model is interpolated.

With the default weights, a regional model's correction fades out over five cells beyond its edge. Pooled
members, and the default's without ``errors``, stay within the range of the values that they are mapped from.
A variable that the reference lacks is left out, with a warning. Models for different lists of stations are
interpolated to the reference's list.

Examples
--------
>>> errors = fc.isel(time=slice(25)).mmda.fit(obs)
>>> forecast = fc.isel(time=-1).mmda.combine(errors=errors, members=50)
>>> dict(forecast.sizes)
{'member': 50, 'site': 4}
"""

_ASSIMILATE = """Combine the models, and correct the result with the observations of each valid time.

The observations must have an error. Those that are set aside are counted in a message to the ``xmmda``
logger, and listed by ``innovations``. If none is usable at some time, the analysis is the forecast, with a
warning.

{parameters}

Returns
-------
xarray.DataArray or xarray.Dataset
    The analysis ensemble, laid out as by ``combine``. ``split`` turns it into each model's members.

Notes
-----
These rules hold for every method that takes observations.

**Places.** The forecast is interpolated linearly to the observations, or averaged over the cells of a coarser
latitude-longitude grid. A forecast for named stations is not interpolated to a report that names its station.
That report is compared with the station within 10 m of it, or else with the one of its name within 10 km, and
is otherwise ``outside``; use ``at`` to interpolate all the same. Names are text, or whole numbers other than
0, 1, 2, ..., in a coordinate such as ``station``, ``station_id``, ``location`` or ``feature_id``.

**Means and totals.** A report over a period, by its ``cell_methods`` and time bounds, is compared with the
same mean or total of a forecast that has finer times. Instants are averaged by the trapezoidal rule, and
means and totals by their overlap with the period. The report belongs to the forecast nearest to its stamp,
and has the status ``no_forecast`` if the run does not cover its period. In ``cycle`` a model has one instant,
so such a report draws a warning unless the model's variable is such a mean itself.

**Model levels** are placed by CF's ``formula_terms``, from the members' mean at each time: sigma, hybrid
pressure, hybrid height, SLEVE, and the ocean's sigma and s-coordinates. WRF's are placed by ``P``, ``PB``,
``PH`` and ``PHB``. The Dataset or the files must hold these terms, which ``variable=`` keeps. Models on
different levels are mapped by their true positions too. Each column is interpolated to the report's vertical
coordinate, and then the columns to its place. A report above or below the levels is ``outside``.

- A pressure is interpolated in its logarithm. In the sea it becomes a depth, after Saunders (1981).
- ``altitude``, or a height, is above the sea; with the standard name ``height``, it is above the ground.
- ``depth`` is below the sea's surface. A report above the top level, or with no depth, takes that level.
- ``model_level`` is that level, counted from 1.

Eastward and northward winds and currents are turned to the axes of a model's grid, if both are observed and
have standard names. An ``air_temperature`` at a pressure is converted to WRF's perturbation potential
temperature. ``innovations`` are then in those terms.

**Sets.** A set is one observed variable of one item of ``obs``, or one value of a table's column ``set``.
Reports whose boolean coordinate or column ``passive`` is true are compared with the forecast, but are never
assimilated or learned from.

**A model's own equivalents** of the observations are a variable of its members with the observations' name,
and take their positions from the observations. They may have further dimensions, such as ``channel``. To
localise them in the vertical, give the observations the coordinate that ``radius`` names, along ``channel``;
without it, each stands for the whole column. A dimension of places with text labels must be ``station``.

Examples
--------
>>> analysis = fc.isel(time=-1).mmda.assimilate(obs, obs_error=0.1)
>>> bool(abs(analysis.mean("member") - obs[-1]).max() < 0.1)
True
"""

_BACKTEST = """Combine each past forecast with only what was known at its start.

The start is ``init`` or ``forecast_reference_time``, or ``delay`` before the valid time, whichever is
earlier. Without any of them it is the time before. Lazy forecasts give a lazy result and no progress bar.

{parameters}

Returns
-------
xarray.DataArray or xarray.Dataset
    The forecasts that ``combine`` would have given at each start.

Notes
-----
**Cross-validation** withholds from each year the observations stamped in it, and any time whose ``window``
reaches into it. It also withholds those whose period overlaps one of the year's forecasts, counted from its
start to the end of the period that it is for. Periods come from time bounds. Times that are plain numbers
count as years. Any ``errors`` must not have learned from what is withheld. The result is not causal, and says
so in the attributes ``mmda_cross_validate`` and ``mmda_causal``.

Each of n years is then learned from about log₂ n times, all of which the progress bar counts.

Examples
--------
>>> hindcast = fc.mmda.backtest(obs)
>>> xmmda.verify({"combined": hindcast, "raw": fc}, obs).crps.idxmin().item()
'combined'
"""

_WEIGHTS = """How much the forecast follows each model at each point.

{parameters}

Returns
-------
xarray.DataArray or xarray.Dataset
    The weights, which sum to 1 over ``model``. One can be below 0 or above 1. They leave out what
    ``predictors`` add, and across grids those of the detail are approximate.

Notes
-----
A model's response r is how far the forecast's mean moves when 1 is added to that model everywhere.
Calibration pulls a forecast towards climatology, so the responses of M models seldom sum to 1. The weights
share the remainder equally, which keeps the models' order and the gaps between them:

    w = r + (1 − Σ r) / M

So a model that the forecast ignores has a ``response`` of 0 in ``summary``, and may have a weight above 0. A
regional model's part of the remainder fades out beyond its edge. A bounded variable's response is the mean
over its transforms, each on its own scale.

Without ``by_scale``, the default filter gives the ``broad`` weights. Detail that a coarser model's grid
cannot hold counts for the reference model, which supplies it. With the paper's matrix weights the result is
their diagonal, and ``broad`` is the sum of each row.

Examples
--------
>>> weights = fc.isel(time=-1).mmda.weights(errors=fc.mmda.fit(obs))
>>> weights.sum("model").round(6).values
array([1., 1., 1., 1.])
"""

_INNOVATIONS = """Compare each observation with the combined forecast, and say whether it would be used.

{parameters}

Returns
-------
xarray.Dataset
    A table along ``observation``, with each one's ``observed`` value and ``error``, the ``forecast`` of it,
    that forecast's ``spread``, the ``departure`` from it, a ``status``, and whether it is ``used``. The
    attributes count each status. ``time`` is the report's. With a ``window``, ``forecast_time`` is that of
    the forecast that it belongs to; if there is none, it is missing, or with cftime dates the report's own.

Notes
-----
The status is one of these:

- ``used``.
- ``missing``: NaN, a fill value, or without an error where others have one.
- ``outside``: beyond the grid, or from a named station that the forecast lacks.
- ``masked``: less than half of its interpolation weight is on points that have a forecast.
- ``duplicate``: a second report by the same station, or of the same value, at one place and time.
- ``gross_error``: more than ``gross_error`` standard deviations from the forecast, and also contradicted by
  its neighbours or by the record of past observations.
- ``flagged``: rejected by its own quality flag.
- ``passive``: only compared.
- ``superob``: part of a mean that another report carries.
- ``no_forecast``: a row of a table, or any report in ``cycle``, at a time that belongs to no forecast.

Examples
--------
>>> table = fc.isel(time=-1).mmda.innovations(obs[-1].where(obs.site > 0), obs_error=0.5)
>>> table.status.values.tolist()
['missing', 'used', 'used', 'used']
"""

_OPERATIONS = {
    "fit": _FIT,
    "combine": _COMBINE,
    "assimilate": _ASSIMILATE,
    "backtest": _BACKTEST,
    "weights": _WEIGHTS,
    "innovations": _INNOVATIONS,
}


def shared(method: Function) -> Function:
    """Give a method the text of the operation of its name, with the arguments that its signature has."""
    arguments = list(inspect.signature(method).parameters.values())[1:]
    names = ["**" * (each.kind is each.VAR_KEYWORD) + each.name for each in arguments]
    parameters = _parameters({name: _ARGUMENTS[name] for name in names})
    method.__doc__ = _OPERATIONS[method.__name__].replace("{parameters}", parameters)
    return with_sample(method)


def with_sample(function: Function) -> Function:
    """Start a function's example by making the forecasts ``fc`` and the observations ``obs``."""
    heading = "Examples\n--------\n"
    function.__doc__ = (inspect.getdoc(function) or "").replace(heading, heading + _SAMPLE)
    return function


def with_options(options: type[Any]) -> str:
    """The docstring of a dataclass of options, with its fields in place of ``{parameters}``."""
    entries = {f"{f.name} : {f.type}, default {f.default!r}": f.metadata["about"] for f in fields(options)}
    return (inspect.getdoc(options) or "").replace("{parameters}", _parameters(entries))


def _parameters(entries: dict[str, str]) -> str:
    described = (f"{name}\n{indent(inspect.cleandoc(text), '    ')}" for name, text in entries.items())
    return "\n".join(["Parameters", "----------", *described])
