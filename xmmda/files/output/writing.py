"""Write results as CF NetCDF or Zarr, atomically."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xmmda.disk import ERRORS_ATTRIBUTE, ERRORS_ENCODING, STEP_ATTRIBUTE, VERSION_ATTRIBUTE
from xmmda.disk.atomic import as_os_error, atomic_path, require_writable
from xmmda.disk.journal import replaced_together
from xmmda.disk.locking import NETCDF_LOCK
from xmmda.disk.writers import sole_writer
from xmmda.exceptions import InputError, XmmdaError, listed
from xmmda.files.assembling import as_dataset
from xmmda.files.formats import require_extra
from xmmda.files.labels import as_text, encode_labels, is_text
from xmmda.files.output.conventions import follow_conventions
from xmmda.files.output.layout import arrange, is_forecast
from xmmda.files.output.overlap import refuse_overlap
from xmmda.files.output.streaming import files_read_by, stream
from xmmda.files.output.table import is_table, require_stations, write_table
from xmmda.files.quantities.variables import fields
from xmmda.files.reading import PathLike, open_lazily
from xmmda.files.time.calendars import as_seconds
from xmmda.grids.axes import ENSEMBLE_DIMS, Labelled

_STORED_CHUNK_VALUES = 2**18
_CHUNK_CACHE_BYTES = 4 * 2**20
_COMPRESSED_BYTES = 2**18
# What errors keep of their encoding. Zarr has compressors of its own, so it takes only the first.
_PACKING = ("dtype", *ERRORS_ENCODING)
_RECORD_DIMS = ("time", "init")
_LEGAL_NAME = re.compile(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )")


class _Transfers:
    """Takes each variable from xarray: writes those in memory, and keeps the lazy ones for later."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.targets: list[Any] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if hasattr(source, "dask"):
            self.arrays.append(source)
            self.targets.append(_Target(target))
        else:
            _Target(target)[...] = source


class _Target:
    """A variable in a file being written."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable

    def __setitem__(self, region: Any, values: Any) -> None:
        with NETCDF_LOCK, as_os_error():
            self._variable[region] = values

    def __dask_tokenize__(self) -> int:
        return id(self)


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Chunks on disk of about a megabyte that lie within the Dask chunks, so each is written once."""
    limits = variable.shape if variable.chunks is None else [max(sizes) for sizes in variable.chunks]
    chunks, room = [], _STORED_CHUNK_VALUES
    for limit in reversed(limits):
        pieces = -(-limit // max(room, 1))
        chunks.append(max(-(-limit // max(pieces, 1)), 1))
        room //= chunks[-1]
    return tuple(reversed(chunks))


def _time_encoding(variable: xr.Variable, bounds: xr.Variable | None) -> dict[str, Any]:
    seconds = np.concatenate([as_seconds(v.values).ravel() for v in (variable, bounds) if v is not None])
    known = seconds[np.isfinite(seconds)]
    unit = next((u for u, n in (("days", 86400), ("hours", 3600)) if np.all(known % n == 0)), "seconds")
    if variable.dtype.kind == "m":
        return {"units": unit, "dtype": "float64"}
    calendars = (time.calendar for time in variable.values.flat if hasattr(time, "calendar"))
    calendar = "proleptic_gregorian" if variable.dtype.kind == "M" else next(calendars)
    return {"units": f"{unit} since 1970-01-01", "calendar": calendar, "dtype": "float64"}


def _prepare(data: xr.Dataset, *, zarr: bool) -> xr.Dataset:
    is_ensemble = "member" in data.coords or "member" in data.dims
    # A number in place of a station's name would keep a result from lining up with the observations.
    unnumbered = [dim for dim in data.dims if is_forecast(data) and dim not in (*ENSEMBLE_DIMS, "category")]
    # Errors are for xarray alone, which can select by a text index.
    if is_ensemble or ERRORS_ATTRIBUTE not in data.attrs:
        data = encode_labels(arrange(data), unnumbered)
    data = data.assign_coords({n: as_text(c) for n, c in data.coords.variables.items() if is_text(c)})
    packing = {
        name: {key: value for key, value in each.encoding.items() if key in _PACKING[: 1 if zarr else None]}
        for name, each in data.data_vars.items()
        if ERRORS_ATTRIBUTE in data.attrs and each.encoding.get("dtype") == "float32"
    }
    data = follow_conventions(data, "Multi-model ensemble" if is_ensemble else "Output of xmmda")
    attached: dict[Hashable, xr.Variable] = {}
    for name, variable in data.variables.items():
        bounds = data.variables.get(variable.attrs.get("bounds"))
        if is_text(variable):
            variable.encoding = {} if zarr else {"dtype": "S1", "char_dim_name": f"{name}_length"}
        elif variable.dtype.kind in "mMO":
            variable.encoding = _time_encoding(variable, bounds) | variable.encoding
            if bounds is not None:
                bounds.encoding = dict(variable.encoding)
        elif variable.ndim and variable.size and (zarr or set(_RECORD_DIMS) & set(variable.dims)):
            variable.encoding = {"chunks" if zarr else "chunksizes": _stored_chunks(variable)}
        if (
            ERRORS_ATTRIBUTE in data.attrs
            # A step's state is noise in the main, and is read only once.
            and STEP_ATTRIBUTE not in data.attrs
            and not zarr
            and variable.nbytes > _COMPRESSED_BYTES
            and not is_text(variable)
        ):
            variable.encoding |= ERRORS_ENCODING
        variable.encoding |= packing.get(name, {})
        if name in data.coords and (name in data.dims or not variable.isnull().any()):
            variable.encoding["_FillValue"] = None
        for key in ("bounds", "grid_mapping"):
            if variable.attrs.get(key) in data.coords:
                attached[variable.attrs[key]] = data.variables[variable.attrs[key]]
    for variable in attached.values():
        variable.encoding |= {"coordinates": None, "_FillValue": None}
    # As coordinates, xarray would list them in a global attribute that CF does not have.
    unlinked = [variable.attrs.get("original_bounds") for variable in data.variables.values()]
    return data.reset_coords([name for name in data.coords if name in attached or name in unlinked])


@contextmanager
def _small_chunk_cache() -> Iterator[None]:
    """For the variables made meanwhile, each of which would keep up to 64 MiB of finished chunks.

    Setting it on a variable afterwards fails if that has the name of a dimension.
    """
    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(size=_CHUNK_CACHE_BYTES)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)


@contextmanager
def _netcdf(data: xr.Dataset, path: Path, transfers: _Transfers) -> Iterator[None]:
    unlimited = [dim for dim in _RECORD_DIMS if dim in data.dims][:1]
    with NETCDF_LOCK:
        store = xr.backends.NetCDF4DataStore.open(path, mode="w", lock=NETCDF_LOCK)
    try:
        with NETCDF_LOCK, as_os_error(), _small_chunk_cache():
            data.dump_to_store(store, writer=transfers, unlimited_dims=unlimited)
        yield
    except BaseException:
        with NETCDF_LOCK, suppress(RuntimeError, OSError):
            store.close()
        raise
    with NETCDF_LOCK, as_os_error():
        store.close()


@contextmanager
def _zarr(data: xr.Dataset, path: Path, transfers: _Transfers) -> Iterator[None]:
    # Version 2 has a settled way to store text, and every reader knows it.
    store = xr.backends.ZarrStore.open_group(
        path, mode="w", zarr_format=2, consolidate_on_close=True, safe_chunks=False
    )
    data.dump_to_store(store, writer=transfers)
    yield
    store.close()


def _by_member(data: xr.Dataset, path: Path) -> dict[Path, xr.Dataset]:
    if "member" not in data.dims:
        raise InputError("per_member=True needs a 'member' dimension; write these data as one file")
    count = data.sizes["member"]
    data = data if "member" in data.coords else data.assign_coords(member=np.arange(count))
    digits = max(len(str(count - 1)), 3)
    # Named by position: a label from a user's file has no place in a path.
    return {path.with_stem(f"{path.stem}_{i:0{digits}}"): data.isel(member=i) for i in range(count)}


def is_numbered_like(name: str, path: Path) -> bool:
    """Whether a member of ``path`` could have this name."""
    return bool(re.fullmatch(rf"{re.escape(path.stem)}_\d{{3,}}{re.escape(path.suffix)}", name))


def numbered_like(path: Path) -> list[Path]:
    """The files that are named as the members of ``path`` would be."""
    return [each for each in path.parent.glob("*") if is_numbered_like(each.name, path)]


def check_output(output: Path, read: Iterable[Path], *, per_member: bool = False) -> None:
    """Refuse now what ``write`` would refuse after all the work, or what would destroy an input."""
    target = output.expanduser()
    # Members go beside the name as it is given, even if that is a link.
    first = target.with_stem(f"{target.stem}_000") if per_member and target.name else target
    others = numbered_like(target) if per_member else []
    refuse_overlap([first, *others], read)
    if target.suffix == ".zarr":
        require_extra(target, "zarr", "zarr")
    require_writable(first)


def _is_our_member(path: Path) -> bool:
    """A name such as out_2024.nc may well be something else, and a link may lead to what is to be kept."""
    if path.is_symlink():
        return False
    try:
        with open_lazily(path) as data:
            return VERSION_ATTRIBUTE in data.attrs and "member" in data.coords and not data["member"].ndim
    except XmmdaError:
        return False


def _writable(data: Labelled) -> xr.Dataset:
    """A Dataset in which whatever is not in Dask is in memory."""
    if isinstance(data, xr.DataArray):
        settings = {key: value for key, value in data.attrs.items() if str(key).startswith("mmda_")}
        source = {"source": data.attrs["source"]} if "source" in data.attrs else {}
        data = as_dataset(data).assign_attrs(settings | source)
    stacked = [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
    data = data.reset_index(stacked) if stacked else data
    illegal = [name for name in (*data.variables, *data.dims) if not _LEGAL_NAME.fullmatch(str(name))]
    if illegal:
        raise InputError(
            f"the name {listed(illegal)} cannot be stored: NetCDF allows no slash, control character, "
            "leading punctuation or trailing space; rename it"
        )
    # What xarray has left on disk cannot be read while the lock for writing is held.
    for name, variable in fields(data).items():
        if variable.dtype.kind not in "biuf":
            data = data.assign({name: variable.compute()})
        elif variable.chunks is None and not variable._in_memory:
            data = data.assign({name: variable.chunk("auto")})
    return data.assign_coords(
        {n: c.compute() for n, c in data.coords.variables.items() if n not in data.xindexes}
    )


def _by_model(tree: xr.DataTree, path: Path) -> dict[Path, xr.Dataset]:
    parts = {
        path.with_stem(path.stem + "_" + re.sub(r"[^\w-]", "_", name)): _writable(child.to_dataset())
        for name, child in tree.children.items()
    }
    if not parts or len({str(name).lower() for name in parts}) < len(tree.children):
        raise InputError(f"the models {listed(tree.children)} do not give distinct file names; rename them")
    return parts


def write(data: Labelled | xr.DataTree, path: PathLike, *, per_member: bool = False) -> list[Path]:
    """Write CF-1.11 NetCDF, or Zarr or a table if the path ends in ``.zarr`` or ``.csv``; return the paths.

    With ``per_member``, ``out.nc`` becomes ``out_000.nc``, ``out_001.nc`` and so on, and a DataTree gives
    ``out_NAME.nc`` for each model. Existing files are replaced together, once all new ones are whole, and
    never if one is, holds or lies in what the data are still read from. Members left from an earlier,
    larger ensemble are removed.
    """
    target = Path(path).expanduser()
    zarr = target.suffix == ".zarr"
    if zarr:
        require_extra(target, "zarr", "zarr")
    parts = _by_model(data, target) if isinstance(data, xr.DataTree) else {target: _writable(data)}
    read = files_read_by(variable for part in parts.values() for variable in part.variables.values())
    stale: list[Path] = []
    if per_member:
        earlier = [each for stem in parts for each in numbered_like(stem)]
        parts = {name: one for stem, part in parts.items() for name, one in _by_member(part, stem).items()}
        stale = [each for each in earlier if each not in parts and _is_our_member(each)]
    refuse_overlap([*parts, *stale], sorted(read))
    for name, part in parts.items():
        require_writable(name)
        if is_table(target):
            require_stations(part, name)
    if list(parts) == [target] and is_table(target):
        write_table(parts[target], target)
        return [target]
    transfers = _Transfers()
    # Every file is closed before the first is renamed.
    with _staged(list(parts), stale, target) as paths, ExitStack() as files:
        for path, part in zip(paths, parts.values(), strict=True):
            if is_table(target):
                write_table(part, path)
            else:
                files.enter_context((_zarr if zarr else _netcdf)(_prepare(part, zarr=zarr), path, transfers))
        stream(transfers.arrays, transfers.targets)
    return list(parts)


@contextmanager
def _staged(names: Sequence[Path], stale: Sequence[Path], target: Path) -> Iterator[list[Path]]:
    """Where to write the files that ``target`` stands for, so that they replace the old ones together."""
    if names == [target]:
        with atomic_path(target) as temporary:
            yield [temporary]
        return
    journal = target.with_name(f".{target.name}.journal")
    with sole_writer(journal, wait=True), replaced_together([*names, *stale], journal) as paths:
        for path in paths[len(names) :]:
            path.touch()
        yield paths[: len(names)]
