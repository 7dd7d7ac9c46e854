"""The public filter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, Unpack, overload

import xarray as xr
from numpy.typing import ArrayLike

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
    """The multi-model ensemble Kalman filter.

    ``Filter()`` needs no option but ``bounds``. ``Filter.paper()`` is as published.

    Parameters
    ----------
    method
        Whose members carry the result. ``"reference"`` is the paper's Method 1, ``"superensemble"`` its
        Method 2, ``"direct"`` the closed form and ``"pooled"`` the unweighted ensemble. ``"auto"`` is the
        superensemble, or Method 1 for matrix weights across grids.
    reference, order
        The reference model's name, and the order in which models are taken in. By default the order is the
        input's; across grids the reference is the finest of the models that cover the most.
    radius
        The Gaspari-Cohn half-width, in km or the coordinate's units; None for no localisation; ``"auto"``
        to take it from the ensembles' correlations. A mapping gives one for ``"horizontal"``, for a
        dimension or a coordinate of the levels, for a variable, or for a label along a dimension.
    cross_variable
        The factor on covariances between different variables, from 0 to 1.
    taper
        The dense solver's whole localisation matrix, over the flat state, in place of the radius's.
    solver
        ``"dense"`` works in state space, as the paper does. ``"local"`` is linear in the state's size.
    weighting
        ``"shrunk"`` starts from cautious pointwise weights and corrects them as the record warrants.
        ``"matrix"`` is the paper's inverse covariances, and ``"pointwise"`` their diagonals alone.
    correlated_errors
        Whether shrunk weights learn how errors are related between models and between places.
    inflation
        ``"adaptive"``, or a factor on the combined covariance.
    local_inflation
        Whether adaptive inflation varies in space.
    relaxation
        Relax each analysis's spread by this share towards the forecast's. In ``cycle`` it takes the place of
        the default's adaptive inflation.
    bias
        ``"varying"`` depends on place, season and time of day and, with shrunk weights, on recent misses and
        the forecast's own value; ``"constant"`` on place alone; None leaves bias alone.
    model_error
        How Q is learned: ``"compact"`` (variances and a correlation function), ``"full"`` or
        ``"diagonal"``; the local solver always learns it compactly. Or Q itself: a variance, a labelled
        field of them or a matrix, or a mapping of these by model. None for no model error.
    model_error_basis
        Learn Q on a basis: the side of constant blocks, or an array (matrix, state, state).
    initial_model_error
        Where learning Q starts, in any form that ``model_error`` takes Q in.
    centred_noise
        Whether sampled model error is made to leave the mean alone and to add exactly Q's variance.
    bias_rate, model_error_rate, inflation_rate
        The weight of the newest time, or None for a running mean that settles as the record grows.
    obs_error_rate
        The same for the factor that ``cycle`` learns on each set of observations' stated error; 0 takes the
        errors as stated. So do a fixed ``inflation`` and ``Filter.paper()``.
    static_covariance
        Fixed covariances in place of the ensembles' own: the number of forecasts to average them over, or
        the covariances, in any form that ``model_error`` takes Q in. The average includes Q as it is
        then, so pass ``errors`` that have settled.
    members
        The size of the result, redrawn to keep its mean and spread.
    bounds
        ``(low, high)``, either of which may be None, or a mapping of them by variable. The default
        then learns the chance of lying on a bound, and ``errors`` remember the bounds.
    transform
        The scale on which a bounded variable is modelled, as a function of its distance from the bounds:
        ``"none"``, ``"sqrt"``, ``"cbrt"``, ``"fourth_root"`` or ``"log"``, or a mapping of these by
        variable. ``"auto"`` weights none, the square root and the fourth root by their past scores.
    ordered
        Variables of which, in every member, each is at most the next: ``[("tmin", "t2m", "tmax")]``. Units
        may differ. ``"auto"`` orders dew point and temperature, minimum, mean and maximum, and wind and
        gust, except in the paper's filter and the pooled ensemble. None orders nothing.
    obs_error
        The observations' standard deviation: a number, a DataArray, or a mapping by variable.
    obs_covariance
        The observations' full error covariance, over their points in C order.
    obs_operator
        H, as a function from a labelled ensemble to the observed values of each member.
    maps
        G for some models, as functions from the reference model's labelled ensemble to theirs.
    window
        Reports at most this long before or after a forecast's time belong to it, such as ``"30min"``.
        Each goes to the nearest time, and is compared with the members interpolated to its own.
    superob
        Average each set's reports in boxes of this size, in the units of ``radius``, level by level.
    gross_error
        The standard deviations beyond which an observation is suspect. None turns this check off, and
        the one for absurd values in the models.
    seed
        The same seed gives the same numbers, whatever the chunks and the scheduler.
    """

    @classmethod
    def paper(cls, **options: Unpack[Keywords]) -> Self:
        """The filter of Bach and Ghil, with their starting values and rates, and no extension."""
        return cls(**PAPER | options)

    def __repr__(self) -> str:
        values = ((entry, getattr(self, entry.name)) for entry in fields(self))
        return f"Filter({', '.join(f'{e.name}={v!r}' for e, v in values if repr(v) != repr(e.default))})"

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
        """Learn each model's bias and error, the weights and the inflation from past forecasts.

        With ``errors``, learning goes on from them, as if both periods were fitted at once. Forecasts that
        they have already learned from are skipped with a warning, and late ones are learned. Models, stations
        and leads may come and go. Observations with no error are taken as exact.

        ``predictors`` say when the models will be wrong: a Dataset or a DataArray whose times and places meet
        the forecast's, or names of the forecast's own variables, which are then not forecast. Pass them again
        wherever these errors are used. One without time is static, members give their mean and spread, text
        is a category, and what is lacking counts as missing.

        ``progress`` is whether to show a bar of the forecasts learned from. By default there is one in a
        terminal or a notebook, while the call lasts.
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
    def combine(
        self, forecast: Ensembles, *, errors: xr.Dataset | None = None, predictors: Extra = None
    ) -> Labelled:
        """The multi-model forecast: one ensemble, with ``member`` and no ``model``."""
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
    def assimilate(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> Labelled:
        """Combine, inflate, and assimilate the observations of each forecast's valid time.

        ``obs`` may be a list of sets, each with its own error. Observations that are set aside are counted
        in a message to the ``xmmda`` logger, and listed by ``innovations``.
        """
        return assimilate.assimilate(
            Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors, assimilating=True),
            errors,
        )

    def weights(
        self,
        forecast: Ensembles,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        matrix: bool = False,
        by_scale: bool = False,
    ) -> Labelled:
        """How much the forecast follows each model at each point, which sums to 1 over ``model``.

        By default it is how far the mean moves when 1 is added to the model everywhere, plus an equal part
        of what those responses lack of 1. With the paper's matrix weights, it is their diagonal.

        With ``by_scale``, the dimension ``spatial_scale`` has the weights in a change over a wide area,
        ``broad``, and in the grid's ``detail``.
        With ``matrix``, the whole weights (``model``, ``row``, ``column``), which sum to the identity.
        """
        if matrix and by_scale:
            raise OptionError("the whole matrices hold every scale; pass either matrix or by_scale")
        job = Job.of(self, forecast, None, errors, predictors=predictors)
        return weights.matrix_weights(job, errors) if matrix else weights.weights(job, errors, by_scale)

    def innovations(
        self,
        forecast: Ensembles,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        obs_error: ObsError = None,
    ) -> xr.Dataset:
        """A table along ``observation``: each one's ``departure`` from the forecast, and its ``status``.

        The status is ``used``, ``missing``, ``outside``, ``duplicate``, ``masked``, ``gross_error``,
        ``no_forecast``, ``passive``, ``flagged`` or ``superob``. The attributes count each.
        """
        return innovations.innovations(
            Job.of(self._with(obs_error), forecast, obs, errors, predictors=predictors), errors
        )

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

        The start is ``init`` or ``forecast_reference_time``, or ``delay`` before the valid time, whichever
        is earlier. Without any of them it is the time before.

        With ``cross_validate="year"``, each calendar year of valid times is instead forecast from all the
        others, later ones included, less the observations whose period overlaps one of its forecasts. That
        is not causal, and the result's attributes say so.

        ``predictors`` and ``progress`` are as for ``fit``. Lazy forecasts give a lazy result, and no bar:
        the work is done later.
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
            For each name, ``step(state, start, end)`` from a labelled ensemble to a labelled ensemble.
        initial
            The multi-model ensemble at the time of the first analysis.
        obs, errors, obs_error
            As for ``assimilate``.
        times
            The times of the analyses. By default they are the observations'. Without a ``window``, each
            takes the reports since the one before.
        lag
            Also smooth each analysis with the observations of this many later cycles.
        store
            A folder to stream the run to. Called again with it, the run goes on where it stopped;
            ``obs`` need then hold only what is new.
        parallel
            Run the models side by side on Dask's scheduler.
        progress
            Whether to show a bar. By default there is one in a terminal or a notebook.

        Raises
        ------
        CycleError
            If a model fails or the filter diverges. Its ``run`` holds the finished cycles.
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
        errors
            By lead; or those of the first lead, whose Q is multiplied by k² for a lead k times as long.
        """
        forecasts = LeadForecasts(
            self._with(obs_error), models, initial, leads, obs, errors=errors, parallel=parallel
        )
        return forecasts.run(recursive=recursive, progress=progress)

    def _with(self, obs_error: Any) -> Self:
        return self if obs_error is None else replace(self, obs_error=obs_error)
