"""One NetCDF, Zarr or GRIB file, decoded, or an error that says what is wrong with it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from xmmda.disk import ERRORS_ATTRIBUTE, ERRORS_VERSION, VERSION_ATTRIBUTE
from xmmda.disk.locking import NETCDF_LOCK
from xmmda.exceptions import FileError, InputError, XmmdaError
from xmmda.files.classic import expected_length
from xmmda.files.grib import open_grib
from xmmda.files.labels import restore_labels
from xmmda.files.output.conventions import FORMAT_VERSION, restore_metadata
from xmmda.files.output.layout import restore_layout
from xmmda.files.time.decoding import decode_times

PathLike = str | os.PathLike[str]
_AGAIN = "download or write it again"


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name in front of complaints about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def file_format(path: Path) -> str | None:
    """What a file is, from its first bytes: 'classic', 'hdf5', 'grib', 'zarr' or None."""
    try:
        if path.is_dir():
            if any((path / name).exists() for name in ("zarr.json", ".zgroup")):
                return "zarr"
            raise FileError(f"{path}: is a folder but no Zarr store; name its files, as in '{path}/*.nc'")
        with path.open("rb") as file:
            head = file.read(2056)
    except FileNotFoundError:
        raise FileError(f"{path}: no such file; check the path") from None
    except FileError:
        raise
    except OSError as error:
        raise FileError(
            f"{path}: cannot be read ({error.strerror}); check the path and permissions"
        ) from error
    if not head:
        raise FileError(f"{path}: the file is empty; {_AGAIN}")
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "classic"
    if any(head[offset:].startswith(b"\x89HDF") for offset in (0, 512, 1024, 2048)):
        return "hdf5"
    start = head.find(b"GRIB")
    return "grib" if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def require_extra(path: Path, module: str, extra: str) -> None:
    """Say how to install an optional format."""
    if find_spec(module) is None:
        raise FileError(f"{path}: this format needs {module}; install it with pip install 'xmmda[{extra}]'")


def _open_raw(path: Path) -> xr.Dataset:
    kind = file_format(path)
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if kind is None:
        raise FileError(
            f"{path}: is not NetCDF, Zarr or GRIB; check the path, and unpack it if it is an archive"
        )
    if kind == "grib":
        require_extra(path, "cfgrib", "grib")
        return open_grib(path, options)
    if kind == "zarr":
        require_extra(path, "zarr", "zarr")
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    if kind == "classic" and path.stat().st_size < (expected := expected_length(path)):
        raise FileError(f"{path}: is truncated ({path.stat().st_size} of {expected} bytes); {_AGAIN}")
    return xr.open_dataset(path, engine="netcdf4", lock=NETCDF_LOCK, **options)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (XmmdaError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own family of errors.
        cause = (getattr(error, "strerror", None) or str(error) or type(error).__name__).splitlines()[0]
        raise FileError(f"{path}: is truncated or damaged ({cause}); {_AGAIN}") from error


def open_lazily(source: PathLike) -> xr.Dataset:
    """A file with its coordinates in memory and its fields still on disk."""
    path = Path(source).expanduser()
    with NETCDF_LOCK, _reporting_damage(path), naming(path), warnings.catch_warnings():
        # Such as two marks for missing values, both of which are honoured.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        data = _open_raw(path)
        version = data.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
        newest = ERRORS_VERSION if ERRORS_ATTRIBUTE in data.attrs else FORMAT_VERSION
        if float(version) > newest:
            data.close()
            raise FileError(
                f"{path}: has format version {version}, and this xmmda reads up to {newest}; upgrade xmmda"
            )
        for coordinate in data.coords.variables.values():
            coordinate.load()
        decoded = restore_layout(restore_labels(decode_times(restore_metadata(data))))
    if decoded is not data:
        decoded.set_close(data.close)
    return decoded


def open_file(path: PathLike) -> xr.Dataset:
    """One file as it is, in memory and closed again, with times decoded and labels restored."""
    with open_lazily(path) as data, _reporting_damage(Path(path)):
        return data.compute()
