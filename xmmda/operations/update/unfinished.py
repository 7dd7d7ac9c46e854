"""Whether a table ends in the middle of a row. Other formats tell by themselves when they are cut short."""

from __future__ import annotations

import re
from pathlib import Path

from xmmda.files.formats import file_format

_TAIL_BYTES = 2**16
_SEPARATOR = re.compile(rb"[,;|]|\s+")


def is_cut_table(path: Path) -> bool:
    """Many whole tables lack a last line end, so that line must also be a row, and a short one."""
    if file_format(path) is not None:
        return False
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return False
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        *lines, last = map(bytes.strip, re.split(rb"[\r\n]", file.read().replace(b"\0", b"")))
    # The first is the heading, or a part of a line.
    rows = [_SEPARATOR.split(line) for line in lines[1:] if line and _opening(line) == _opening(last)]
    if not rows:
        return False
    cells = _SEPARATOR.split(last)
    widths = [len(row[-1]) for row in rows if len(row) == len(cells) and row[-1]]
    return len(cells) < min(map(len, rows)) or len(cells[-1]) < min(widths, default=0)


def _opening(line: bytes) -> bytes:
    """The form of the first cell and its separator, which tells a row from a note below the table."""
    first = line[: found.start() + 1] if (found := _SEPARATOR.search(line)) else line
    return re.sub(rb"\d+", b"0", re.sub(rb"[A-Za-z\x80-\xff]+", b"a", first))
