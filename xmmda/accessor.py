"""The ``mmda`` accessor. It imports the filter on first use, which keeps ``import xmmda`` quick."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, Unpack, cast

import xarray as xr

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

    The keyword ``options`` are those of ``xmmda.Filter``, laid over ``filter`` if one is given:
    ``fc.mmda.combine(radius=300)`` is ``Filter(radius=300).combine(fc)``.
    """

    def __init__(self, data: Ensembles) -> None:
        self._data = data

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
        """Learn each model's bias and error, and the inflation. See ``Filter.fit``."""
        return _filter(filter, options).fit(
            self._data, obs, errors=errors, predictors=predictors, progress=progress
        )

    def combine(
        self,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """The multi-model forecast. See ``Filter.combine``."""
        return cast(
            Result, _filter(filter, options).combine(self._data, errors=errors, predictors=predictors)
        )

    def assimilate(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> Result:
        """Combine, inflate and assimilate. See ``Filter.assimilate``."""
        return cast(
            Result, _filter(filter, options).assimilate(self._data, obs, errors=errors, predictors=predictors)
        )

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
        """Combine each time with only what was known at its start, or cross-validate by year.

        See ``Filter.backtest``.
        """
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
        """How much the forecast follows each model at each point. See ``Filter.weights``."""
        chosen = _filter(filter, options)
        return cast(
            Result,
            chosen.weights(
                self._data, errors=errors, predictors=predictors, matrix=matrix, by_scale=by_scale
            ),
        )

    def innovations(
        self,
        obs: Obs,
        *,
        errors: xr.Dataset | None = None,
        predictors: Extra = None,
        filter: Filter | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Each observation's departure, and whether it is used or why not. See ``Filter.innovations``."""
        return _filter(filter, options).innovations(self._data, obs, errors=errors, predictors=predictors)

    def summary(self) -> pd.DataFrame:
        """What these ``errors`` have learned: a row for each variable (if several), lead (if any) and model.

        Values are means over the places and levels, and NaN where the errors do not hold them.

        Of a table of innovations, it has a row for each set, level and time: the number of reports with each
        status, and the ``bias``, ``rmse``, ``spread`` and ``error`` of those that were used or are passive.
        """
        from xmmda.operations.summary import summary

        return summary(self._data)

    def split(self, forecast: Ensembles, *, maps: Mapping[str, Operator] | None = None) -> Ensembles:
        """This analysis as each model's members, laid out like ``forecast``, to restart the models from.

        Each model keeps its grid, its variables and its number of members. Pass the ``maps`` that the
        analysis was made with, if any.
        """
        from xmmda.operations.split import split

        return split(self._data, forecast, maps)

    def at(self, stations: Places) -> Ensembles:
        """Each model at these stations, or on this grid: any xarray object, DataFrame or file with places.

        The result is of the same kind, with the places' dimensions and labels; a table's become
        ``station``. Cells coarser than the model's get its average over them.

        Other values are interpolated linearly, from points of the place's own surface if the model has a
        land-sea mask. Temperature near the ground is corrected by 6.5 K a kilometre where the heights of
        both the model and the place are known.
        """
        from xmmda.products.sites import at

        return at(self._data, stations)

    def probability(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Result:
        """The share of the members strictly ``above``, or ``below``, each value, along ``threshold``.

        Thresholds are in the ensemble's units. Absent members do not count, and several models are pooled.
        """
        from xmmda.products.members import like, members_of
        from xmmda.products.probabilities import probability

        return cast(Result, like(probability(members_of(self._data), above, below), self._data))

    def categories(self, obs: Obs, edges: ArrayLike = (1 / 3, 2 / 3)) -> Result:
        """The share of the members in each category of the observed climatology, along ``category``.

        ``edges`` are quantiles of ``obs`` at each forecast's place and season; by default, terciles. For a
        cross-validated hindcast they leave out the year that is forecast. A member that lies on an edge, as
        a dry one may, is shared between the categories as the observations on that edge are.
        """
        from xmmda.products.members import like, members_of
        from xmmda.products.probabilities import categories

        return cast(Result, like(categories(members_of(self._data), obs, edges), self._data))

    def to_netcdf(self, path: str | PathLike[str], *, per_member: bool = False) -> None:
        """Write CF-1.11 NetCDF, or Zarr if ``path`` ends in ``.zarr``; with ``per_member``, a file a member.

        Results at stations become a table if ``path`` ends in ``.csv``.
        The write is atomic: if it fails, a file that was there stays whole.
        """
        from xmmda.files import write

        write(self._data, path, per_member=per_member)
