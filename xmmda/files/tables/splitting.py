"""A text as rows of cells. The csv module reads what is odd, and NumPy the blocks that are not."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from xmmda.exceptions import InputError
from xmmda.files.tables.cells import TEXT, Cells

Row = tuple[int, list[str]]  # the line's number and its cells

# So many cells, or characters, are held as Python objects at a time.
BLOCK = 10_000
_COMMENT = re.compile(r"#([\s#=*-]|$)|```")


def lines_of(text: str, comments: set[int]) -> Iterator[str]:
    """The lines of a text. The numbers of those that are comments are noted before they come."""

    def blocks() -> Iterator[list[str]]:
        start = above = 0
        while start < len(text):
            end = text.find("\n", start + BLOCK) + 1 or len(text)
            block = text[start:end]
            lines = io.StringIO(block).readlines()
            for i, line in enumerate(lines if "#" in block or "`" in block else ()):
                if _COMMENT.match(line):
                    comments.add(above + i + 1)
                    # A quote in a remark must not swallow the rows under it.
                    lines[i] = line.replace('"', "") if line.count('"') % 2 else line
            yield lines
            start = end
            above += len(lines)

    return chain.from_iterable(blocks())


@dataclass(frozen=True)
class Splitter:
    """How a table's lines are split. Beyond its ``width``, if it has one, there are only remarks."""

    delimiter: str
    width: int | None = None

    def rows(self, lines: Iterable[str], above: int = 0) -> Iterator[Row]:
        """The rows that are not blank. No line is taken before it is needed."""
        is_spaced = self.delimiter == " "
        lines = (line.replace("\t", " ") for line in lines) if is_spaced else lines
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for raw in reader:
                if any(cells := list(map(str.strip, raw[: self.width]))):
                    # A mark of a comment that stands apart is no cell.
                    is_marked = is_spaced and cells[0] == "#" and len(cells) > 1
                    yield above + reader.line_num, cells[is_marked:]
        except csv.Error as error:
            raise InputError(
                f"cannot be split into cells ({error}); look for a quote that is not closed"
            ) from None

    def _regular(self, lines: list[str], size: int) -> Cells | None:
        """The cells, if each line is a row of this size, and the csv module would find the same."""
        text = "".join(lines)
        is_spaced = self.delimiter == " "
        is_quoted = '"' in text
        if self.width or not text.strip() or (is_spaced and (is_quoted or "#" in text or not text.isascii())):
            return None
        if is_quoted and (text.count('"') % 2 or ' "' in text.replace(f' "{self.delimiter}', "")):
            return None
        try:
            delimiter = None if is_spaced else self.delimiter
            cells = np.loadtxt(lines, object, comments=None, delimiter=delimiter, quotechar='"', ndmin=2)
        except ValueError:
            return None
        if cells.shape != (len(lines), size) or "\n" in cells[-1, -1]:
            return None
        # Stripping takes as long as splitting, and is seldom needed.
        edges = f"\n{text}\n".replace(self.delimiter, "\n").replace('"', "\n")
        is_padded = " \n" in edges or "\n " in edges or "\t" in edges or not text.isascii()
        return np.asarray(np.strings.strip(cells.astype(TEXT))) if is_padded else cells.astype(TEXT)

    def blocks(self, lines: Iterator[str], above: int, size: int) -> Iterator[tuple[int, Cells] | Row]:
        """What follows line ``above``: runs of regular rows, each with its first line, and single rows."""
        while block := list(islice(lines, BLOCK // size + 1)):
            end = above + len(block)
            if (cells := self._regular(block, size)) is not None:
                yield above + 1, cells
            else:
                # A quoted cell may run on beyond the block.
                for line, row in self.rows(chain(block, lines), above):
                    yield line, row
                    if line >= end:
                        end = line
                        break
            above = end
