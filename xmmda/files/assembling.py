"""Several models' ensembles, in whatever form, as one multi-model ensemble."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, listed
from xmmda.files.dialects import MEMBER_NAMES, as_floats, recognise
from xmmda.files.forms import note_forms
from xmmda.files.labels import as_text
from xmmda.files.places.masks import MASK_NAMES, masked
from xmmda.files.places.same_grid import on_grid_of
from xmmda.files.places.winds import is_along_grid, is_mislabelled, turned_to_east_and_north
from xmmda.files.provenance import identities
from xmmda.files.quantities.levels import require_one_level
from xmmda.files.quantities.offsets import warn_of_offsets
from xmmda.files.quantities.totals import join_periods
from xmmda.files.quantities.variables import (
    VariableChoice,
    choose,
    demote_shared_variables,
    harmonise_names,
    harmonise_units,
)
from xmmda.files.stacking import in_order_of, stack_models
from xmmda.files.time.absent_leads import absent_leads_by_model, with_absent_leads
from xmmda.grids.axes import Labelled, latitude_longitude

Ensembles = xr.DataArray | xr.Dataset | xr.DataTree
Kind = TypeVar("Kind", xr.DataArray, xr.Dataset, xr.DataTree)
UNNAMED = "forecast"
_MODEL_LABELS = ("model", "source_id", "source", "institution_id", "institution", "centre", "center")


def as_dataset(data: Labelled) -> xr.Dataset:
    """A DataArray without a usable name is called ``forecast``."""
    if isinstance(data, xr.Dataset):
        return data
    if not isinstance(data, xr.DataArray):
        raise InputError(
            f"a model's ensemble must be a DataArray or Dataset, not {type(data).__name__}; "
            "label arrays with xarray, and open files with open_ensembles"
        )
    return data.to_dataset(name=UNNAMED if data.name is None or data.name in data.coords else data.name)


def _as_array(data: xr.Dataset, like: list[Any]) -> xr.DataArray:
    (name,) = data.data_vars
    array = data[name]
    if name == UNNAMED:
        array.name = next((given.name for given in like if given.name is not None), None)
    return array


def _model_label(data: xr.Dataset) -> xr.Variable | None:
    """The coordinate that says which model each member belongs to."""
    if "model" in data.dims:
        return None
    labels = [
        as_text(variable)
        for word in _MODEL_LABELS
        for name, variable in data.coords.variables.items()
        if variable.dims == ("member",) and word in (name, variable.attrs.get("standard_name"))
    ]
    # A label that many members have to themselves names runs, not models: a coarser one is better.
    groups = [np.unique(label.values, return_counts=True)[1] for label in labels]
    whole = [label for label, sizes in zip(labels, groups, strict=True) if sizes.size > 1 and sizes.min() > 1]
    return next(iter(whole + labels), None)


def split_models(data: xr.Dataset, name: str | None) -> dict[str, xr.Dataset]:
    """The models in a recognised Dataset, each with ``member``. ``name`` is for one that holds only one."""
    data = demote_shared_variables(as_floats(data))
    require_one_level(data)
    label = _model_label(data)
    if label is not None:
        data = data.drop_vars("model", errors="ignore")
        parts = {str(n): data.isel(member=label.values == n) for n in dict.fromkeys(label.values)}
        parts = {n: p.assign_coords(member=np.arange(p.sizes["member"])) for n, p in parts.items()}
    elif "model" in data.dims:
        parts = {str(n): data.isel(model=i, drop=True) for i, n in enumerate(data["model"].values)}
    else:
        parts = {str(data["model"].values) if "model" in data.coords else "model": data}
    if label is None and "model" in data.coords:
        parts = {n: parts[n].assign_attrs(own) for n, own in identities(data).items()}
        absent = absent_leads_by_model(data)
        parts = {n: with_absent_leads(part, absent.get(n, [])) for n, part in parts.items()}
    if len(parts) == 1 and name is not None:
        parts = {name: next(iter(parts.values()))}
    return {model: _own_members(model, part) for model, part in parts.items()}


def _own_members(model: str, data: xr.Dataset) -> xr.Dataset:
    if "has_member" in data.coords and data["has_member"].dims == ("member",):
        data = data.isel(member=data["has_member"].values.astype(bool))
    data = data.drop_vars(["has_member", "model"], errors="ignore")
    data = data if "member" in data.dims else data.expand_dims("member")
    empty = [dim for dim, size in data.sizes.items() if size == 0]
    if empty:
        raise InputError(f"the model {model!r} is empty along {listed(empty)}; check what was selected")
    return data


def _on_common_terms(models: dict[str, xr.Dataset], from_files: bool) -> dict[str, xr.Dataset]:
    """With NaN in masked cells, and winds to east and north.

    States in memory may be on their way back into a model, and so are left as they are while all are alike.
    """

    def differ(coordinates: Callable[[xr.Dataset], Iterable[xr.DataArray]]) -> bool:
        first, *others = ([c.variable for c in coordinates(data)] for data in models.values())
        return any(len(own) != len(first) or not all(map(xr.Variable.equals, own, first)) for own in others)

    if from_files or differ(lambda data: [data[name] for name in MASK_NAMES if name in data.coords]):
        models = {model: masked(data) for model, data in models.items()}
    along_grid = {any(map(is_along_grid, data.values())) for data in models.values()}
    if (
        from_files
        or len(along_grid) > 1
        or (True in along_grid and differ(lambda d: latitude_longitude(d) or ()))
    ):
        return {model: turned_to_east_and_north(data) for model, data in models.items()}
    return {model: _with_true_winds(data) for model, data in models.items()}


def _with_true_winds(data: xr.Dataset) -> xr.Dataset:
    return turned_to_east_and_north(data) if is_mislabelled(data) else data


def assemble(
    named: list[tuple[str | None, xr.Dataset]],
    variable: VariableChoice,
    *,
    from_files: bool = False,
    further: Sequence[str] = (),
) -> tuple[dict[str, xr.Dataset], bool]:
    """Recognised Datasets as models with common names, units and times, and whether they share a grid."""
    models: dict[str, xr.Dataset] = {}
    for name, data in named:
        for model, part in split_models(data, name).items():
            model = f"{name} {model}" if model in models and name not in (None, model) else model
            if model in models:
                raise InputError(f"two models are called {model!r}; give each its own name")
            models[model] = part
    if not models:
        raise InputError("there are no models; give at least one, as {name: ensemble}")
    models = choose(_on_common_terms(models, from_files), variable, further)
    models = join_periods(harmonise_units(harmonise_names(models)))
    aligned: dict[str, xr.Dataset] = {}
    for model, data in models.items():
        moved: xr.Dataset | None = data
        # Against each earlier model that brought new variables, and with them perhaps new dimensions.
        seen: set[Hashable] = set()
        for earlier in aligned.values():
            if moved is not None and not seen >= set(earlier.data_vars):
                moved = on_grid_of(moved, earlier)
                seen |= set(earlier.data_vars)
        if moved is None:
            return models, False
        aligned[model] = moved
    return aligned, True


def as_tree(models: dict[str, xr.Dataset]) -> xr.DataTree:
    """One child for each model. A slash would nest them, so it becomes a hyphen."""
    return xr.DataTree(children={m.replace("/", "-"): xr.DataTree(data) for m, data in models.items()})


def _children(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    nodes = [node for node in tree.subtree if node.data_vars and (node is not tree or not tree.children)]
    return {
        (
            node.relative_to(tree).replace("/", "-") if node is not tree else tree.name or "model"
        ): node.to_dataset()
        for node in nodes
    }


@overload
def ensembles(models: xr.DataArray, *, variable: VariableChoice = None) -> xr.DataArray: ...
@overload
def ensembles(models: xr.Dataset, *, variable: VariableChoice = None) -> xr.Dataset: ...
@overload
def ensembles(
    models: Mapping[str, Labelled] | xr.DataTree, *, variable: VariableChoice = None
) -> Ensembles: ...
def ensembles(models: Mapping[str, Labelled] | Ensembles, *, variable: VariableChoice = None) -> Ensembles:
    """Gather several models' ensembles into one multi-model ensemble.

    Members, times and variables are recognised under their usual names, and units are converted to
    those of the first model. Dask data stay lazy, and the inputs are not modified.

    Parameters
    ----------
    models
        A mapping from each model's name to its ensemble, a DataTree with one child a model, or one
        object that holds several models. An ensemble without a member dimension has one member.
    variable
        The variable or variables to keep, or a mapping from model to them where their names differ.
        By default all are kept, and paired by name, by ``standard_name`` or as the only one.

    Returns
    -------
    DataArray, Dataset or DataTree
        On a common grid, one object with the dimensions ``model`` and ``member``: a DataArray if all
        inputs were DataArrays. NaN stands for the members, variables and times that a model lacks, and
        ``has_member`` marks the real members where sizes differ. On different grids, a DataTree with
        one child a model.

    Raises
    ------
    InputError
        If units or calendars cannot be reconciled, or a model shares no time with the others.

    Notes
    -----
    These rules hold for files too. ``xmmda info FILE`` shows each decision that they lead to.

    **Names.** The axes are recognised as follows, and other dimensions keep their names. Bounds, grid
    mappings, text, and fields that do not vary by member or time become coordinates.

    - ``member``: ``number``, ``realization``, ``ens``, ``ensemble``, ``M``, ``member_id``, ``mem``, GenCast's
      ``sample``, or the standard name ``realization``.
    - ``model``: ``source_id``, ``model_id``, or a ``model``, ``source``, ``institution`` or ``centre`` label
      on each member.
    - ``time``: ``valid_time``, WRF's ``Times`` and ``XTIME``, the standard name ``time``, or any dimension of
      dates. A dimension of one date that no field has, as river models write, dates all the fields.
    - ``init``: ``forecast_reference_time`` as a name or a standard name, ``init_time``, ``reftime``, C3S's
      ``indexing_time``, or a reforecast's ``hdate``. Where models started at different times, a forecast's
      start is the earliest, and leads count from it.
    - ``lead``: ``forecast_period``, ``step``, ``lead_time``, ``leadtime``, ``prediction_timedelta``, IRI's
      ``L``, C3S's ``forecastMonth``, or any dimension of timedeltas.

    A coordinate ``time`` with no standard name is the valid time, with these exceptions. It is the start
    beside a dimension of leads, beside dates that are ``time`` plus a lead, or beside one
    ``prediction_timedelta``, ``step`` or ``leadtime``. It is the lead if it holds lengths of time, beside a
    start or GraphCast's ``datetime``. Beside one nonzero lead of another name it draws a warning; rename it
    to ``init`` or ``valid_time``. A lead that was dropped, as by ``sel(..., drop=True)``, leaves no trace, so
    ``time`` is then the valid time.

    **Variables** are paired by name, then by parameter, then by being the only one. The parameter is the
    ``standard_name``, or comes from a usual name such as ``t2m``, ``tas`` or ``prmsl``. A mapping in
    ``variable`` overrules the standard names. Paired fields are refused unless they agree in:

    - the parameter. Near relatives, such as skin and sea-surface temperature, only draw a warning.
    - the level, from a scalar coordinate or GRIB's keys. Heights may differ by 1 m or 5 %. Depths, and
      observations' heights, may differ within 10 m of the surface.
    - GRIB's layer and product, as the attributes ``GRIB_layer`` and ``GRIB_product``. A product may be
      compared with observations of the value.
    - the statistic, from ``cell_methods``, GRIB's ``stepType`` or a name such as ``tasmax``. A sum may be
      paired with a mean.
    - the period's length, to 11 %, from bounds, GRIB's step range or IRI's ``pointwidth``.
    - being an anomaly or a full value, from ``standard_name``, ``long_name`` or ``units_metadata``, unless
      one of them has no standard name.

    Arithmetic leaves names and GRIB keys as they were. So observations that differ from a forecast only in
    those, or in the period of a mean, draw a warning instead. Values that are far apart also draw a warning,
    if the models are in memory or under 8 MiB each.

    **Units** are converted to the first model's, and observations to the forecast's. Missing units are taken
    to be the same.

    - ``C``, ``F``, ``degrees Kelvin`` and ``0.1 degC`` are temperatures. Anomalies, differences and errors
      are converted without the offset.
    - A mass of water becomes a depth by 1000 kg m⁻³, and a geopotential a height by 9.80665 m s⁻². Rates such
      as ``mm/month`` use the length of each valid time's month.
    - Logarithmic units such as ``dBZ`` are never converted. Nor is salinity in ``1``, ``1e-3``, ``psu``,
      ``ppt`` or ``g/kg``, each of which means about 35.
    - Totals or means over different periods become the shortest intervals that all models can give, with a
      warning.
    - Winds along a grid's axes (GRIB's flag, ``x_wind``, WRF's ``U10``) are turned to east and north, if
      both components are at the same points.

    **Places.** Grids are the same if they agree to float32's precision, in either longitude convention and
    any order; the first model's coordinates are kept. Latitudes and longitudes may be in radians. A grid that
    has only a CF ``grid_mapping`` keeps its own coordinates, so ``radius`` is in their units, and it is
    unprojected where it is compared with another. Each field of WRF, WPS and ROMS lies at its own staggered
    points. A depth is matched with a height that counts upwards. Fields are missing where a variable
    ``mask``, ``mask_rho``, ``mask_u``, ``mask_v`` or ``tmask`` is 0. The orography and the land-sea mask are
    kept as coordinates, whatever ``variable`` says.

    Data in memory may be a model's state. So their masked values and their ``x_wind`` stay as they are,
    unless the models' masks or grids differ. Observations are still compared with unmasked cells alone.

    **Times** in the standard, ``noleap``, ``all_leap`` and ``julian`` calendars are paired by date and time
    of day, and plain numbers to within rounding. Monthly and seasonal series are paired by month, in any
    calendar and wherever in the month they are stamped. Daily ``360_day`` dates are refused beside another
    calendar.

    Means, totals and extremes with time bounds, or GRIB's step range, are paired by their periods. A
    DataArray cannot hold time bounds, so pass the Dataset. Periods take the stamps of the first model that
    has them, preferring one in the standard calendar or one that also holds instants. Observations, and the
    other forecasts of ``verify``, take the forecast's stamps; ``xmmda update`` takes those that lie latest in
    their periods. A Dataset with ``cell_methods`` of ``time: point`` is never restamped. Periods that only
    overlap, such as days from 0 h and from 12 h, are paired by their stamps, with a warning. The result's
    members stay continuous across the leads that a model lacks here; they can jump at leads that were NaN
    already, or that only some runs lack.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> ecmwf = xr.DataArray([280.0, 281.0, 282.0], dims="number", attrs={"units": "K"})
    >>> ukmo = xr.DataArray([7.85, 8.85], dims="realization", attrs={"units": "degC"})
    >>> xmmda.ensembles({"ecmwf": ecmwf, "ukmo": ukmo}).round(2).values
    array([[280., 281., 282.],
           [281., 282.,  nan]])
    """
    given: Mapping[Any, Any]
    if isinstance(models, xr.DataTree):
        given = _children(models)
    elif isinstance(models, xr.DataArray | xr.Dataset):
        given = {None: models}
    elif isinstance(models, Mapping):
        given = {str(name): data for name, data in models.items()}
    else:
        raise InputError(f"models must be a mapping such as {{name: ensemble}}, not {type(models).__name__}")
    named = [(name, recognise(as_dataset(data))) for name, data in given.items()]
    parts, same_grid = assemble(named, variable)
    warn_of_offsets(parts)
    gathered: Ensembles
    if same_grid:
        gathered = stack_models(parts)
        if None in given:
            gathered = in_order_of(gathered, named[0][1])
        if all(isinstance(data, xr.DataArray) for data in given.values()):
            gathered = _as_array(gathered, list(given.values()))
    else:
        gathered = as_tree(parts)
    if isinstance(models, Mapping) and not isinstance(models, xr.Dataset | xr.DataTree):
        note_forms(gathered, parts, given)
    return gathered


def standardise(data: Kind) -> Kind:
    """Whatever a user hands to the accessor, in canonical form. Canonical data come back as they are."""
    if isinstance(data, xr.DataTree):
        named: list[tuple[str | None, xr.Dataset]] = [(n, recognise(d)) for n, d in _children(data).items()]
        return as_tree(assemble(named, None)[0])
    given = as_dataset(data)
    result = _with_true_winds(demote_shared_variables(as_floats(recognise(given))))
    require_one_level(result)
    if _model_label(result) is not None:
        result = stack_models(split_models(result, None))
    if "model" not in result.dims and "member" not in result.dims:
        raise InputError(
            f"the data have neither a 'member' nor a 'model' dimension, only {listed(result.dims)}; rename "
            f"the members' dimension to one of {listed(MEMBER_NAMES[:3])}, or gather single runs with "
            "xmmda.ensembles({name: run})"
        )
    if "member" not in result.dims:
        result = result.expand_dims("member")
        result = result.transpose("model", "member", ...) if _leads(given, "model") else result
    if "model" not in result.dims:
        name = str(result["model"].values) if "model" in result.coords else "model"
        result = result.drop_vars("model", errors="ignore").expand_dims(model=[name])
    if result is given:
        return data
    return _as_array(result, [data]) if isinstance(data, xr.DataArray) else result


def _leads(data: xr.Dataset, dim: str) -> bool:
    return all(data.variables[name].dims[:1] == (dim,) for name in data.data_vars)
