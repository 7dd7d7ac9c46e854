"""Whether the sections of GRIB 2 messages fit together. ecCodes may crash or hang on some that do not."""

from __future__ import annotations

import mmap
from pathlib import Path

from xmmda.exceptions import FileError
from xmmda.files.formats import AGAIN

# What may follow each section; 7 may lead back, for another field in the same message.
_NEXT = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_END = b"7777"


def _is_whole(data: mmap.mmap, start: int, end: int) -> bool:
    at, section, last = start + 16, 0, end - len(_END)
    if end > len(data) or data[last:end] != _END:
        return False
    while at < last:
        length = int.from_bytes(data[at : at + 4], "big")
        if length < 5 or data[at + 4] not in _NEXT[section]:
            return False
        at, section = at + length, data[at + 4]
    return (at, section) == (last, 7)


def require_whole_messages(path: Path) -> None:
    """Refuse a file with a damaged message. Only the sections' first bytes are read."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = 0
        while (start := data.find(b"GRIB", end)) >= 0:
            head = data[start : start + 16]
            if head[7:8] == b"\x02":
                end = start + int.from_bytes(head[8:], "big")
                if not _is_whole(data, start, end):
                    raise FileError(
                        f"{path}: is truncated or damaged (in the message at byte {start}); {AGAIN}"
                    )
            elif head[7:8] == b"\x01":
                return  # The lengths of large GRIB 1 messages have dialects, which are left to ecCodes.
            else:
                end = start + 4
