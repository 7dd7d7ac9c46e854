"""Where in a text the table is: its delimiter, its headings, its row of units and its rows."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xmmda import limits
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files.tables.cells import TEXT, Cells, Index
from xmmda.files.tables.headings import ROLES, position, read_headings
from xmmda.files.tables.numbers import is_number
from xmmda.files.tables.services import SERVICES, service_of
from xmmda.files.tables.splitting import Row, Splitter, lines_of

_SAMPLE_LINES = 600
_SAMPLE_CELLS = 100
_SAMPLE_CHARACTERS = 200_000
_NUMBER_LIKE = re.compile(r"[+-]?\d([\d.,]|$)")
# USGS gives each column's width and type where others give units.
_FORMAT = re.compile(r"\d+[sdn]")


class Layout(NamedTuple):
    """A table's parts. ``units`` is empty if it has no row of them."""

    delimiter: str
    header: list[str]
    units: list[str]
    body: Cells  # (row, column)
    lines: Index


def _width(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _agreement(rows: list[Row]) -> int:
    """How many rows have the same number of cells, and more than one."""
    return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)


def _is_wordy(cells: list[str]) -> bool:
    some = cells[:_SAMPLE_CELLS]
    return 2 * sum(map(is_number, some)) <= len(some)


def _find_header(rows: list[Row], chosen: Collection[str]) -> tuple[int, int]:
    """How many coordinates the row that names most of them names, and its index."""
    plain = [width for _, cells in rows if (width := _width(cells)) > 1 and not cells[0].startswith("#")]
    usual = Counter(plain[-200:]).most_common(1)[0][0] if plain else 1
    best = (0, False), 0
    for i, (_, cells) in enumerate(rows):
        if _width(cells) >= usual - 1 and (i == 0 or _is_wordy(cells)):
            known = sum(heading.name in ROLES for heading in read_headings(cells))
            known += 2 * sum(position(heading, cells) is not None for heading in chosen)
            best = max(best, ((known, _width(cells) >= usual), -i))
    return best[0][0], -best[1]


def _delimiter(sample: list[str], chosen: Collection[str]) -> str:
    """The one that gives headings with rows under them, or else the most rows of one length."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = list(Splitter(delimiter).rows(sample))
        known, first = _find_header(rows, chosen)
        return known * (_agreement(rows[first:]) > 1 and len(rows[first][1]) > 1), _agreement(rows)

    # The comma goes last among equals, as it may be the decimal mark.
    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    spaces = (0, 0) if scores[best][0] else score(" ")
    return " " if spaces[0] or scores[best][1] < 2 <= spaces[1] else best


def _is_footer(cells: list[str], header: list[str]) -> bool:
    is_note = _width(header) > 2 and _width(cells) == 1 and bool(re.search(r"[^\W\d].* ", cells[0]))
    return is_note or cells[0].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average")


def _sample(text: str) -> list[str]:
    """The first lines, and fewer if they are long."""
    sample: list[str] = []
    size = 0
    for line in islice(lines_of(text, set()), _SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(sample) > 20:
            break
    return sample


def _splitter(
    sample: list[str], lines: Iterator[str], chosen: Collection[str]
) -> tuple[Splitter, Iterator[str], list[Row]]:
    """How the lines are split, the lines with blanks for those that are no rows, and unwritten headings."""
    text = "".join(sample)
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE):
        if declared[1] == '"':
            raise InputError("line 1 declares a quote as the delimiter; correct it")
        return Splitter(declared[1]), chain([""], islice(lines, 1, None)), []
    for pattern, headings in (service.unwritten for service in SERVICES if service.unwritten):
        if re.match(pattern, text):
            return Splitter(","), lines, [(0, headings.split(","))]
    for pattern in {service.framed for service in SERVICES if service.framed}:
        if found := re.search(pattern, text, re.MULTILINE):
            above = text.count("\n", 0, found.start())
            lines = ("" if i < above else line.replace('"', "") for i, line in enumerate(lines))
            return Splitter(";", found[0].count(";") + 1), lines, []
    return Splitter(_delimiter(sample, chosen)), lines, []


def _data_rows(
    blocks: Iterable[tuple[int, Cells] | Row], headings: tuple[list[str], ...], comments: set[int]
) -> Iterator[tuple[int, Cells] | Row]:
    """Without the comments, the blank rows, and those that repeat the headings or the units."""
    for line, cells in blocks:
        rows: Iterable[Row]
        if isinstance(cells, list):
            rows = [(line, cells)]
        else:
            is_odd = ~(cells != "").any(axis=1)
            for each in (each for each in headings if len(each) == cells.shape[1]):
                is_odd[(cells[:, 0] == each[0]) & (cells[:, -1] == each[-1])] = True
            if not is_odd.any() and (not comments or comments.isdisjoint(range(line, line + len(cells)))):
                yield line, cells
                continue
            rows = enumerate(cells.tolist(), line)
        yield from ((n, row) for n, row in rows if n not in comments and row not in headings and any(row))


def _body(
    blocks: Iterable[tuple[int, Cells] | Row], header: list[str], most: int, path: Path
) -> tuple[Cells, Index]:
    """The cells of at ``most`` so many rows, and their lines."""
    size, least = len(header), _width(header)
    body, lines = np.empty((most, size), TEXT), np.empty(most, np.intp)
    misfit = None
    end = 0
    for line, cells in blocks:
        if isinstance(cells, list):
            if misfit is None and (len(cells) < least or any(cells[size:])):
                misfit = end, len(cells)
            body[end, : len(cells)] = cells[:size]
            lines[end] = line
            end += 1
        else:
            body[end : end + len(cells)] = cells
            lines[end : end + len(cells)] = np.arange(line, line + len(cells))
            end += len(cells)
    while end and _is_footer(body[end - 1].tolist(), header):
        end -= 1
        warnings.warn(
            f"{path}: line {lines[end]}, {body[end, 0]!r}, is left out as a note or a total",
            XmmdaWarning,
            stacklevel=5,
        )
    if not end:
        raise InputError("there are headings but no rows; give at least one observation")
    if misfit and misfit[0] < end:
        raise InputError(
            f"line {lines[misfit[0]]} has {misfit[1]} cells under {size} headings; complete the row, and "
            "quote any cell that holds the delimiter"
        )
    return body[:end], lines[:end]


def find_layout(text: str, path: Path, chosen: Collection[str]) -> Layout:
    """The table in a text. ``chosen`` are headings that the user says it has."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    most = text.count("\n") + 1
    limits.check_rows(path, most - 2)
    sample = _sample(text)
    limits.check_cells(path, 1, max((line.count(mark) + 1 for line in sample for mark in ",;|\t"), default=0))
    comments: set[int] = set()
    splitter, lines, head = _splitter(sample, lines_of(text, comments), chosen)
    head += islice(splitter.rows(lines), len(sample))
    known, first = _find_header(head, chosen)
    if head and service_of([heading.text for heading in read_headings(head[0][1])]).framed:
        first = 0
    elif not known:
        raise InputError(
            "no row names the columns; start the table with headings such as 'time,lat,lon,temperature', "
            "or say which are which with columns="
        )
    header = head[first][1]
    limits.check_cells(path, most - 2, len(header))
    head += islice(splitter.rows(lines, head[-1][0]), 10)
    top = [row for row in head[first + 1 :] if row[1] != header]
    # Units may be commented out as the headings are, but then there is one for each.
    top = list(dropwhile(lambda row: row[0] in comments and len(row[1]) != len(header), top))
    units: list[str] = []
    if len(top) > 1 and (
        all(map(_FORMAT.fullmatch, top[0][1])) or not any(map(_NUMBER_LIKE.match, top[0][1]))
    ):
        units = top[0][1]
    blocks = chain(top, splitter.blocks(lines, head[-1][0], len(header)))
    body, numbers = _body(_data_rows(blocks, (header, units), comments), header, most, path)
    units = [] if all(map(_FORMAT.fullmatch, units)) else units
    return Layout(splitter.delimiter, header, units, body, numbers)
