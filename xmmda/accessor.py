"""The ``mmda`` accessor. It imports the filter on first use, which keeps ``import xmmda`` quick."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, Unpack, cast

import xarray as xr

from xmmda import docstrings
from xmmda.exceptions import OptionError

if TYPE_CHECKING:
    from collections.abc import Mapping
    from os import PathLike

    import pandas as pd
    from numpy.typing import ArrayLike

    from xmmda.files import Ensembles
    from xmmda.files.places.station_lists import Places
    from xmmda.filter import Filter
    from xmmda.inputs.observation_record import Obs
    from xmmda.inputs.predictor_sources import Extra
    from xmmda.operations.backtest import Delay
    from xmmda.options import Keywords, Operator

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


def _filter(base: Filter | None, options: Keywords) -> Filter:
    from xmmda.filter import Filter

    if base is not None and not isinstance(base, Filter):
        raise OptionError(f"filter cannot be {base!r}; give a Filter, such as xmmda.Filter.paper()")
    return replace(base or Filter(), **options)


@xr.register_dataarray_accessor("mmda")
@xr.register_dataset_accessor("mmda")
@xr.register_datatree_accessor("mmda")
class Accessor(Generic[Result]):
    """``data.mmda``, on a DataArray, a Dataset or a DataTree.

    A DataArray gives a DataArray, and the others give a Dataset. Inputs are never modified. The methods
    that filter take the options of ``xmmda.Filter`` as keywords: ``fc.mmda.combine(radius=300)`` is
    ``Filter(radius=300).combine(fc)``.

    Notes
    -----
    **What a result keeps.** It has the input's coordinates, order of dimensions and float type. It has the
    reference model's attributes of each variable, and the global attributes on which all models agree. The
    coordinate ``source_model`` says which model each member came from, or ``"redrawn"`` after ``members=``.
    The attributes ``mmda_method``, ``mmda_solver``, ``mmda_weighting``, ``mmda_reference``, ``mmda_seed``
    and, where one was needed, ``mmda_radius`` record what was chosen. ``mmda_set_aside`` names the models'
    values that were judged impossible; a lazy result lacks it, and warns as it is computed.

    **Sources.** A result is a new data set, so it takes none of its inputs' identity. Its attribute
    ``source`` has a line for each model and each set of predictors or observations, including those that
    its ``errors`` were learned from. That line cites the input's ``title``, ``source``, ``institution``,
    ``references``, identifiers, licence and the like. Attributes such as ``creator_email``,
    ``date_created``, ``geospatial_*`` and ``parent_*`` are dropped. Give a result its own title and licence
    with ``assign_attrs``; the inputs' licences may still bind it.

    A model in several files is cited by the first, and daily files of observations by the latest. ``at``
    and ``split`` return the models themselves, with their attributes. Where models share one Dataset, what
    is cited of each is in the attribute ``model_identities`` of the coordinate ``model``.

    **Dask.** Lazy input gives a lazy result, except from ``fit`` and ``innovations``. A little is read
    beforehand. The first chunk shows which members are padding, and if some are empty there, the rest of
    those are read; the coordinate ``has_member`` from ``xmmda.ensembles`` spares that. Without ``errors``,
    ``radius="auto"`` samples the first forecast, and ``assimilate`` of single runs computes the first time
    to fit their error.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> fc = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"model": ["a", "b"]}, ("model", "member"))
    >>> fc.mmda.combine(method="pooled").values
    array([1., 2., 3., 4.])
    """

    def __init__(self, data: Ensembles) -> None:
        self._data = data

    @docstrings.shared
    def fit(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        progress: bool | None = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Learn each model's bias and error, the weights and the spread from past forecasts."""
        return _filter(filter, options).fit(
            self._data, obs, errors=errors, predictors=predictors, progress=progress
        )

    @docstrings.shared
    def combine(
        self,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """Combine the models into one ensemble."""
        return cast(
            Result, _filter(filter, options).combine(self._data, errors=errors, predictors=predictors)
        )

    @docstrings.shared
    def assimilate(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """Combine the models, and correct the result with observations."""
        return cast(
            Result, _filter(filter, options).assimilate(self._data, obs, errors=errors, predictors=predictors)
        )

    @docstrings.shared
    def backtest(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        delay: Delay = None,
        cross_validate: Literal["year"] | None = None,
        progress: bool | None = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """Combine each past forecast with only what was known at its start."""
        chosen = _filter(filter, options)
        result = chosen.backtest(
            self._data,
            obs,
            errors=errors,
            predictors=predictors,
            delay=delay,
            cross_validate=cross_validate,
            progress=progress,
        )
        return cast(Result, result)

    @docstrings.shared
    def weights(
        self,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        matrix: bool = False,
        by_scale: bool = False,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """How much the forecast follows each model at each point."""
        chosen = _filter(filter, options)
        return cast(
            Result,
            chosen.weights(
                self._data, errors=errors, predictors=predictors, matrix=matrix, by_scale=by_scale
            ),
        )

    @docstrings.shared
    def innovations(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Compare each observation with the combined forecast."""
        return _filter(filter, options).innovations(self._data, obs, errors=errors, predictors=predictors)

    @docstrings.with_sample
    def summary(self) -> pd.DataFrame:
        """A table of what these ``errors`` have learned, or of how these innovations fared.

        ``xmmda info`` prints the same table of a file.

        Returns
        -------
        pandas.DataFrame
            Of errors, a row for each variable (if there are several), lead (if there is one) and model.
            Values are means over the places and levels, and favour the later forecasts.

            Of innovations, a row for each set, level and time. It has the number of reports with each
            status, and the ``bias``, ``rmse``, ``spread`` and ``error`` of those that were used. Passive
            reports have rows of their own. More than 20 levels are rounded to standard ones.

        Notes
        -----
        The columns for errors are these:

        - ``weight`` and ``response``: how much the forecast follows the model, as ``weights`` defines them.
          For a cycle, they hold where all models are present. ``detail_weight`` and ``detail_response``
          are the same for the grid's detail.
        - ``bias``: the lasting bias, forecast minus truth, in ``units``.
        - ``error``: the standard deviation of the error of the model's mean, once its bias is removed.
        - ``error_beyond_spread``: the part of that which the members' spread does not cover. It is the
          square root of ``model_error``.
        - ``transform`` and ``transform_weight``: the transform with the most weight, and that weight.
        - ``spread_factor``: the calibrated spread over that of the models' members, before recent misses
          narrow it. It is approximate with bounds. For the paper's filter, the pooled method and a cycle,
          it is the square root of ``inflation``.
        - ``cases``: the number of times at which the model was verified.
        - ``earned by NAME``: the share of the error's variance that this predictor removed from cases that
          it was not fitted to.

        What the errors do not hold is NaN. Only the default's ``fit`` records ``error`` and the columns of
        the detail, and only it and the default's cycle record ``weight`` and ``response``. Files of formats
        1 and 2 gain these, and the default's ``spread_factor``, at their next ``fit``.

        Examples
        --------
        >>> fc.mmda.fit(obs).mmda.summary()["cases"].tolist()
        [30, 30]
        """
        from xmmda.operations.summary import summary

        return summary(self._data)

    @docstrings.with_sample
    def split(self, forecast: Ensembles, *, maps: Mapping[str, Operator] | None = None) -> Ensembles:
        """Turn this analysis into each model's members, to restart the models from.

        A model gets its own members back where that is possible, and no two models get the same. A finer
        model gets its own detail back. A variable that the reference model lacks is returned unchanged.

        Parameters
        ----------
        forecast
            The ensembles that the analysis was made from.
        maps
            The ``maps`` that it was made with, if any.

        Returns
        -------
        xarray.DataArray, xarray.Dataset or xarray.DataTree
            Laid out like ``forecast``: each model keeps its grid, its variables and its number of members.

        Examples
        --------
        >>> today = fc.isel(time=-1)
        >>> today.mmda.assimilate(obs, obs_error=0.5).mmda.split(today).dims
        ('model', 'member', 'site')
        """
        from xmmda.operations.split import split

        return split(self._data, forecast, maps)

    def at(self, stations: Places) -> Ensembles:
        """Take each model to these stations, or to this grid.

        Parameters
        ----------
        stations
            A DataArray, a Dataset, a DataFrame or a path, with latitudes and longitudes or with a grid.
            The observations themselves will do.

        Returns
        -------
        xarray.DataArray, xarray.Dataset or xarray.DataTree
            The models with the places' dimensions and labels, and with their own times, levels and members.
            A table's rows become ``station``, labelled by its column ``station`` or ``name``; a name that
            appears at a second place becomes ``NAME (2)``.

        Notes
        -----
        **Stations** are interpolated linearly from the surrounding points that have values, and directions
        as unit vectors. A station outside the grid gets NaN, with a warning. There are two corrections.

        1. If the model has a land-sea mask, only points of the station's own surface count, provided that
           one surrounds it. The mask is ``lsm``, ``land``, ``landmask``, ``sftlf`` or ``fr_land``, or has
           the standard name ``land_binary_mask`` or ``land_area_fraction``; land is 0.5 or more. Stations
           may state ``land`` (0 or 1) or ``surface`` (``land``, ``sea`` or ``lake``). Otherwise a station
           is on land if it is above sea level or mostly surrounded by land.
        2. If both heights are known, temperature near the ground falls by 6.5 K a kilometre from the
           model's height to the station's. Inversions are left to the learned bias. The model's height is
           ``orog``, ``HGT``, ``HSURF``, ``elevation`` or the like, has the standard name
           ``surface_altitude``, or is a surface geopotential. The station's is ``elevation``,
           ``altitude``, ``station_height`` or the like, in metres unless its units or its name say
           otherwise, as ``elev_ft`` does. A temperature is known by its units or its name.

        The mask and the height may be variables or coordinates, and must not change in time. Add them from
        another file with ``assign_coords``. Where models on one grid differ in them, ``ensembles`` keeps
        each model's as ``orography_by_model`` and ``land_fraction_by_model``.

        **A grid** gives only its horizontal coordinates, their bounds and its ``grid_mapping``. The models
        are regridded as by ``xmmda.regridder`` with ``method="auto"``, and an unstructured grid without
        corners counts as stations. If the grid has a mask or heights, under the model's names above, the
        two corrections apply. Points beyond a model are NaN, with no warning, but a grid that overlaps no
        model is refused.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xmmda
        >>> grid = {"member": [0], "lat": [48.0, 50.0], "lon": [2.0, 4.0]}
        >>> fc = xr.DataArray([[[280.0, 282.0], [280.0, 282.0]]], grid)
        >>> fc.mmda.at(pd.DataFrame({"station": ["Meaux"], "lat": [49.0], "lon": [3.0]})).item()
        281.0
        """
        from xmmda.products.sites import at

        return at(self._data, stations)

    def probability(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Result:
        """The share of the members that lie strictly above, or below, each threshold.

        Absent members do not count. Several models are pooled, so ``combine`` them first for calibrated
        chances.

        Parameters
        ----------
        above, below
            One threshold or several, in the ensemble's units. ``above=0`` is the chance of any rain.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Chances from 0 to 1 along ``threshold``, and NaN where every member is absent.

        Notes
        -----
        A value is on a threshold if it differs from it by no more than float32's rounding. That is
        2.4 × 10⁻⁷ of the threshold, counted from absolute zero for a temperature. So 0.3 mm that was packed
        or converted is not above 0.3 mm, nor 32 °F above 0 °C. The same holds in ``categories`` and
        ``xmmda.verify``.

        Examples
        --------
        >>> import xarray as xr, xmmda
        >>> rain = xr.DataArray([0.0, 0.0, 0.4, 3.0], dims="member")
        >>> rain.mmda.probability(above=[0, 1]).values
        array([0.5 , 0.25])
        """
        from xmmda.products.members import like, members_of
        from xmmda.products.probabilities import probability

        return cast(Result, like(probability(members_of(self._data), above, below), self._data))

    @docstrings.with_sample
    def categories(self, obs: Obs, edges: ArrayLike = (1 / 3, 2 / 3)) -> Result:
        """The share of the members in each category of the observed climatology.

        Parameters
        ----------
        obs
            The record of observations. To fix a base period, select it. They are converted to the
            forecast's units, and may have another calendar. A grid is regridded to the forecast's places.
            Stations count only where they are, so take a gridded forecast there with ``at``.
        edges
            The quantiles that part the categories. By default they are the terciles.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Chances along ``category``: ``below``, ``normal`` and ``above``, or labels such as ``0-20%``.
            Variables that are not observed are left out. The result is NaN where the rarest category would
            expect less than one observation.

        Notes
        -----
        The quantiles are taken at each forecast's place, and in the season of its valid time in every year.
        That is the same month in a monthly record, and the days within 15 of the same date in a daily one.
        With several observations a day, only those within 30 minutes of the same time of day count. Where
        times are plain numbers, all count. For a cross-validated hindcast, each forecast's own year and
        season are left out, with whatever overlaps it.

        A member that equals an edge is shared between the categories as the observations on that edge are.
        Where half of all days are dry, a dry member counts two thirds as ``below`` and one third as
        ``normal``. So climatology keeps equal chances, even in a desert.

        Examples
        --------
        >>> fc.mmda.categories(obs).category.values.tolist()
        ['below', 'normal', 'above']
        """
        from xmmda.products.members import like, members_of
        from xmmda.products.probabilities import categories

        return cast(Result, like(categories(members_of(self._data), obs, edges), self._data))

    @docstrings.with_sample
    def to_netcdf(self, path: str | PathLike[str], *, per_member: bool = False) -> None:
        """Write CF NetCDF, Zarr or a table. If the write fails, a file that was there stays whole.

        Parameters
        ----------
        path
            The file. It is NetCDF-4, or Zarr if the name ends in ``.zarr``, or a table of stations if it
            ends in ``.csv``. A DataTree gives ``out_NAME.nc`` for each model.
        per_member
            Write ``out_000.nc``, ``out_001.nc`` and so on, in place of ``out.nc``.

        Notes
        -----
        The file is written beside its target under a hidden name, and then renamed. Only a killed process
        leaves that ``.NAME.*.partial.nc`` behind, and it can be deleted. No lock is taken. A path is
        refused if it is, holds or lies inside a file or Zarr group that lazy data are still read from. Lazy
        results are computed on the active Dask scheduler, and only the calling process writes, so workers
        need no access to the folder.

        **Tables** are UTF-8, with a row for each station and time. Each member, quantile, threshold or
        category has a column, such as ``t2m_quantile_0.9 (K)``, and what is absent is empty. Text that
        starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front, so that a spreadsheet does not
        take it for a formula. Grids and ``errors`` are refused.

        **NetCDF and Zarr** follow CF-1.11 and CF-1.12, and have the attribute ``xmmda_format_version``. To
        meet CF and suit CDO, a file differs from the object in memory. xmmda's readers undo all of this:

        - A text index such as ``model`` becomes character labels, ``model_name``.
        - Dimensions are ordered as time, member, level, and then the horizontal ones.
        - If ``init`` or ``lead`` has size one, the values lie along ``time``, the valid time.
        - A numeric ``time`` gets nominal units, which xarray does not decode.
        - Bounds that do not enclose their points are unlinked, as ``original_bounds``.
        - Units that UDUNITS rejects become ``original_units``. A standard name that is at odds with the
          units, or is not among about a hundred common ones, becomes ``original_standard_name``.
          ``cell_methods`` with qualifiers become ``original_cell_methods``.

        CDO reads at most one dimension beside time and the horizontal two. For it, write results with
        several levels as one file a member, and select one lead or one start of a hindcast.

        Examples
        --------
        >>> fc.mmda.combine().mmda.to_netcdf("forecast.nc")
        >>> xr.load_dataset("forecast.nc", decode_times=False).sizes["member"]
        20
        """
        from xmmda.files import write

        write(self._data, path, per_member=per_member)
