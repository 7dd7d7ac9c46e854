"""Replace a file all at once or not at all."""

from __future__ import annotations

import errno
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from xmmda.exceptions import FileError, XmmdaError

_NO_ROOM = {
    errno.ENOSPC: "the disk is full, so free some space",
    errno.EDQUOT: "your share of the disk is full, so free some space",
    errno.EFBIG: "the space for one file is limited here, so raise the limit or write less at once",
}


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
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}")


def _temporaries(target: Path, suffix: str) -> list[Path]:
    stem = glob.escape(target.stem[:100])
    return list(target.parent.glob(f".{stem}.{'[0-9a-f]' * 8}.partial{glob.escape(suffix)}"))


def set_aside(target: Path) -> list[Path]:
    """The old store, while it is being replaced or if its writer was killed at that."""
    return _temporaries(target, ".old")


def _settle(target: Path) -> None:
    """Put back a store that has stepped aside, unless the new one has taken its place."""
    for old in set_aside(target):
        if target.exists():
            # Under another name, so that half of it can never be put back.
            remove(old.rename(_temporary(target)))
        else:
            old.rename(target)


def replace(source: Path, target: Path) -> None:
    """A folder cannot be renamed over another, so the old one steps aside until the new one is in place."""
    if not source.is_dir():
        source.replace(target)
        return
    try:
        if target.exists():
            target.rename(_temporary(target).with_suffix(".old"))
        source.rename(target)
    finally:
        _settle(target)


def remove_leftovers(target: Path) -> None:
    """Clear up after killed writers of a file. No other writer may be at work."""
    if target.suffix == ".zarr" or target.is_dir():
        _settle(target)
    for path in _temporaries(target, target.suffix):
        remove(path)


def _fill(path: Path, size: int) -> None:
    with (path / "probe" if path.is_dir() else path).open("ab") as file:
        # A file system that compresses would find room for zeros.
        file.write(os.urandom(size))


def why_not_written(error: OSError, partial: Path) -> tuple[str, str]:
    """The cause and the remedy. HDF5 calls a full disk "Permission denied", so the system itself is asked."""
    try:
        _fill(partial, 2**20)
    except OSError as found:
        error = found if found.errno in _NO_ROOM else error
    return error.strerror or str(error), _NO_ROOM.get(error.errno or 0, "check the path and its permissions")


@contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """A temporary path, which is gone afterwards, and the file that ``path`` stands for."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileError(f"{path}: its folder {target.parent} does not exist; create it first")
    temporary = _temporary(target)
    try:
        is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
        if target.exists() and not target.is_file() and not (is_store and Path(path).suffix == ".zarr"):
            raise FileError(f"{path}: is a folder or a device; give the name of a file")
        yield temporary, target
    except OSError as error:
        if isinstance(error, XmmdaError):
            raise
        cause, remedy = why_not_written(error, temporary)
        raise FileError(f"{path}: not written ({cause}), and left as it was; {remedy}") from error
    finally:
        remove(temporary)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Fail now as writing would fail later. Only trying tells, as permissions do not show all causes."""
    with _beside(path) as (temporary, target):
        _fill(temporary, 4096)
        folder = target.parent.stat()
        # In a folder such as /tmp, all may add files but only owners may replace them.
        is_guarded = folder.st_mode & stat.S_ISVTX and target.exists()
        if is_guarded and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid):
            raise PermissionError(errno.EPERM, "it belongs to another user")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place if the block succeeds."""
    with _beside(path) as (temporary, target):
        yield temporary
        _flush(temporary)
        if target.is_file():
            shutil.copymode(target, temporary)
        replace(temporary, target)
        _flush_folder(target.parent)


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
