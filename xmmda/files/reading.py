"""One NetCDF, Zarr or GRIB file, decoded, or an error that says what is wrong with it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from xmmda.disk import ERRORS_ATTRIBUTE, ERRORS_VERSION, VERSION_ATTRIBUTE
from xmmda.disk.handles import groups_of, open_store
from xmmda.disk.locking import NETCDF_LOCK
from xmmda.exceptions import FileError, InputError, LimitError
from xmmda.files.dialects import describes_fields
from xmmda.files.formats import REPORTS, file_format, is_grib, reporting_damage, require_extra
from xmmda.files.grib.cubes import as_models
from xmmda.files.grib.messages import scan
from xmmda.files.labels import restore_labels
from xmmda.files.netcdf.classic import require_whole
from xmmda.files.netcdf.fields import checked
from xmmda.files.netcdf.sizes import check_dimensions, check_sizes
from xmmda.files.output.conventions import FORMAT_VERSION, restore_metadata
from xmmda.files.output.layout import restore_layout
from xmmda.files.remote import Remote
from xmmda.files.reports import ioda
from xmmda.files.time.decoding import decode_times

PathLike = str | os.PathLike[str]

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
# An index is read whole, so it waits until the limits have been checked.
_UNDECODED["create_default_indexes"] = False
_ZARR: dict[str, Any] = {"engine": "zarr", "consolidated": False}


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name in front of complaints about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _indexed(data: xr.Dataset, path: Path | Remote) -> xr.Dataset:
    try:
        check_sizes(data, path)
    except LimitError:
        data.close()
        raise
    axes = {name: variable for name, variable in data.variables.items() if variable.dims == (name,)}
    indexed = data.assign_coords(xr.Coordinates(axes))
    indexed.set_close(data.close)
    return indexed


def _open(path: Path, group: str | None = None) -> xr.Dataset:
    kind = file_format(path)
    if kind is None:
        raise FileError(
            f"{path}: is not NetCDF, Zarr or GRIB; check the path, and unpack it if it is an archive"
        )
    if kind in REPORTS:
        raise FileError(f"{path}: is {REPORTS[kind]}, which holds no forecast; open it as observations")
    if kind == "zarr":
        require_extra(path, "zarr", "zarr")
        return _indexed(xr.open_dataset(path, group=group, **_ZARR, **_UNDECODED), path)
    if kind == "classic":
        require_whole(path)
        return _indexed(xr.open_dataset(path, engine="netcdf4", lock=NETCDF_LOCK, **_UNDECODED), path)
    store = open_store(path)
    store = store.get_child_store(group) if group else store
    # xarray reads text as it opens a file.
    check_dimensions(store.get_dimensions(), path)
    data = xr.open_dataset(store, **_UNDECODED)
    data.encoding["source"] = str(path.absolute())
    return _indexed(data, path)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    with NETCDF_LOCK, reporting_damage(path), naming(path), warnings.catch_warnings():
        # Such as two marks for missing values, both of which are honoured.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        yield


def _decoded(data: xr.Dataset, path: Path | Remote) -> xr.Dataset:
    version = data.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    newest = ERRORS_VERSION if ERRORS_ATTRIBUTE in data.attrs else FORMAT_VERSION
    if float(version) > newest:
        data.close()
        raise FileError(
            f"{path}: has format version {version}, and this xmmda reads up to {newest}; upgrade xmmda"
        )
    whole = checked(data, path, is_ours=VERSION_ATTRIBUTE in data.attrs)
    whole = restore_layout(restore_labels(decode_times(restore_metadata(whole))))
    whole.set_close(data.close)
    return whole


def _open_remote(source: Remote) -> xr.Dataset:
    if source.kind == "zarr":
        require_extra(source, "zarr", "zarr")
    with reporting_damage(source), naming(source), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        data = _indexed(source.open(**_UNDECODED), source)
        if not data.variables:
            raise FileError(
                f"{source}: no variable is found; name a group that has some, or consolidate the store's "
                "metadata if its server lists no folders"
            )
        return _decoded(data, source)


def open_lazily(source: PathLike | Remote) -> xr.Dataset:
    """A file with its coordinates in memory and its fields still on disk."""
    if isinstance(source, Remote):
        return _open_remote(source)
    path = Path(source).expanduser()
    if is_grib(path):
        with naming(path):
            first, *others = as_models(scan(path), (), observed=False).values()
        if others:
            raise FileError(f"{path}: holds several centres' forecasts; open it with open_ensembles")
        return first
    with _opening(path):
        return _decoded(_open(path), path)


def open_file(path: PathLike) -> xr.Dataset:
    """One file as it is, in memory and closed again, with times decoded and labels restored."""
    with open_lazily(path) as data, reporting_damage(Path(path)):
        return data.compute()


def _has_fields(data: xr.Dataset) -> bool:
    return any(field.ndim and not describes_fields(name, field.variable) for name, field in data.items())


def _group_names(path: Path) -> list[str]:
    kind = file_format(path)
    if kind != "hdf5":
        return sorted(xr.open_groups(path, **_ZARR, **_UNDECODED)) if kind == "zarr" else ["/"]
    # xarray's open_groups would wait for the lock that is held here.
    with open_store(path) as store:
        return [group.path for group in groups_of(store.ds)]


def undecoded_groups(path: Path) -> dict[str, xr.Dataset]:
    """Every group by its path, with its times as numbers."""
    with _opening(path):
        return {name: _open(path, name.strip("/")) for name in _group_names(path)}


def decoded(data: xr.Dataset, path: Path) -> xr.Dataset:
    """One of those, as ``open_lazily`` would give it."""
    with NETCDF_LOCK, reporting_damage(path):
        return _decoded(data, path)


def open_groups(path: Path | Remote) -> dict[str, xr.Dataset]:
    """The root under the name ``""``, or, if it has no fields, each group that has, with what it inherits."""
    root = open_lazily(path)
    if isinstance(path, Path) and ioda.is_ioda(groups := ioda.grouped(root)):
        with root, reporting_damage(path), naming(path):
            return {"": ioda.as_dataset(groups, path)}
    if _has_fields(root) or isinstance(path, Remote):
        return {"": root}
    found = {}
    with _opening(path):
        groups = {name: _open(path, name) for name in _group_names(path)}
        if ioda.is_ioda(groups):
            return {"": ioda.as_dataset(groups, path)}
        for name, group in groups.items():
            if _has_fields(group):
                for parent in (groups[str(each)] for each in PurePosixPath(name).parents):
                    above = {n: v for n, v in parent.variables.items() if n not in group.variables}
                    inherited = {n: v for n, v in above.items() if v.sizes.items() <= group.sizes.items()}
                    group = group.assign_coords(inherited)
                found[name.strip("/").replace("/", "-")] = _decoded(group, path)
    return found or {"": root}
