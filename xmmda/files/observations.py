"""Observations in canonical form, from files or from memory."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.chunking import Chunks
from xmmda.files.decisions import decide
from xmmda.files.dialects import as_floats, recognise
from xmmda.files.forecasts import beside_forecasts
from xmmda.files.formats import file_format
from xmmda.files.meeting import pressure_columns
from xmmda.files.places.masks import masked
from xmmda.files.places.winds import turned_to_east_and_north
from xmmda.files.quantities.quality import (
    ERROR,
    ancillaries,
    error_name,
    observed_variables,
    with_passive,
    without_flagged,
)
from xmmda.files.quantities.variables import Names, as_list, fields, keep_variables
from xmmda.files.reading import naming
from xmmda.files.remote import StorageOptions
from xmmda.files.sources import Paths, Preprocess, Reader, locate, preprocessed, some_of
from xmmda.files.tables.columns import TableOptions, read_table
from xmmda.files.tables.headings import Columns, chosen_columns
from xmmda.files.tables.ragged import as_rows, join_rows, unpack_ragged
from xmmda.files.time.axes import has_one_series, index_by_valid_time
from xmmda.files.time.repeats import each_time_once
from xmmda.grids.axes import ENSEMBLE_DIMS, Labelled

Missing = float | str | Sequence[float | str]

# Conventional marks of a missing value, which a change of units would disguise.
_MISSING = (-999.0, -999.9, -9999.0, -9999.9, -99999.0)


def _take_observed(data: xr.Dataset) -> xr.Dataset:
    data = unpack_ragged(with_passive(data))
    observed = beside_forecasts(data)
    return as_rows(keep_variables(data, observed) if observed else data)


def _complete(obs: xr.Dataset, missing: Sequence[float] = ()) -> xr.Dataset:
    for dim in ENSEMBLE_DIMS:
        if obs.sizes.get(dim, 1) > 1:
            raise InputError(
                f"the observations have {obs.sizes[dim]} values along {dim!r}; select one, or take their mean"
            )
        obs = obs.isel({dim: 0}, drop=True) if dim in obs.dims else obs.drop_vars(dim, errors="ignore")
    if "init" in obs.coords and "lead" in obs.coords:
        obs = (index_by_valid_time(obs) if has_one_series(obs) else each_time_once(obs)).drop_vars(
            ["init", "lead"], errors="ignore"
        )
    obs = as_rows(obs)
    if not obs.data_vars:
        raise InputError(f"there is no numeric field among {listed(obs.variables)}; give observed values")
    obs = as_floats(masked(without_flagged(obs)))
    changed = {}
    for name, variable in fields(obs).items():
        marked = np.isin(variable.data, np.array([*_MISSING, *missing], dtype=variable.dtype))
        if variable.chunks is not None or marked.any():
            changed[name] = variable.copy(data=np.where(marked, np.nan, variable.data))
    return obs.assign(changed) if changed else obs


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


def standardise_sets(obs: Labelled | Sequence[Labelled] | dict[str, Labelled]) -> list[xr.Dataset]:
    """One set of observations or several, each as from ``standardise_observations``."""
    sets: Any = obs.values() if isinstance(obs, dict) else obs if isinstance(obs, list | tuple) else [obs]
    if not len(sets):
        raise InputError("there are no observations; pass a DataArray, a Dataset or a list of them")
    return [standardise_observations(each) for each in sets]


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
    columns: Columns | None = None,
    missing: Missing = (),
    preprocess: Preprocess | None = None,
    chunks: Chunks = "auto",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open observations from a CSV table or DWD's ZIP archive of one, or from NetCDF, Zarr or GRIB files.

    Parameters
    ----------
    source
        A path, an fsspec URL, a glob pattern or a list of them.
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
    columns
        For tables: the heading of each role (``"time"``, ``"station"``, ``"lat"``, ``"zone"``, ...) that is
        not detected, or of each variable that is to be renamed. ``"time"`` may have a list of headings.
        A value in place of a heading, such as ``{"lat": 52.1}``, holds for every row.
    missing
        Further numbers, and for tables texts, that mark a missing value.
    preprocess
        A function from Dataset to Dataset, which is given each file, as in ``xarray.open_mfdataset``.
    chunks
        As for :func:`open_ensembles`. Tables are read into memory.
    storage_options
        As for :func:`open_ensembles`.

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
    paths, wanted = locate(source, storage_options), as_list(() if variable is None else variable)
    marks = [missing] if isinstance(missing, str | int | float | np.number) else list(missing or ())
    tables = [path for path in paths if isinstance(path, Path) and file_format(path) is None]
    if len(tables) == len(paths):
        with_units = list(units or ()) if isinstance(units, Mapping | None) else None
        texts = [str(mark) for mark in marks]
        options = TableOptions(
            dayfirst, decimal, encoding, chosen_columns(columns), texts, wanted, with_units
        )
        obs = join_rows({str(path): preprocessed(read_table(path, options), preprocess) for path in tables})
    else:
        reader = Reader(chunks, preprocess, _take_observed, observed=True)
        found = reader.open(paths, wanted if preprocess is None else ())
        with naming(some_of(paths)):
            obs = turned_to_east_and_north(_only_set(found, wanted))
    if variable is not None:
        obs = _chosen(obs, wanted)
    if marks:
        decide("missing", f"whatever is {listed(marks)}")
    with naming(paths[0]):
        obs = _complete(obs, [float(mark) for mark in marks if _is_float(mark)]).copy()
    for name, value in _for_each(obs, "units", units).items():
        obs.variables[name].attrs["units"] = value
    for name, value in _for_each(obs, "error", error).items():
        if not isinstance(value, int | float | np.number) or not 0 <= float(value) < np.inf:
            raise OptionError(
                f"error={value!r} is not a standard deviation; give a number that is not negative"
            )
        obs.variables[name].attrs[ERROR] = float(value)
    return obs


def _is_float(mark: float | str) -> bool:
    try:
        return bool(np.isfinite(float(mark)))
    except ValueError:
        return False


def _only_set(found: dict[str, xr.Dataset], wanted: Sequence[str]) -> xr.Dataset:
    """The one group, or centre, that has the observations."""
    having = [key for key, data in found.items() if wanted and set(wanted) <= set(data.data_vars)] or list(
        found
    )
    if len(having) > 1:
        raise InputError(
            f"there are observations in each of the groups or centres {listed(having)}; choose with "
            "variable=, or open one with xarray"
        )
    return found[having[0]]


def _chosen(obs: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Some of the observed variables, with their errors, their flags and what may be their level."""
    unknown = [name for name in names if name not in obs.data_vars]
    _for_each(obs, "variable", dict.fromkeys(unknown))
    obs = obs.set_coords([name for name in pressure_columns(obs) if name not in names])
    extras = [other for name in names for other in (*ancillaries(obs, name), error_name(obs, name))]
    return keep_variables(obs, list(dict.fromkeys([*names, *(n for n in extras if n in obs.data_vars)])))
