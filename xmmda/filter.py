"""The public filter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, Unpack, overload

import xarray as xr
from numpy.typing import ArrayLike

from xmmda import docstrings
from xmmda.exceptions import OptionError
from xmmda.execution.job import Job
from xmmda.files import Ensembles
from xmmda.files.output.overlap import refuse_store
from xmmda.grids.axes import Labelled
from xmmda.inputs.observation_record import Obs
from xmmda.inputs.predictor_sources import Extra
from xmmda.operations import assimilate, backtest, combine, cross_validation, fit, innovations, weights
from xmmda.operations.backtest import Delay
from xmmda.operations.live.cycle import Cycle
from xmmda.operations.live.forecast import LeadForecasts
from xmmda.operations.live.models import Model
from xmmda.operations.live.run import Run
from xmmda.operations.step.done import Done, step
from xmmda.options import PAPER, Keywords, ObsError, Options


@dataclass(frozen=True, kw_only=True, repr=False)
class Filter(Options):
    """The multi-model ensemble Kalman filter: a frozen set of options, and the methods that use them.

    ``Filter()`` needs no option but ``bounds``. ``Filter.paper()`` is the filter as published. Use the same
    options to fit and to apply.

    {parameters}

    Notes
    -----
    **The flat state.** Matrices run over the places first (rows, then columns). Within a place they run over
    the variables in alphabetical order, each over its other dimensions.

    **Variables without levels** lie at the surface, for a vertical ``radius``: at the greatest pressure, or
    at the height, depth or sea pressure nearest to zero. Sigma and model levels need a ``positive``
    attribute to say which end that is. Without one, such a variable stands for the mean of the column, as do
    single numbers and lists of points beside a grid.

    **Directions** wrap around in combining, learning, assimilating, ``at``, ``verify``, and the mean, spread
    and quantiles of ``xmmda products``. A variable is a direction if its standard name says so, as
    ``wind_from_direction`` does, or its name, as ``wdir`` and ``10m_wind_direction`` do. ``wd``, ``dd``,
    ``mwd`` and other names with ``dir`` also need units of degrees or radians. Results run from 0 to 360,
    or from −180 with ``bounds=(-180, 180)``; other bounds are ignored. A report beyond two turns, such as
    999, is a gross error. Errors without the attribute ``mmda_circular`` treat a direction as a plain number,
    with a message.

    Examples
    --------
    >>> import xmmda
    >>> xmmda.Filter(bounds=(0, None), members=100)
    Filter(members=100, bounds=(0, None))
    """

    @classmethod
    def paper(cls, **options: Unpack[Keywords]) -> Self:
        """The filter of Bach and Ghil, with their starting values and rates, and no extension.

        The paper gives no rule for the radius, so that stays ``"auto"``.

        Parameters
        ----------
        **options
            Any option of ``Filter``, laid over the paper's. They give its variants, such as
            ``method="reference"``, ``model_error="diagonal"`` or ``static_covariance=100``, or add
            extensions one by one, such as ``bias="constant"``.

        Returns
        -------
        Filter
            With matrix weights, a full Q, no bias and no check for gross errors.

        Examples
        --------
        >>> import xmmda
        >>> xmmda.Filter.paper(method="reference", order=["b", "a"], radius=4).weighting
        'matrix'
        """
        return cls(**PAPER | options)

    def __repr__(self) -> str:
        values = ((entry, getattr(self, entry.name)) for entry in fields(self))
        return f"Filter({', '.join(f'{e.name}={v!r}' for e, v in values if repr(v) != repr(e.default))})"

    @docstrings.shared
    def fit(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Learn each model's bias and error, the weights and the spread from past forecasts.

        This is [`forecast.mmda.fit`][xmmda.accessor.Accessor.fit] with this filter's options.
        """
        job = Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors, keeping=True)
        return fit.fit(job, errors, progress=progress)

    @overload
    def combine(
        self, forecast: xr.DataArray, *, errors: xr.Dataset | None = None, predictors: Extra = None
    ) -> xr.DataArray: ...
    @overload
    def combine(
        self,
        forecast: xr.Dataset | xr.DataTree,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
    ) -> xr.Dataset: ...
    @docstrings.shared
    def combine(
        self, forecast: Ensembles, *, errors: xr.Dataset | None = None, predictors: Extra = None
    ) -> Labelled:
        """Combine the models into one ensemble.

        This is [`forecast.mmda.combine`][xmmda.accessor.Accessor.combine] with this filter's options.
        """
        return combine.combine(Job.of(self, forecast, None, errors, predictors=predictors), errors)

    @overload
    def assimilate(
        self,
        forecast: xr.DataArray,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> xr.DataArray: ...
    @overload
    def assimilate(
        self,
        forecast: xr.Dataset | xr.DataTree,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> xr.Dataset: ...
    @docstrings.shared
    def assimilate(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> Labelled:
        """Combine the models, and correct the result with observations.

        This is [`forecast.mmda.assimilate`][xmmda.accessor.Accessor.assimilate] with this filter's options.
        """
        return assimilate.assimilate(
            Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors, assimilating=True),
            errors,
        )

    @docstrings.shared
    def weights(
        self,
        forecast: Ensembles,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        matrix: bool = False,
        by_scale: bool = False,
    ) -> Labelled:
        """How much the forecast follows each model at each point.

        This is [`forecast.mmda.weights`][xmmda.accessor.Accessor.weights] with this filter's options.
        """
        if matrix and by_scale:
            raise OptionError("the whole matrices hold every scale; pass either matrix or by_scale")
        job = Job.of(self, forecast, None, errors, predictors=predictors)
        return weights.matrix_weights(job, errors) if matrix else weights.weights(job, errors, by_scale)

    @docstrings.shared
    def innovations(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> xr.Dataset:
        """Compare each observation with the combined forecast.

        This is [`forecast.mmda.innovations`][xmmda.accessor.Accessor.innovations] with this filter's options.
        """
        return innovations.innovations(
            Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors), errors
        )

    @docstrings.shared
    def backtest(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        delay: Delay = None,
        cross_validate: Literal["year"] | None = None,
        obs_error: ObsError = None,
        progress: bool | None = None,
    ) -> Labelled:
        """Combine each past forecast with only what was known at its start.

        This is [`forecast.mmda.backtest`][xmmda.accessor.Accessor.backtest] with this filter's options.
        """
        job = Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors)
        if cross_validate is None:
            return backtest.backtest(job, errors, delay, progress)
        return cross_validation.cross_validate(job, obs, errors, delay, cross_validate, progress)

    def cycle(
        self,
        models: Mapping[str, Model],
        initial: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        obs_error: ObsError = None,
        times: ArrayLike | None = None,
        lag: int = 0,
        store: str | PathLike[str] | None = None,
        parallel: bool = False,
        progress: bool | None = None,
    ) -> Run:
        """Run the models from one analysis time to the next, assimilating and learning as they go.

        Parameters
        ----------
        models
            For each name, a function ``step(state, start, end)`` from a labelled ensemble to a labelled
            ensemble. It gets its own members on its own grid, with its coordinates along ``member``. A
            model that was given as a DataArray is handed one; if its first call fails on that, it is tried
            with a Dataset.
        initial
            The multi-model ensemble at the time of the first analysis.
        obs, errors, obs_error
            As for ``assimilate``. From the errors of stored forecasts, a cycle takes the bias, the model
            error and the radius, and learns the rest anew.
        times
            The times of the analyses. By default there is one at every time that has a report.
        lag
            Also smooth each analysis with the observations of this many later cycles.
        store
            A folder to stream the run to. Called again with it, the run goes on where it stopped.
        parallel
            Run the models side by side on Dask's scheduler.
        progress
            Whether to show a bar. By default there is one in a terminal or a notebook.

        Returns
        -------
        Run
            The forecasts, the analyses, every observation, and what was learned.

        Raises
        ------
        CycleError
            If a model raises or returns NaN or values above 10³⁰, or if the filter stops being finite. It
            names the model and the cycle, and its ``run`` holds the finished cycles. It blames the filter's
            spread instead if three things hold: some value's spread exceeds that of its whole initial
            field, the filter widened it more than the models did, and the models do run over the failed
            interval from the initial members. That trial is the only extra call of a model.

        Notes
        -----
        **Which analysis a report goes to.** With ``times``, it is the first at or after the report. A report
        beyond either end goes to that end if it is within half the first interval. With a ``window`` too, it
        is the nearest analysis within the window. With a ``window`` alone, there is an analysis at the first
        report, and then at each first report beyond the last window. Reports that go nowhere get the status
        ``no_forecast``, and are counted in a warning to the ``xmmda`` logger.

        Members are interpolated linearly to each report's time: between the last analysis and the forecast,
        or between the forecast and its continuation to the next time. That continuation is a second run of
        the models in the cycle. Before the first time and after the last, the forecast stands as it is.

        **The store** is written every 10 seconds or 64 MiB, and results come back from it lazily. It holds
        ``checkpoint.nc``, of format version 3, and ``forecast-N.nc``, ``analysis-N.nc``, ``smoothed-N.nc``,
        ``history-N.nc`` and ``innovations-N.nc``, where N is the file's first cycle.

        To go on, ``obs`` may hold the whole record, its later part, or only what is new. A store of format 1
        or 2 takes all of its observations again or none, and of format 1 only the first and the last are
        compared. A last cycle that has a ``window``, or takes later reports, is provisional, and has
        ``checkpoint-provisional.nc``. It is computed again when the run goes on, unless all the reports
        given are later than its own.

        A store is refused if it was made with other options, models, stations or times; functions and
        arrays among the options are not compared. It is also refused if an observation that is given again
        has changed, if the observations start after the next cycle of a run that stopped early, if another
        run is using it, or if lazy inputs are read from it.

        Examples
        --------
        >>> import xmmda
        >>> from xmmda.models import Lorenz96, twin_experiment
        >>> model = Lorenz96()
        >>> twin = twin_experiment(model, {"a": 10}, cycles=5, interval=0.1, obs_error=1)
        >>> run = xmmda.Filter().cycle({"a": model}, twin.initial, twin.obs)
        >>> dict(run.analysis.sizes)
        {'time': 5, 'member': 10, 'site': 40}
        """
        if store is not None:
            refuse_store(Path(store), [initial, obs, errors])
        cycle = Cycle(
            self._with(obs_error),
            models,
            initial,
            obs,
            errors=errors,
            times=times,
            lag=lag,
            store=store,
            parallel=parallel,
        )
        return cycle.run(progress=progress)

    def step(
        self,
        forecast: Ensembles,
        obs: Obs | None,
        *,
        state: xr.Dataset | None = None,
        obs_error: ObsError = None,
    ) -> Done:
        """One cycle, for models that run elsewhere. In a loop it gives the numbers of ``cycle``.

        Parameters
        ----------
        forecast
            The multi-model ensemble at one time. If it has several, the last is analysed, and the others
            serve the reports that were made earlier. Integers and flags are not analysed. A member with no
            values is named in a warning, and replaced from the others.
        obs
            As for ``assimilate``, or None. Without a ``window``, the reports since the last step are taken.
        state
            That of the last step, or ``errors`` to start from.
        obs_error
            As for ``assimilate``.

        Returns
        -------
        Done
            With the ``restarts`` for the models, and the ``state`` for the next step.

        Notes
        -----
        A forecast of more than eight million values is analysed in tiles, and then agrees with ``cycle`` to
        the local solver's tolerance.

        A report between two steps is compared with the members interpolated from the last analysis to the
        forecast, so the state keeps that analysis; in tiles, it does so only while such reports come. If the
        forecast holds earlier times too, those are used instead, also for means over a period. A report
        after the step's time is compared with the forecast as it stands. Only ``cycle`` has ``lag``, and a
        ``window`` that runs the models on.

        Examples
        --------
        >>> import xmmda
        >>> from xmmda.models import Lorenz96, twin_experiment
        >>> model = Lorenz96()
        >>> twin = twin_experiment(model, {"a": 10}, cycles=5, interval=0.1, obs_error=1)
        >>> done = xmmda.Filter().step(twin.initial.assign_coords(time=0.0), twin.obs)
        >>> later = model(done.restarts, 0.0, 0.1).assign_coords(time=0.1)
        >>> xmmda.Filter().step(later, twin.obs, state=done.state).innovations.used.sum().item()
        40
        """
        return step(self._with(obs_error), forecast, obs, state)

    def forecast(
        self,
        models: Mapping[str, Model],
        initial: Ensembles,
        leads: ArrayLike,
        obs: Obs | None = None,
        *,
        recursive: bool = False,
        errors: xr.Dataset | None = None,
        obs_error: ObsError = None,
        parallel: bool = False,
        progress: bool | None = None,
    ) -> Run:
        """Multi-model forecasts over ``init`` and ``lead``, with errors for each lead.

        Parameters
        ----------
        models, obs_error, parallel, progress
            As for ``cycle``.
        initial
            The multi-model ensemble at one start, or at several along ``init`` or ``time``.
        leads
            Increasing lead times.
        obs
            Observations to learn from. Each forecast uses only those up to its start.
        recursive
            Restart the models from the combination at every lead, instead of letting each run on alone.
            With the default weights a model takes the combined mean and keeps its own anomalies, so the
            calibrated spread is never fed back. On a state of a few values, long leads can be worse this way
            for hundreds of starts; ``bias=None`` avoids that.
        errors
            By lead; or those of the first lead, whose Q is multiplied by k² for a lead k times as long.

        Returns
        -------
        Run
            With the ``forecast``, and the ``errors`` of each lead.

        Examples
        --------
        >>> import xmmda
        >>> from xmmda.models import Lorenz96, twin_experiment
        >>> model = Lorenz96()
        >>> twin = twin_experiment(model, {"a": 10}, cycles=5, interval=0.1, obs_error=1)
        >>> xmmda.Filter().forecast({"a": model}, twin.initial, [0.1, 0.2]).forecast.dims
        ('init', 'lead', 'member', 'site')
        """
        forecasts = LeadForecasts(
            self._with(obs_error), models, initial, leads, obs, errors=errors, parallel=parallel
        )
        return forecasts.run(recursive=recursive, progress=progress)

    def _with(self, obs_error: Any) -> Self:
        return self if obs_error is None else replace(self, obs_error=obs_error)


Filter.__doc__ = docstrings.with_options(Filter)
