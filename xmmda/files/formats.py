"""What kind of file a path holds, from its first bytes, and what to say if it cannot be read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from xmmda.exceptions import FileError, XmmdaError, XmmdaWarning
from xmmda.files.remote import Remote, reporting_failure

AGAIN = "download or write it again"

_READ = {
    "classic": rb"CDF[\x01\x02\x05]",
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF",
    "bufr": rb"(?!GRIB).{0,120}?BUFR...[\x00-\x04]",
    "obs_seq": rb"\s*obs_sequence\s",
}
# The formats that hold nothing but observations.
REPORTS = {"bufr": "BUFR", "obs_seq": "a DART obs_seq file"}
# A bulletin's heading or a record's length may come first.
_GRIB = rb".*?GRIB...[\x01\x02]"
# The first name in the ZIP archive of one of DWD's stations.
STATION_ARCHIVE = rb"PK\x03\x04.{26}(Metadaten|produkt)_"
_UNPACK, _TO_TABLE = "unpack it", "convert it to a CSV table"
_NOT_READ = {
    rb".{4,8}?obs_sequence": (
        "a binary DART obs_seq file",
        "have obs_sequence_tool copy it with write_binary_obs_sequence = .false.",
    ),
    rb"\xff\xffODA": ("ODB", f"{_TO_TABLE}, as odc can"),
    rb"\x0e\x03\x13\x01": ("HDF4", "convert it to NetCDF"),
    rb"II\*\x00|MM\x00\*": ("TIFF", "convert it to NetCDF, as gdal_translate can"),
    rb"PAR1[\x00-\x1f]": ("Parquet", _TO_TABLE),
    rb"PK\x03\x04": ("a ZIP archive or a spreadsheet", f"save a spreadsheet as CSV, or {_UNPACK}"),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", "save a spreadsheet as CSV"),
    rb"\x1f\x8b": ("compressed with gzip", _UNPACK),
    rb"BZh\d1AY": ("compressed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("compressed with xz", _UNPACK),
    rb".{257}ustar[\x00 ]": ("a tar archive", _UNPACK),
    rb"%PDF-": ("PDF", "download the data, not the document"),
    rb"\s*<(?i:!doctype html|html|\?xml)": ("HTML or XML", "a failed download often leaves such a page"),
    rb"\s*(\[\s*)?\{\s*\"": ("JSON", _TO_TABLE),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file with git lfs pull"),
    rb"([\d/: ]+\n)?(METAR |SPECI )?[A-Z]\w{3} \d{6}Z ": ("raw METAR", _TO_TABLE),
    rb"[A-Z]{2}\w{9}\d{6}[A-Z]{2}\w\w[ \d-]{5}": ("GHCN's fixed-width .dly", "download the station's CSV"),
    rb" *-?\d+\.\d{5} +-?\d+\.\d{5}[^\n]{80}FM-\d": ("LITTLE_R", _TO_TABLE),
}


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2056)
    except FileNotFoundError:
        raise FileError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise FileError(
            f"{path}: cannot be read ({error.strerror}); check the path and permissions"
        ) from error


def is_grib(path: Path | Remote) -> bool:
    """Whether a path, which may hold anything, is a GRIB file."""
    try:
        return file_format(path) == "grib"
    except FileError:
        return False


def file_format(path: Path | Remote) -> str | None:
    """'classic', 'hdf5', 'grib', 'zarr', one of ``REPORTS``, or None for what may be a table.

    Others are refused by name.
    """
    if isinstance(path, Remote):
        return path.kind
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise FileError(f"{path}: is a folder but no Zarr store; name its files, as in '{path}/*.nc'")
    head = _head(path)
    if not head:
        raise FileError(f"{path}: the file is empty; {AGAIN}")
    for kind, signature in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if re.match(STATION_ARCHIVE, head, re.DOTALL):
        return None
    for signature, (name, remedy) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL) and not head.startswith(b"GRIB"):
            raise FileError(f"{path}: is {name}, not NetCDF, Zarr, GRIB or a table; {remedy}")
    return "grib" if re.match(_GRIB, head, re.DOTALL) else None


def require_extra(path: Path | Remote, module: str, extra: str) -> None:
    """Say how to install an optional format."""
    if find_spec(module) is None:
        raise FileError(f"{path}: this format needs {module}; install it with pip install 'xmmda[{extra}]'")


@contextmanager
def reporting_damage(path: Path | Remote) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    if isinstance(path, Remote):
        with reporting_failure(path.url):
            yield
        return
    try:
        yield
    except (XmmdaError, XmmdaWarning, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own family of errors.
        cause = (getattr(error, "strerror", None) or str(error) or type(error).__name__).splitlines()[0]
        raise FileError(f"{path}: is truncated or damaged ({cause}); {AGAIN}") from error
