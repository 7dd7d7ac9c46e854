"""A table's columns as arrays of text. Whatever needs Python is done once for each different cell."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xmmda.exceptions import InputError

TEXT = np.dtypes.StringDType()
Cells = NDArray[Any]  # of TEXT, which NumPy's annotations do not cover
Index = NDArray[np.intp]
Distinct = tuple[list[str], Index]


@dataclass(eq=False)
class Column:
    """A column's heading and cells, and the line that each cell is on."""

    name: str
    cells: Cells
    lines: Index
    units: str | None = None
    heading: str = ""  # as the file has it, where ``name`` is its role or the user's name for it
    is_given: bool = False  # and not read from the table's rows

    @cached_property
    def has_commas(self) -> bool:
        return bool(holds(self.cells, ",").any())

    @cached_property
    def floats(self) -> NDArray[np.float64] | None:
        """The cells, if each is empty or a bare number, and all have one decimal mark."""
        is_filled = self.cells != ""
        cells = self.cells if is_filled.all() else self.cells[is_filled]
        values = np.full(len(is_filled), np.nan)
        try:
            values[is_filled] = np.strings.replace(cells, ",", ".") if self.has_commas else cells
        except ValueError:
            return None
        # Python takes underscores between digits.
        is_odd = holds(cells, "_").any() or (self.has_commas and holds(cells, ".").any())
        return None if is_odd else values

    def complaint(self, cell: str, problem: str) -> InputError:
        """An error that points at the first place where a cell occurs."""
        line = self.lines[np.argmax(self.cells == cell)]
        return InputError(f"line {line}: {cell!r} in the column {self.name!r} {problem}")


def repeated(cell: str, size: int) -> Cells:
    return np.broadcast_to(np.array(cell, TEXT), size)


def distinct(cells: Cells) -> Distinct:
    """The different cells in order of appearance, and which of them each cell is."""
    if 0 < np.strings.str_len(cells).max(initial=0) <= 8:
        # Eight bytes are one integer, which is far quicker to hash.
        with suppress(UnicodeError):
            index, packed = pd.factorize(cells.astype("S8").view(np.uint64))
            return packed.view("S8").astype(str).tolist(), index
    index, texts = pd.factorize(cells.astype(object))
    return texts.tolist(), index


def combined(function: Callable[..., str], first: Distinct, *others: Distinct) -> Distinct:
    """A function of the cells in each row. Its results may repeat."""
    texts, index = first
    arguments = [texts]
    for more, own in others:
        index, pairs = pd.factorize(index * len(more) + own)
        arguments = [[each[i] for i in (pairs // len(more)).tolist()] for each in arguments]
        arguments.append([more[i] for i in (pairs % len(more)).tolist()])
    return list(map(function, *arguments)), index


def spread(texts: list[str], index: Index) -> Cells:
    """The inverse of ``distinct``."""
    return np.array(texts, object)[index].astype(TEXT)


def mapped(function: Callable[..., str], *columns: Cells) -> Cells:
    """As ``combined``, from cells to cells."""
    return spread(*combined(function, *map(distinct, columns)))


def blanked(cells: Cells, where: NDArray[np.bool_]) -> Cells:
    """The cells with some made empty."""
    if where.any():
        cells = cells.copy()
        cells[where] = ""
    return cells


def holds(cells: Cells, text: str) -> NDArray[np.bool_]:
    """Which cells have a text in them."""
    return np.strings.find(cells, text) >= 0
