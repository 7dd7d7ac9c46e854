"""Open the files of several models as one multi-model ensemble."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from xmmda.files.assembling import as_tree, assemble
from xmmda.files.chunking import Chunks
from xmmda.files.quantities.offsets import CHECKED_BYTES, warn_of_offsets
from xmmda.files.quantities.variables import VariableChoice, as_list, fields, keep_variables
from xmmda.files.reading import naming
from xmmda.files.remote import StorageOptions, as_named, is_url
from xmmda.files.sources import Located, Paths, Preprocess, Reader, as_sources, locate
from xmmda.files.stacking import stack_models
from xmmda.files.unsaid import derived_beside, observed_beside
from xmmda.grids.axes import FORECAST_DIMS


def beside_forecasts(data: xr.Dataset) -> list[str]:
    """The observations in a file that also holds forecasts: the variables that have no ``model``."""
    variables = fields(data)
    modelled = [variable for variable in variables.values() if "model" in variable.dims]
    meanings = {variable.attrs.get("standard_name") for variable in modelled} - {None}
    # A field that stays the same while the forecasts change, such as a mask, is not observed.
    timeless = not any(dim in data.dims for dim in FORECAST_DIMS)
    return observed_beside(data) or [
        str(name)
        for name, variable in variables.items()
        if modelled
        and "model" not in variable.dims
        and (
            timeless
            or set(variable.dims) & set(FORECAST_DIMS)
            or variable.attrs.get("standard_name") in meanings
        )
    ]


def _take_forecasts(data: xr.Dataset, further: Sequence[str]) -> xr.Dataset:
    derived = set(derived_beside(data)) - {*further}
    if derived:
        data = keep_variables(data, [name for name in data.data_vars if name not in derived])
    return data.drop_vars({*beside_forecasts(data), *derived} - {*further}, errors="ignore")


def _name_sources(
    sources: Paths, reader: Reader, storage_options: StorageOptions
) -> list[tuple[str, list[Located]]]:
    """Each file is a model, unless a pattern matches the pieces of one. Folders tell namesakes apart."""
    found: list[tuple[str, Path, list[Located]]] = []
    for source in as_sources(sources):
        paths, pattern = locate(source, storage_options), as_named(source)
        if len(paths) > 1 and reader.are_pieces(paths):
            name = re.sub(r"\[.*?\]|[*?]", "", pattern.stem).strip("_-. ")
            found.append((name or pattern.absolute().parent.name, pattern, paths))
        else:
            found += [(as_named(path).stem, as_named(path), [path]) for path in paths]
    names = [name for name, _, _ in found]
    return [
        (name if names.count(name) == 1 else f"{place.absolute().parent.name}-{name}", paths)
        for name, place, paths in found
    ]


def open_models(
    sources: Mapping[str, Paths] | Paths,
    variable: VariableChoice,
    chunks: Chunks,
    preprocess: Preprocess | None = None,
    storage_options: StorageOptions = None,
    *,
    further: Sequence[str] = (),
) -> tuple[dict[str, xr.Dataset], bool]:
    """Each model in the files, and whether they share a grid. For ``further``, see ``choose``."""
    reader = Reader(chunks, preprocess, lambda data: _take_forecasts(data, further))
    if isinstance(sources, Mapping):
        named = [(str(name), locate(source, storage_options)) for name, source in sources.items()]
    else:
        named = _name_sources(sources, reader, storage_options)
    opened: list[tuple[str | None, xr.Dataset]] = []
    for name, paths in named:
        wanted = variable.get(name) if isinstance(variable, Mapping) else variable
        wanted = [*as_list(wanted), *further] if wanted else ()
        for key, data in reader.open(paths, wanted if preprocess is None else ()).items():
            keeps_its_name = "model" in data.dims and not isinstance(sources, Mapping)
            label = f"{name} {key}" if any(key == other for other, _ in opened) else key or name
            opened.append((None if keeps_its_name else label, data))
    with naming(", ".join(str(paths[0]) for _, paths in named)):
        return assemble(opened, variable, from_files=True, further=further)


def open_ensembles(
    sources: Mapping[str, Paths] | Paths,
    *,
    variable: VariableChoice = None,
    chunks: Chunks = "auto",
    preprocess: Preprocess | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset | xr.DataTree:
    """Open several models' forecasts from NetCDF, Zarr or GRIB files.

    Parameters
    ----------
    sources
        A mapping from each model's name to its path, glob pattern, list of paths or folder of GRIB files,
        with one file for each member, time, level or variable if need be. Or paths and patterns without
        names: each file is then a model named after it, but the files of a pattern are one model if no two
        of them hold the same member at the same time. A file may hold several models. A path may be
        an fsspec URL, such as ``"gs://bucket/ens.zarr"``.
    variable
        The variable or variables to keep, or a mapping from model to them where their names differ.
    chunks
        ``"auto"`` for Dask chunks of up to 32 MiB that hold all members, a mapping from dimension to
        size, or None to read everything into memory. At a URL, ``"auto"`` keeps the store's own chunks.
    preprocess
        A function from Dataset to Dataset, as in ``xarray.open_mfdataset``. It is given each NetCDF file
        or Zarr store with its times decoded, and all of a model's GRIB messages as one Dataset.
    storage_options
        For URLs: what fsspec passes to their file system, such as ``{"token": "anon"}``.

    Returns
    -------
    Dataset or DataTree
        As from :func:`ensembles`: a DataTree only when the grids differ.

    Raises
    ------
    FileError
        If a file is missing, truncated or of an unknown format.
    InputError
        If the models' units, times or calendars cannot be reconciled, or their fields are not the same
        quantity.

    Notes
    -----
    A format is recognised from the file's contents. Zarr and GRIB need the extras ``zarr`` and ``grib``.
    ``ensembles`` says how names, variables, units, places and times are understood.

    **Models and members.** In a file with a ``model`` dimension, a variable without it is an observation,
    and is left for ``open_observations``. If a file's root has no fields, its groups are models, or members
    if they are named like ``member_01``. The order of the files matters only to members with no labels.

    Runs from several starts are a hindcast. They are one time-lagged ensemble if they share a valid time and
    number their members on from one another, or if they start less than a day apart and hold the same valid
    times.

    **Missing values** are those equal to ``_FillValue``, ``missing_value`` or NetCDF's default fill value,
    and those outside ``valid_range``, ``valid_min`` or ``valid_max``. Records with no time are left out.
    Bytes and shorts are unsigned if ``_Unsigned`` or their valid range says so. In Zarr 2 a ``fill_value`` of
    0 is the format's default, so zeros are values, with a warning, unless the field is packed or has a
    ``missing_value``. Values packed with an ``add_offset`` are rid of its rounding.

    **Units of time** may be any that UDUNITS accepts, with a zone, or CDO's and ICON's ``day as %Y%m%d.%f``.
    Months are calendar months. The calendars ``utc`` and ``tai`` are read as ``standard``, without leap
    seconds. ERA5's ``expver`` is merged into one series. A month that is stamped with the end of its bounds,
    as by CESM, gets their start. Time bounds, or IRI's ``pointwidth``, tell a backtest when an averaged
    observation becomes known.

    **GRIB.** All of a model's messages are sorted into one Dataset, with cfgrib's names and attributes. One
    start with several steps lies along ``lead``, or along ``time`` if every file holds a single step.

    - Control, perturbed and single runs are members, and the ensemble's own mean is left out beside them.
      Different values for one member in different files are more members.
    - Probabilities (in %), percentiles, spreads and errors get names such as ``tp_probability_above_0p25``,
      ``tp_percentile_90`` and ``t2m_spread``. Beside members or a mean, ``variable`` must ask for them.
    - Layers lie along an axis of their tops, or get names such as ``soilw_0_to_0p1`` if they share a top.
    - One parameter for several chemicals, aerosols, tiles, bands, kinds of level or statistics gives a
      variable for each, such as ``t_isobaricInhPa``, ``t_surface`` or ``prate_mean``.
    - Totals, means and extremes get a coordinate such as ``tp_period``: the length of the period that ends
      at each valid time. Totals that you open with cfgrib have lost it, and draw a warning beside another
      model.
    - A month's mean is valid in that month, and lagged seasonal members get their nominal start.
    - Of the same field twice, ERA5's final version and the shortest total are preferred.

    Points may be scanned in any order that GRIB allows. Lambert, Albers, Mercator and polar stereographic
    grids are placed by PROJ, on the message's own Earth, and the others by ecCodes. Rows that are offset by
    half a step, and oblique Mercator grids, are refused. What cannot be read, such as spherical harmonics or
    a template that ecCodes does not know, is left out with a warning unless it was asked for. ICON's files
    hold no coordinates; add those of its grid file with ``preprocess``.

    **Archives.** These layouts need no renaming:

    - WeatherBench 2: ERA5's long names are paired with short ones, such as ``10m_u_component_of_wind`` with
      ``u10``. ``total_precipitation_6hr`` is over 6 hours, and ``level`` is in hPa. A field in a file that
      states no units gets ERA5's; one in memory, or after ``preprocess``, may have been converted, and gets
      none.
    - GraphCast and GenCast: the same, and each ``batch`` starts at ``datetime`` less ``time``. Batches from
      one start are an ensemble.
    - EUPPBench: reforecast ``year`` 20 starts one year before ``time``, and ``year`` 1 twenty.
    - verif, as NetCDF or text: the forecast is ``ensemble``, or ``e0``, ``e1`` and so on, or else ``fcst``.
      ``open_observations`` takes ``obs``.

    **URLs** need the ``remote`` extra for HTTP, gcsfs for ``gs://`` and s3fs for ``s3://``. Zarr is read
    lazily, and needs consolidated metadata if the server lists no folders. So is NetCDF-4, with the
    ``remote`` extra, if the server sends parts of files. Both are read from their root, so put a Zarr group's
    name in the URL. Anything else is read from a temporary copy, which is removed when Python exits. A ``*``
    matches several files where the service lists them. A remote worker cannot read a temporary copy.

    **Chunks.** An automatic chunk holds a run of times if several fit in 4 MiB. Otherwise it holds one time,
    or a band of it along the slowest horizontal dimension.

    **Files that are open twice.** HDF5 can crash when a file with variable-length strings, such as station
    names, is open twice in one process. xmmda reads such files through a copy in memory, or a memory map
    above 4 MiB, and raises a ``FileError`` if a mapped file is overwritten in place. Two handles that you
    open with xarray yourself can still crash.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> for name in "ecmwf", "ukmo":
    ...     xr.Dataset({"t2m": ("number", [280.0, 281.0])}).to_netcdf(f"{name}.nc")
    >>> xmmda.open_ensembles(["ecmwf.nc", "ukmo.nc"]).model.values.tolist()
    ['ecmwf', 'ukmo']
    """
    models, same_grid = open_models(sources, variable, chunks, preprocess, storage_options)
    named = sources.values() if isinstance(sources, Mapping) else [sources]
    # Nothing is fetched that was not asked for.
    is_lazy_remote = chunks is not None and any(is_url(each) for own in named for each in as_sources(own))
    if (
        len(models) > 1
        and not is_lazy_remote
        and all(data.nbytes <= CHECKED_BYTES for data in models.values())
    ):
        warn_of_offsets({model: data.compute(scheduler="synchronous") for model, data in models.items()})
    return stack_models(models) if same_grid else as_tree(models)
