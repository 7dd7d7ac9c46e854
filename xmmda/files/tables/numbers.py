"""Columns of text as numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xmmda.exceptions import InputError

MISSING = frozenset(
    (
        "",
        *[
            "na",
            "n/a",
            "n.a.",
            "nan",
            "nat",
            "null",
            "none",
            "missing",
            "m",
            "mm",
            "-",
            "--",
            "---",
            "–",
            "—",
            "?",
            ".",
            "#n/a",
            "***",
            "///",
        ],
    )
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_ANGLE = re.compile(
    r"([NSEW])?\s*([+-]?)([\d.,]+)\s*[°º]?\s*(?:([\d.,]+)\s*['′]\s*)?(?:([\d.,]+)\s*(?:\"|″|'')\s*)?([NSEW])?",
    re.IGNORECASE,
)


@dataclass
class Column:
    """A column's heading and cells, and the line that each cell is on."""

    name: str
    cells: list[str]
    lines: list[int]
    units: str | None = None
    heading: str = ""  # as the file has it, where ``name`` is its role or the user's name for it
    is_given: bool = False  # and not read from the table's rows

    def complaint(self, cell: str, problem: str) -> InputError:
        """An error that points at the first place where a cell occurs."""
        line = self.lines[self.cells.index(cell)]
        return InputError(f"line {line}: {cell!r} in the column {self.name!r} {problem}")


def _plain(cell: str) -> str:
    """Without the typographic minus, spaces between thousands, and a spreadsheet's marks of text."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return re.sub(r"^'|^=\"|\"$|(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))


def decimal_mark(columns: Iterable[Column], delimiter: str) -> str:
    """The decimal mark that the table's numbers show."""
    columns = list(columns)
    if not any("," in cell for column in columns for cell in column.cells):
        return "."
    votes = {".": 0, ",": 0}
    doubtful = None
    for column in columns:
        for cell in dict.fromkeys(column.cells):
            plain = _plain(cell).rstrip("°NSEW ")
            marks = re.findall(r"[.,]", plain)
            if not marks or not _NUMBER.fullmatch(plain):
                continue
            if _MAY_BE_THOUSANDS.fullmatch(plain):
                doubtful = doubtful or ((column, cell) if marks == [","] else None)
            elif marks.count(marks[-1]) == 1:
                votes[marks[-1]] += 1
    if not any(votes.values()) and doubtful and delimiter != ";":
        raise doubtful[0].complaint(
            doubtful[1], "may have a decimal comma or thousands; give decimal=',' or '.'"
        )
    return "," if votes[","] > votes["."] or not any(votes.values()) else "."


def _number(cell: str, decimal: str) -> float:
    plain, other = _plain(cell), "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(plain):
        plain = plain.replace(other, "")
    if other in plain or "_" in plain:
        raise ValueError(cell)
    return float(plain.replace(",", "."))


def _angle(cell: str, decimal: str) -> float:
    parts = _ANGLE.fullmatch(cell.replace("−", "-"))
    if parts is None:
        return _number(cell, decimal)
    before, sign, degrees, minutes, seconds, after = parts.groups()
    size: float = sum(
        float((p or "0").replace(",", ".")) / 60**i for i, p in enumerate((degrees, minutes, seconds))
    )
    return -size if sign == "-" or (before or after or "").upper() in ("S", "W") else size


def read_numbers(column: Column, decimal: str, *, angles: bool = False) -> NDArray[np.float64]:
    """The cells as floats, NaN where missing. Angles may have a hemisphere, minutes and seconds."""
    if decimal == "." and not any("_" in cell for cell in column.cells):
        try:
            return np.array(column.cells, dtype=np.float64)
        except ValueError:
            pass
    values = {}
    for cell in dict.fromkeys(column.cells):
        try:
            values[cell] = (
                np.nan if cell.lower() in MISSING else (_angle if angles else _number)(cell, decimal)
            )
        except ValueError:
            problem = f"is not a number with the decimal mark {decimal!r}; correct it, or name it in missing="
            raise column.complaint(cell, problem) from None
    return np.array([values[cell] for cell in column.cells], dtype=np.float64)
