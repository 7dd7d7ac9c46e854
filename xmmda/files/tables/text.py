"""The bytes of a table as text, however it was saved."""

from __future__ import annotations

import codecs
import io
import re
import warnings
import zipfile
from pathlib import Path

from xmmda import limits
from xmmda.exceptions import FileError, OptionError, XmmdaWarning
from xmmda.files.formats import STATION_ARCHIVE, reporting_damage

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
# Where a spreadsheet would begin a formula. Some split cells at semicolons, tabs and line ends.
_CELL = r"(^|[;\t\r\n])"
_FORMULA = r"""(?='*[\s"]*[=+\-@＝＋－＠])"""


def guarded(text: str) -> str:
    """With an apostrophe before whatever would be a formula, which is how spreadsheets mark text."""
    return re.sub(_CELL + _FORMULA, r"\1'", text)


def unguarded(text: str) -> str:
    """The text that ``guarded`` was given."""
    return re.sub(f"{_CELL}'{_FORMULA}", r"\1", text) if "'" in text else text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and head.count(0) <= 0.55 * len(head):
            return encoding
    return None


def _check_size(path: Path, size: int) -> None:
    limits.check_limit(f"{path}: the table's size in bytes", size, limits.TABLE_BYTES, "split the file")


def read_table_and_notes(path: Path, encoding: str | None) -> tuple[str, str]:
    """A table's text, and that in which its stations may be described: its own, or its archive's."""
    _check_size(path, path.stat().st_size)
    raw = path.read_bytes()
    if not re.match(STATION_ARCHIVE, raw, re.DOTALL):
        text = _decoded(raw, path, encoding)
        return text, text
    with reporting_damage(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        texts = {
            name: archive.read(name).decode("latin-1") for name in archive.namelist() if name.endswith(".txt")
        }
    tables = [name for name in texts if name.startswith("produkt_")]
    if len(tables) != 1:
        raise FileError(f"{path}: has {len(tables)} tables named produkt_*.txt; unpack it, and name one")
    return texts.pop(tables[0]), "\n".join(texts.values())


def _decoded(raw: bytes, path: Path, encoding: str | None) -> str:
    """Bytes that are not Unicode are read as Windows' Western code page, with a warning."""
    encoding = encoding or _marked_encoding(raw)
    if encoding is None and b"\0" in raw:
        raise FileError(
            f"{path}: has NUL bytes but is not NetCDF or GRIB; save a spreadsheet as CSV, or unpack it"
        )
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise OptionError(f"encoding={encoding!r} is unknown; give one such as 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise FileError(f"{path}: line {line} is not {encoding} text; give the right encoding=") from None
        warnings.warn(
            f"{path}: line {line} is not UTF-8, so cp1252 is assumed; give encoding= if names look wrong",
            XmmdaWarning,
            stacklevel=5,
        )
        # Byte by byte, as a file that is mostly UTF-8 may have had a line added in a legacy editor.
        legacy = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        text = raw.decode("utf-8", "surrogateescape").translate(legacy)
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text
