"""Replace a file all at once or not at all."""

from __future__ import annotations

import errno
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from xmmda.exceptions import FileError, XmmdaError


def _flush(path: Path) -> None:
    for file in [item for item in path.rglob("*") if item.is_file()] if path.is_dir() else [path]:
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())


def _flush_folder(folder: Path) -> None:
    # Not every system lets a folder be opened.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    """A file or a Zarr store, if it is there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _replace(temporary: Path, target: Path) -> None:
    if not (temporary.is_dir() and target.exists()):
        temporary.replace(target)
        return
    # A folder cannot be renamed over another, so the old one steps aside until the new one is in place.
    old = temporary.with_suffix(".old")
    target.rename(old)
    try:
        temporary.rename(target)
    except BaseException:
        old.rename(target)
        raise
    remove(old)


def remove_leftovers(target: Path) -> None:
    """Remove what killed writers of a file left beside it. No other writer may be at work."""
    stem, suffix = glob.escape(target.stem[:100]), glob.escape(target.suffix)
    for path in target.parent.glob(f".{stem}.{'[0-9a-f]' * 8}.partial{suffix}"):
        remove(path)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileError(f"{path}: the folder {target.parent} does not exist; create it first")
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
    if target.exists() and not target.is_file() and not is_store:
        raise FileError(f"{path}: is a folder or a device; give the name of a file")
    temporary = target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield temporary
        _flush(temporary)
        if target.is_file():
            shutil.copymode(target, temporary)
        _replace(temporary, target)
        _flush_folder(target.parent)
    except OSError as error:
        if isinstance(error, XmmdaError):
            raise
        remedy = (
            "free some space" if error.errno in (errno.ENOSPC, errno.EFBIG) else "check space and permissions"
        )
        raise FileError(
            f"{path}: not written ({error.strerror or error}), and left as it was; {remedy}"
        ) from error
    finally:
        remove(temporary)


@contextmanager
def as_os_error() -> Iterator[None]:
    """The NetCDF library reports a full disk as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error


def write_plainly(data: xr.Dataset | xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write data that are in memory as they are, for xmmda itself to read back."""
    with atomic_path(path) as temporary, as_os_error():
        data.to_netcdf(temporary, engine="netcdf4")
