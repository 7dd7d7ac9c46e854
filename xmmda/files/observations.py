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
    """Open observations from tables, NetCDF, Zarr, GRIB, IODA, BUFR or DART's ``obs_seq`` files.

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
        For tables: the text encoding, if it is not Unicode. By default cp1252, with a warning.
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

    Notes
    -----
    CF ragged files, profiles, and a file for each station are laid out like tables. Observations by start and
    lead become one series along their valid times, and are refused if the starts disagree about the time that
    most of them reach. ``open_ensembles`` and ``ensembles`` say how gridded files are read.

    - The values -999, -999.9, -9999, -9999.9 and -99999 are missing.
    - The file's own error is a ``standard_error`` attribute, or else an ancillary variable, ``NAME_error`` or
      an error column.
    - A value is missing if an ancillary flag, ``NAME_qc``, ``POSITION_QC`` or ``quality_level`` calls it bad,
      suspect or missing in its ``flag_meanings``. Without meanings, 3, 4 and 9 in ``NAME_qc`` do so, as in
      Argo, and other flags draw a warning.
    - Argo's ``NAME_ADJUSTED`` takes the place of ``NAME``, unless ``variable`` chooses one of them.
      For a model on plain depths, Argo's profiles need a ``depth`` of their own.
    - A column or variable ``passive`` (true or false, 1 or 0, yes or no) marks what is only compared. A
      column ``set`` names each row's observing system.
    - A wind's speed and direction become components, with the speed's error, if the forecast has only those.

    **Tables** may be UTF-8, UTF-16 or UTF-32, and parted by commas, semicolons, tabs, bars or spaces. Titles,
    comments, blank rows and repeated headings are skipped, and so is a note or a total under the table, with
    a warning. These headings are known, in any case:

    - The time: ``time``, ``date``, ``datetime``, ``timestamp``, ``valid`` or ``yyyymmdd``; a date with
      ``time``, ``hhmm``, or ``hour`` and ``minute``; or ``year``, ``month``, ``day`` or ``doy`` and so on.
    - The zone, by default UTC: ``tz`` or ``timezone``. It may also stand in the time's heading or cells, as
      in ``time (EST)``, ``+01:00`` or ``Europe/Berlin``. ``CST`` and ``IST`` are ambiguous, and refused.
    - The place: ``lat``, ``latitude``, ``lon``, ``longitude``, ``long``, ``lng``, ``station_latitude``,
      ``station_longitude``, ``site``, ``scale``, ``x`` or ``y``. Angles may be written as ``46°30'N``.
    - The level: ``level``, ``lev``, ``plev``, ``depth``, ``height``, ``altitude`` or ``elevation``; also
      ``pressure`` or ``pres``, if the forecast is on pressure levels.
    - The station, always text: ``station``, ``station_id``, ``stid``, ``id``, ``wmo`` or ``icao``.
    - The lead: ``leadtime``, ``lead_time`` or ``forecast_period``. It is added to the times in verif's
      layout. Elsewhere it draws a warning, unless the times are headed ``valid_time``.
    - The error: ``error``, ``std``, ``sigma`` or ``uncertainty``, or ``NAME_error`` with several variables.

    Any other column of numbers is an observed variable, and any other column of text is a label. Units go in
    brackets after the heading, in a row under the headings, or after each number. ``NA`` and the like are
    missing, and so is a number such as 999.9 if it is over ten times all others in its column. ``T`` is a
    trace, and counts as 0. A column that cannot be read is left out, unless it was asked for or is the only
    one. A row without a time is kept, and belongs to no forecast.

    In a long table, a column ``variable``, ``quantity``, ``parameter`` or ``element`` names the quantity of
    each row's ``value``; so does ``type``, if some of its names are usual ones. Each row may have its own
    ``units``, ``error``, and ``flag`` or ``qc``. Name other headings with
    ``columns={"quantity": ..., "value": ...}``.

    **Services' tables** are known by their headings, and get their documented units, scales, marks and flags.
    A column that is not documented has no units.

    - NOAA: NDBC's buoys, Global Summary of the Day, GHCN-Daily, and ISD's temperatures and pressure. The
      Summary's ``STP`` gets its thousand back, and its rain is missing if flagged ``H`` or ``I``.
    - DWD: 10-minute, hourly and daily tables, or a station's ZIP archive, which gives each day's place and
      time zone. Without it, 10-minute times before 2000 are in MEZ, and hourly ones draw a warning. No other
      kind of archive is read.
    - KNMI: hourly and daily tables, and rain gauges. The list of stations gives their places.
    - SMHI: instants, days and months. Values flagged ``Y``, which may be only roughly checked, are kept.
    - ECA&D: daily series, whose suspect values are missing.
    - USGS: tab-separated series of discharge, stage, temperature and rain.
    - Iowa Environmental Mesonet: airport reports. Give a ``zone`` if you did not order them in UTC.

    A daily row keeps its date and gets time bounds, so it is compared with the forecast of the same period.
    That is the UTC day, though GHCN's and ECA&D's stations have days of their own. SMHI states each period.
    DWD's rain runs from 06 UTC, and that of KNMI's gauges to 08 UTC, if ``variable`` reads it alone. Rows are
    stamped with the start of their day; shift them with ``preprocess`` for totals that are stamped with its
    end.

    **IODA, obs_seq and BUFR** give a row for each report or level, and a variable for each quantity. One
    pattern may match files of several systems. A row lies at its ``pressure``, ``height`` above the sea,
    ``depth`` or ``model_level``, or else at the surface, and is compared with the field there: a sonde's
    temperature with ``T``, and a station's with ``t2m``. Reports that the forecast has no level for are left
    out with a warning.

    - IODA, versions 1 to 3: values are ``ObsValue``, with a row for each ``channel``, and errors
      ``ObsError`` or else ``EffectiveError``. A report is left out if the last ``EffectiveQC`` is above 1, or
      else if ``PreQC`` or ``QualityMarker`` is above 3. ``EffectiveQC`` 1 is passive. The set is the
      platform, or the file's name without its date. Sea temperatures without units are in °C if none is
      above 100.
    - ``obs_seq``, as text: values are the copy named "observation", under standard names where the type is
      known, and the set is the type. A report is left out if DART's quality control is 4, 6, 7 or 8, or else
      if the first quality field is above 3; 1, 3 and 5 are passive. Salinity in kg/kg becomes g/kg. ``loc1d``
      gives ``x``, and times in days. Binary files, scale heights and the types' metadata are not read.
    - BUFR, with the ``bufr`` extra: temperature, humidity, wind, pressure, geopotential height, rain, and the
      sea's temperature and salinity. It has no errors, so give ``error``. A report is left out if an
      associated field says bad or suspect, or its confidence is 0 %, and so is the wind of an aircraft
      that rolls. The set is ``land_surface``, ``sea_surface``, ``sounding``, ``aircraft`` or ``ocean``.
      Sondes drift, and a flight level becomes its pressure in the standard atmosphere. BUFR from satellites,
      or with local tables such as PREPBUFR's, is not read.

    Examples
    --------
    >>> import xmmda
    >>> with open("buoys.csv", "w") as table:
    ...     print("station,time,lat,lon,temperature (degC)", file=table)
    ...     print("46005,2004-01-31 00:00,46.0,-131.0,8.3", file=table)
    >>> xmmda.open_observations("buoys.csv", error=0.5).temperature.values
    array([8.3])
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
