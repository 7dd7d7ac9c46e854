"""Observations in canonical form, with their errors, under the forecast's names and units."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files.chunking import Chunks
from xmmda.files.dialects import as_floats, recognise
from xmmda.files.forecasts import beside_forecasts
from xmmda.files.quantities.units import convert, units_of
from xmmda.files.quantities.variables import Names, as_list, fields, keep_variables, pair_names
from xmmda.files.reading import file_format, naming
from xmmda.files.sources import Paths, expand, open_files
from xmmda.files.tables.columns import read_table
from xmmda.files.tables.ragged import as_rows, unpack_ragged
from xmmda.files.time.axes import has_one_series, index_by_valid_time
from xmmda.grids.axes import ENSEMBLE_DIMS, Labelled

ERROR = "standard_error"
# Conventional marks of a missing value, which a change of units would disguise.
_MISSING = (-999.0, -999.9, -9999.0, -9999.9, -99999.0)


def _ancillaries(obs: xr.Dataset, name: Hashable) -> list[str]:
    return [n for n in str(obs.variables[name].attrs.get("ancillary_variables", "")).split() if n in obs]


def _is_error(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("standard_name")).endswith(f" {ERROR}")


def _error_name(obs: xr.Dataset, name: Hashable) -> Hashable | None:
    for other in _ancillaries(obs, name):
        if _is_error(obs.variables[other]) or other.lower().endswith(("error", "err", "uncertainty")):
            return other
    if ERROR in obs.coords:
        return ERROR
    wanted = f"{obs.variables[name].attrs.get('standard_name')} {ERROR}"
    return next((n for n, v in obs.variables.items() if v.attrs.get("standard_name") == wanted), None)


def observed_variables(obs: xr.Dataset) -> list[Hashable]:
    """The observed fields, without their errors and flags."""
    ancillary = {other for name in obs.data_vars for other in _ancillaries(obs, name)}
    return [name for name, v in fields(obs).items() if name not in ancillary and not _is_error(v)]


def standard_error(obs: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """The standard deviation of a variable's error, from its attribute or else its ancillary variable."""
    stated = obs.variables[name].attrs.get(ERROR)
    if stated is None:
        ancillary = _error_name(obs, name)
        return None if ancillary is None else obs[ancillary]
    try:
        return xr.DataArray(float(np.asarray(stated).item()))
    except (TypeError, ValueError):
        raise InputError(f"the {ERROR!r} of {str(name)!r} is {stated!r}; give one number") from None


def _take_observed(data: xr.Dataset) -> xr.Dataset:
    data = unpack_ragged(data)
    observed = beside_forecasts(data)
    return keep_variables(data, observed) if observed else data


def _complete(obs: xr.Dataset) -> xr.Dataset:
    for dim in ENSEMBLE_DIMS:
        if obs.sizes.get(dim, 1) > 1:
            raise InputError(
                f"the observations have {obs.sizes[dim]} values along {dim!r}; select one, or take their mean"
            )
        obs = obs.isel({dim: 0}, drop=True) if dim in obs.dims else obs.drop_vars(dim, errors="ignore")
    if "init" in obs.coords and "lead" in obs.coords:
        if not has_one_series(obs):
            raise InputError("the observations have several starts and leads; index them by 'time'")
        obs = index_by_valid_time(obs).drop_vars(["init", "lead"])
    obs = as_rows(obs)
    if not obs.data_vars:
        raise InputError(f"there is no numeric field among {listed(obs.variables)}; give observed values")
    obs = as_floats(obs)
    for name, variable in fields(obs).items():
        marked = xr.DataArray(variable).isin(np.array(_MISSING, dtype=variable.dtype))
        if variable.chunks is not None or marked.values.any():
            obs = obs.assign({name: variable.copy(data=variable.where(~marked.variable).data)})
    return obs


def standardise_observations(obs: Labelled) -> xr.Dataset:
    """Observations in memory as a Dataset with canonical times and NaN for what is missing."""
    if isinstance(obs, xr.DataArray):
        name = "observation" if obs.name is None else obs.name
        obs = obs.to_dataset(name="observed" if name in obs.dims or name in obs.coords else name)
    if not isinstance(obs, xr.Dataset):
        raise InputError(
            f"observations must be a DataArray or Dataset, not {type(obs).__name__}; "
            "open files with xmmda.open_observations"
        )
    return _complete(_take_observed(recognise(obs)))


def _for_each(obs: xr.Dataset, option: str, value: object) -> dict[Hashable, object]:
    names = observed_variables(obs)
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(names, value)
    unknown = [name for name in value if name not in names]
    if unknown:
        raise OptionError(f"{option}= names {listed(unknown)}; the observed variables are {listed(names)}")
    return dict(value)


def open_observations(
    source: Paths,
    *,
    error: float | Mapping[str, float] | None = None,
    variable: Names | None = None,
    units: str | Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: Chunks = "auto",
) -> xr.Dataset:
    """Open observations from a CSV table, or from NetCDF, Zarr or GRIB files.

    Parameters
    ----------
    source
        A path, a glob pattern or a list of paths.
    error
        The standard deviation of the observations' error, in their units, or a mapping of them by
        variable. It takes the place of any that the file gives.
    variable
        The variable or variables to keep. By default all.
    units
        The observations' units, or a mapping of them by variable, in place of any that the file gives.
        Without any, they are taken to be the forecast's.
    dayfirst
        For tables: whether ``03/04/2004`` is the 3rd of April. Needed only if no row settles it.
    decimal
        For tables: the decimal mark, ``"."`` or ``","``. Needed only if no number settles it.
    encoding
        For tables: the text encoding, if it is not Unicode.
    chunks
        As for :func:`open_ensembles`. Tables are read into memory.

    Returns
    -------
    Dataset
        Grids and station series keep their dimensions. A table has one, ``observation``, with times
        and places as coordinates along it; duplicate and missing rows are kept.

    Raises
    ------
    FileError
        If a file is missing, truncated or of an unknown format.
    InputError
        If a table is malformed or ambiguous.

    Examples
    --------
    >>> obs = xmmda.open_observations("stations.csv", error=0.5, units="degC")  # doctest: +SKIP
    """
    paths = expand(source)
    if all(file_format(path) is None for path in paths):
        obs = _join_tables(
            {p: read_table(p, dayfirst=dayfirst, decimal=decimal, encoding=encoding) for p in paths}
        )
    else:
        obs = open_files(paths, chunks, _take_observed)
    if variable is not None:
        names = list(_for_each(obs, "variable", dict.fromkeys(as_list(variable))))
        extras = [other for name in names for other in (*_ancillaries(obs, name), _error_name(obs, name))]
        obs = keep_variables(obs, list(dict.fromkeys(names + [n for n in extras if n in obs.data_vars])))
    with naming(paths[0]):
        obs = _complete(obs).copy()
    for name, value in _for_each(obs, "units", units).items():
        obs.variables[name].attrs["units"] = value
    for name, value in _for_each(obs, "error", error).items():
        if not isinstance(value, int | float | np.number) or not 0 <= float(value) < np.inf:
            raise OptionError(
                f"error={value!r} is not a standard deviation; give a number that is not negative"
            )
        obs.variables[name].attrs[ERROR] = float(value)
    return obs


def _join_tables(tables: dict[Path, xr.Dataset]) -> xr.Dataset:
    (first_path, first), *others = tables.items()
    for path, table in others:
        if {n: units_of(v) for n, v in table.variables.items()} != {
            n: units_of(v) for n, v in first.variables.items()
        }:
            raise InputError(
                f"{path}: its columns or units are not those of {first_path}; open each on its own"
            )
    return xr.concat(list(tables.values()), "observation") if others else first


def match_variables(obs: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """The observations and their errors under the forecast's names and in its units."""
    observed = {name: obs.variables[name] for name in observed_variables(obs)}
    pairs = pair_names(observed, fields(forecast), "the observations")
    unmatched = [name for name in observed if name not in pairs]
    problem = f"the observed {listed(unmatched)} match none of the forecast's {listed(forecast.data_vars)}"
    if not pairs:
        raise InputError(f"{problem}; choose one with variable=, or give them the same name or standard_name")
    if unmatched:
        warnings.warn(f"{problem} and are not used; rename any that should be", XmmdaWarning, stacklevel=2)
    matched: dict[Hashable, xr.Variable] = {}
    for name, new in pairs.items():
        own, like, what = observed[name], forecast.variables[new], f"the observed {str(name)!r}"
        matched[new] = convert(own, like, what).copy(deep=False)
        matched[new].attrs.pop("ancillary_variables", None)
        stated = standard_error(obs, name)
        if stated is None:
            continue
        error = stated.variable.copy(deep=False)
        error.attrs = {
            "standard_name": own.attrs.get("standard_name"),
            "units": units_of(error) or units_of(own),
        }
        error = convert(error, like, f"the error of {what}", difference=True)
        if ERROR in own.attrs:
            matched[new].attrs[ERROR] = float(error.values)
        else:
            error.attrs = {"units": units_of(like)} if units_of(like) else {}
            matched[new].attrs["ancillary_variables"] = f"{new}_{ERROR}".replace(" ", "_")
            matched[matched[new].attrs["ancillary_variables"]] = error
    kept = keep_variables(obs, list(pairs))
    return kept.drop_vars([*pairs, *matched], errors="ignore").assign(matched)
