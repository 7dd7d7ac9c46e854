"""Columns of text as numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from xmmda.files.tables.cells import Cells, Column, distinct, holds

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
_VOTES = 1000  # of a column, on its decimal mark
_ANGLE = re.compile(
    r"([NSEW])?\s*([+-]?)([\d.,]+)\s*[°º]?\s*(?:([\d.,]+)\s*['′]\s*)?(?:([\d.,]+)\s*(?:\"|″|'')\s*)?([NSEW])?",
    re.IGNORECASE,
)


def _plain(cell: str) -> str:
    """Without the typographic minus, spaces between thousands, and a spreadsheet's marks of text."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return re.sub(r"^'|^=\"|\"$|(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))


def _holding(column: Column, marks: str) -> Iterator[str]:
    """The different cells that have one of some marks. The column is gone through only as far as needed."""
    seen: set[str] = set()
    for start in range(0, len(column.cells), 10 * _VOTES):
        cells = column.cells[start : start + 10 * _VOTES]
        new = dict.fromkeys(cells[np.any([holds(cells, mark) for mark in marks], axis=0)].tolist())
        yield from (cell for cell in new if cell not in seen)
        seen.update(new)


def _marks(column: Column, doubtful: list[tuple[Column, str]]) -> Iterator[str]:
    """The decimal mark of each number that shows it. One whose comma may part thousands is noted."""
    for cell in _holding(column, ".,"):
        plain = _plain(cell).rstrip("°NSEW ")
        marks = re.findall(r"[.,]", plain)
        if not marks or not _NUMBER.fullmatch(plain):
            continue
        if _MAY_BE_THOUSANDS.fullmatch(plain):
            doubtful += [(column, cell)] * (marks == [","] and not doubtful)
        elif marks.count(marks[-1]) == 1:
            yield marks[-1]


def decimal_mark(columns: Iterable[Column], delimiter: str) -> str:
    """The decimal mark that the table's numbers show."""
    columns = list(columns)
    with_commas = (_holding(column, ",") for column in columns if column.has_commas)
    # The commas in names say nothing of numbers.
    if not any(re.search(r"\d,|,\d", cell) for cells in with_commas for cell in cells):
        return "."
    doubtful: list[tuple[Column, str]] = []
    votes = [mark for column in columns for mark in islice(_marks(column, doubtful), _VOTES)]
    if not votes and doubtful and delimiter != ";":
        column, cell = doubtful[0]
        raise column.complaint(cell, "may have a decimal comma or thousands; give decimal=',' or '.'")
    return "," if votes.count(",") > votes.count(".") or not votes else "."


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


def are_plain(cells: Cells, decimal: str = ".,") -> NDArray[np.bool_]:
    """Which cells have digits, and nothing else but signs, exponents and these decimal marks."""
    digits = np.strings.strip(cells, f"+-{decimal}")
    return np.asarray((digits != "") & (np.strings.lstrip(digits, f"0123456789eE+-{decimal}") == ""))


def read_numbers(column: Column, decimal: str, *, angles: bool = False) -> NDArray[np.float64]:
    """The cells as floats, NaN where missing. Angles may have a hemisphere, minutes and seconds."""
    has_other_mark = (
        column.has_commas if decimal == "." else not column.has_commas and holds(column.cells, ".").any()
    )
    if column.floats is not None and not has_other_mark:
        return column.floats
    values = np.empty(len(column.cells))
    is_plain = are_plain(column.cells, decimal)
    plain = column.cells[is_plain]
    try:
        values[is_plain] = plain if decimal == "." else np.strings.replace(plain, ",", ".")
    except ValueError:
        is_plain[:] = False
    others, index = distinct(column.cells[~is_plain])
    numbers = []
    for cell in others:
        try:
            numbers.append(
                np.nan if cell.lower() in MISSING else (_angle if angles else _number)(cell, decimal)
            )
        except ValueError:
            problem = f"is not a number with the decimal mark {decimal!r}; correct it, or name it in missing="
            raise column.complaint(cell, problem) from None
    values[~is_plain] = np.array(numbers)[index]
    return values
