"""A column of observed values as a variable, with what its marks and its service say of it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.files.decisions import decide
from xmmda.files.quantities.units import parse_units, spelled_for_cf
from xmmda.files.tables.cells import Column, blanked, distinct, holds, mapped
from xmmda.files.tables.headings import ROLES
from xmmda.files.tables.numbers import MISSING, are_plain, is_number, read_numbers
from xmmda.files.tables.ragged import ROWS
from xmmda.files.tables.services import UNKNOWN, Measure, Service
from xmmda.grids.names import LEVEL

_TRACE = ("t", "tr", "trace")
_WITH_UNITS = re.compile(r"([+\-−]?[\d.,]*\d)\s*([^\d\s.,:+-].*)")
# Whatever its units are, this is no label.
_MEASURE = re.compile(r"[+\-−]?\d+[.,]\d+ ?([^\W\d]|[%°]).*")
_NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 99999.9, 999999.0)


def _words(column: Column) -> list[str]:
    """The different cells that are not plainly numbers."""
    return [] if column.floats is not None else distinct(column.cells[~are_plain(column.cells)])[0]


def _without_units(column: Column) -> Column:
    """Cells may repeat their heading's units, or all have the same where it has none."""
    words = [cell for cell in _words(column) if cell.lower() not in MISSING and cell.lower() not in _TRACE]
    if not column.units and not (words and _WITH_UNITS.fullmatch(words[0])):
        return column
    found = {cell: parts for cell in words if (parts := _WITH_UNITS.fullmatch(cell)) and not is_number(cell)}
    if not found:
        return column
    units = column.units or next(iter(found.values()))[2]
    same = {
        text
        for text in {parts[2] for parts in found.values()}
        if spelled_for_cf(text) == spelled_for_cf(units)
    }
    bare = {cell: parts[1] for cell, parts in found.items() if parts[2] in same}
    # Labels such as 2m and 12h are written without a space.
    is_measure = column.name in ROLES or any(re.search(r"[ .,%°]", cell) for cell in bare)
    if not (column.units or (is_measure and parse_units(units) is not None)):
        return column
    return replace(column, cells=mapped(lambda cell: str(bare.get(cell, cell)), column.cells), units=units)


def cleaned(columns: dict[str, Column], name: str, service: Service, marks: Collection[str]) -> Column:
    """A column with nothing in the cells that are marked as missing or rejected, and no units in any."""
    column = columns[name]
    cells, measure = column.cells, service.measure(column.heading)
    for mark in marks:
        cells = blanked(cells, cells == mark)
    if service.missing != UNKNOWN.missing:
        cells = mapped(lambda cell: "" if re.fullmatch(service.missing, cell) else cell, cells)
    if (value := service.value) and measure:
        cells = mapped(lambda cell: found[1] if (found := re.fullmatch(value, cell)) else "", cells)
    flags = columns.get(service.rejected[0].format(column.heading)) if service.rejected else None
    if not flags and measure and measure.unflagged_missing:
        cells = blanked(cells, cells == measure.unflagged_missing)
    if service.rejected and flags and name not in ROLES:
        decide("missing", f"{name} where {flags.heading} rejects it")
        texts, index = distinct(flags.cells)
        cells = blanked(cells, np.array([bool(re.fullmatch(service.rejected[1], t)) for t in texts])[index])
    column = replace(column, cells=cells)
    return _without_units(column) if name not in ROLES or name in (*LEVEL, "elevation") else column


def is_numeric(column: Column) -> bool:
    """Whether at least half of what a column holds is numbers."""
    if column.floats is not None:
        return True
    present = [cell for cell in column.cells[:1000].tolist() if cell.lower() not in MISSING]
    traces = sum(cell.lower() in _TRACE for cell in present)
    numbers = sum(is_number(cell) or bool(_MEASURE.fullmatch(cell)) for cell in present)
    return 2 * (numbers + traces * (numbers > 0)) >= len(present)


def without_nines(name: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row of nines is a mark if it dwarfs the column's other values. It may also be a pressure."""
    nines = np.isin(values, _NINES)
    others = np.abs(values[~nines & (values > -999)])
    marks = nines & (values > 10 * others.max() if others.any() else values == 9999.9)
    for mark in np.unique(values[marks]):
        decide("missing", f"{name} where it is {mark:g}")
    return np.where(marks, np.nan, values)


def as_variable(column: Column, decimal: str, measure: Measure | None, *, has_units: bool) -> xr.Variable:
    """The column's numbers. With ``has_units`` the user has said what they are in, so they are not scaled."""
    traces = {cell for cell in _words(column) if cell.lower() in _TRACE}
    numbers = (
        replace(column, cells=mapped(lambda c: "0" if c in traces else c, column.cells)) if traces else column
    )
    values = read_numbers(numbers, decimal)
    if traces:
        if ((values < 0) & (values > -99)).any():
            raise column.complaint(min(traces), "is no trace, as others are negative; name it in missing=")
        decide("values", f"a trace of {column.name} is 0")
    if measure is None:
        return xr.Variable(
            ROWS, without_nines(column.name, values), {"units": column.units} if column.units else {}
        )
    values = np.where(np.isin(values, measure.missing), np.nan, values)
    if measure.missing:
        decide("missing", f"{column.name} where it is {' or '.join(f'{mark:g}' for mark in measure.missing)}")
    attrs = {"units": column.units or measure.units, "standard_name": measure.standard_name}
    attrs["cell_methods"] = measure.statistic and f"time: {measure.statistic}"
    if measure.drops and not (has_units or column.units):
        decide("values", f"{column.name} below {measure.drops / 5:g} has lost {measure.drops:g}")
        values = np.where(values < measure.drops / 5, values + measure.drops, values)
    if measure.trace is not None:
        values = np.where(values == measure.trace, 0, values)
    if measure.scale != 1 and not (has_units or column.units):
        # Tenths are written as whole numbers, so a decimal shows that someone has converted them.
        if holds(column.cells, decimal).any():
            attrs["units"] = None
        else:
            decide("values", f"{column.name} is in units of {measure.scale:g} {measure.units}")
            values = values / (1 / measure.scale)
    return xr.Variable(ROWS, values, {key: value for key, value in attrs.items() if value})
