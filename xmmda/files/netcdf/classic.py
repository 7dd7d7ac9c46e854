"""The length that a classic NetCDF file should have. The library reads a short one as zeros."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

from xmmda.exceptions import FileError
from xmmda.files.formats import AGAIN

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads a header, and raises ValueError at anything that cannot be in one."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._length = file, length
        version = self.integer(4) & 0xFF
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def integer(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise ValueError("the header is cut short")
        return int.from_bytes(raw, "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def below(self, limit: int) -> int:
        count = self.count()
        if count >= limit:
            raise ValueError(f"the header has {count} where less than {limit} belongs")
        return count

    def items(self) -> range:
        return range(self.below(self._length))

    def entries(self) -> range:
        self.integer(4)
        return self.items()

    def type_bytes(self) -> int:
        code = self.integer(4)
        if code not in _TYPE_BYTES:
            raise ValueError(f"the header names the unknown type {code}")
        return _TYPE_BYTES[code]

    def skip_values(self, item_bytes: int = 1) -> None:
        self._file.seek(_padded(len(self.items()) * item_bytes), 1)

    def skip_name(self) -> None:
        # The library copies a name into a buffer of this size.
        self._file.seek(_padded(self.below(257)), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_name()
            self.skip_values(self.type_bytes())


def _expected_length(path: Path) -> int:
    """The offset at which the last value ends, according to the header."""
    with path.open("rb") as file:
        header = _Header(file, path.stat().st_size)
        records = header.count()
        lengths: list[int] = []
        for _ in header.entries():
            header.skip_name()
            lengths.append(header.count())
        header.skip_attributes()
        ends, in_records = [0], []
        for _ in header.entries():
            header.skip_name()
            shape = [lengths[header.below(len(lengths))] for _ in header.items()]
            header.skip_attributes()
            size = header.type_bytes() * math.prod(length or 1 for length in shape)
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


def require_whole(path: Path) -> None:
    """Refuse a file whose header is damaged, or that ends before its last value."""
    try:
        length, expected = path.stat().st_size, _expected_length(path)
    except ValueError as error:
        raise FileError(f"{path}: is truncated or damaged ({error}); {AGAIN}") from None
    if length < expected:
        # A damaged header may promise more digits than Python will print.
        raise FileError(f"{path}: is truncated ({length} of {min(expected, 2**63)} bytes); {AGAIN}")
