"""The length that a classic NetCDF file should have. The library reads a short one as zeros."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self.integer(4) & 0xFF
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def integer(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise EOFError("the header is cut short")
        return int.from_bytes(raw, "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def entries(self) -> range:
        self.integer(4)
        return range(self.count())

    def skip_values(self, item_bytes: int = 1) -> None:
        self._file.seek(_padded(self.count() * item_bytes), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_TYPE_BYTES[self.integer(4)])


def expected_length(path: Path) -> int:
    """The offset at which the last value ends, according to the header."""
    with path.open("rb") as file:
        header = _Header(file)
        records = header.count()
        lengths = []
        for _ in header.entries():
            header.skip_values()
            lengths.append(header.count())
        header.skip_attributes()
        ends, in_records = [0], []
        for _ in header.entries():
            header.skip_values()
            shape = [lengths[header.count()] for _ in range(header.count())]
            header.skip_attributes()
            size = _TYPE_BYTES[header.integer(4)] * math.prod(length or 1 for length in shape)
            header.count()
            begin = header.integer(header.offset_bytes)
            if shape[:1] == [0]:
                in_records.append((begin, size))
            else:
                ends.append(begin + size)
    still_streaming = records == 256**header.count_bytes - 1
    if records and not still_streaming:
        # A lone record variable is stored without padding.
        stride = sum(_padded(size) if len(in_records) > 1 else size for _, size in in_records)
        ends += [begin + (records - 1) * stride + size for begin, size in in_records]
    return max(ends)
