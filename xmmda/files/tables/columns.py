"""A table of observations, one to a row, as a Dataset."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from xmmda import limits
from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files.decisions import decide
from xmmda.files.quantities.quality import PASSIVE, with_passive
from xmmda.files.quantities.units import parse_units
from xmmda.files.reading import naming
from xmmda.files.tables.cells import Column, blanked, distinct, repeated
from xmmda.files.tables.clock import take_times, take_zones
from xmmda.files.tables.dates import read_times
from xmmda.files.tables.headings import ROLES, position, read_headings, with_choices
from xmmda.files.tables.layout import Layout, find_layout
from xmmda.files.tables.leads import at_valid_times
from xmmda.files.tables.long import long_variables, take_long
from xmmda.files.tables.notes import with_notes
from xmmda.files.tables.numbers import decimal_mark, is_number, read_numbers
from xmmda.files.tables.ragged import QUANTITY, ROWS, SET
from xmmda.files.tables.services import UNKNOWN, Service, service_of
from xmmda.files.tables.spans import with_spans
from xmmda.files.tables.text import read_table_and_notes, unguarded
from xmmda.files.tables.values import as_variable, cleaned, is_numeric
from xmmda.files.time.decoding import decode_times
from xmmda.files.time.units import split_since
from xmmda.files.time.zones import read_zone
from xmmda.grids.names import HEIGHT_IF_NO_LEVEL, LAND, MODEL_HEIGHT, PRESSURE, SEA, key, without_length

_ERROR = re.compile(r"(?:(.+?)_)??(?:obs_|standard_|std_?)?(?:error|err|uncertainty|sigma|std|sd)")
_PLACES = (
    *("station", "name", "lat", "lon", "x", "y", "elevation", "height"),
    *(*MODEL_HEIGHT, *HEIGHT_IF_NO_LEVEL, *LAND, *SEA),
)
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


@dataclass(frozen=True)
class TableOptions:
    """What the user has said of a table."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    marks: Collection[str] = ()
    wanted: Collection[str] = ()
    with_units: Collection[str] | None = ()  # None for every variable
    # Predictors may all be text, and choices of columns that their table lacks are for the observations.
    of_predictors: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal={self.decimal!r} is not a decimal mark; give '.' or ','")


def _columns(layout: Layout, chosen: dict[str, str]) -> tuple[dict[str, Column], Service]:
    service = service_of([heading.text for heading in read_headings(layout.header)])
    usual = {role: text for role, text in service.roles.items() if position(text, layout.header) is not None}
    chosen = {role: text for role, text in usual.items() if text not in chosen.values()} | chosen
    headings = with_choices(layout.header, chosen)
    lines = layout.lines
    columns = {}
    for i, (text, name, units) in enumerate(headings):
        cells = layout.body[:, i]
        # A first column without a heading holds the row numbers of pandas or R.
        if text or (i > 0 and (cells != "").any()):
            below = layout.units[i].strip("()[]").removeprefix("-") if i < len(layout.units) else ""
            name = text if name not in chosen and re.fullmatch(service.labels, text) else name
            columns[name] = Column(name, cells, lines, units or below or None, text)
    for name, given in chosen.items():
        if position(given, layout.header) is None:
            # In place of a heading, a value for every row.
            is_value = name == "station" or (read_zone(given) if name == "zone" else is_number(given))
            if name not in ROLES or not is_value:
                raise OptionError(
                    f"columns= gives {given!r} for {name!r}; the headings are {listed(layout.header)}"
                )
            columns[name] = Column(name, repeated(given, len(lines)), lines, heading=given, is_given=True)
    if service.long and all(name in columns for name in service.long):
        names, values = columns[service.long[0]], columns.pop(service.long[1])
        elements = sorted(set(distinct(names.cells)[0]) - {"", *columns})
        limits.check_cells("the table's variables", len(lines), len(elements))
        for name in elements:
            columns[name] = Column(name, blanked(values.cells, names.cells != name), lines, heading=name)
    return columns, service


def _coordinate(column: Column, decimal: str, *, may_be_numbers: bool = False) -> xr.Variable:
    decimal = "." if column.is_given else decimal
    if column.name in _DEGREES:
        values = read_numbers(column, decimal, angles=True)
        units = str(column.units).lower()
        if re.fullmatch(r"(°|deg(rees?)?)?[ _]?(w|west|s|south)", units):
            values = -values
        values = np.degrees(values) if units.startswith("rad") else values
        return xr.Variable(
            ROWS, np.where(np.abs(values) < 999, values, np.nan), {"units": _DEGREES[column.name]}
        )
    is_label = column.name in ("station", SET, PASSIVE) or not (may_be_numbers or column.name in ROLES)
    if not is_label and is_numeric(column):
        try:
            values = read_numbers(column, decimal)
        except InputError:
            # These place no observation.
            if column.name != "elevation" and column.name in (*ROLES, *PRESSURE):
                raise
        else:
            counts = column.name in ("site", "scale") and np.all(
                (values == np.round(values)) & (abs(values) < 1e18)
            )
            return xr.Variable(ROWS, values.astype(np.int64) if counts else values, _stated_units(column))
    texts, index = distinct(column.cells)
    # An array of labels gives each the room of the longest.
    size = 4 * len(index) * max(map(len, texts))
    limits.check_limit(
        f"the size in bytes of the column {column.name!r}", size, limits.TABLE_BYTES, "shorten its text"
    )
    return xr.Variable(ROWS, np.array(list(map(unguarded, texts)), dtype=str)[index])


def _stated_units(column: Column) -> dict[str, str]:
    return {"units": column.units} if column.units else {}


def _link_errors(variables: dict[str, xr.Variable], options: TableOptions) -> None:
    errors = {name: match[1] for name in variables if (match := _ERROR.fullmatch(key(name)))}
    observed = {key(name): name for name in variables if name not in errors}
    for name, owner in errors.items():
        owners = [observed[owner]] if owner in observed else list(observed.values()) if owner is None else []
        if len(owners) > 1:
            asked = [each for each in owners if each in options.wanted and name in options.columns]
            owners = asked or [each for each in owners if variables[each].notnull().any()] or owners[:1]
        if len(owners) > 1:
            problem = (
                f"the column {name!r} may be the error of {listed(owners)}; call it NAME_error with columns="
            )
            if not options.wanted:
                raise InputError(problem)
            warnings.warn(f"{problem}, as it is not used", XmmdaWarning, stacklevel=2)
        elif owners:
            link = f"{key(owners[0])}_standard_error"
            variables[link] = variables.pop(name)
            variables[owners[0]].attrs["ancillary_variables"] = link


def _variables(
    columns: list[Column], decimal: str, service: Service, options: TableOptions, path: Path
) -> dict[str, xr.Variable]:
    """The columns that can be read. One that cannot stops the reading only if it was asked for, or is all."""
    variables, problems, unknown = {}, [], []
    for column in columns:
        is_unknown = column.units and parse_units(column.units) is None
        if is_unknown:
            column = replace(column, name=f"{column.name} ({column.units})", units=None)
        has_units = options.with_units is None or column.name in options.with_units
        if is_unknown and not has_units and (not options.wanted or column.name in options.wanted):
            unknown.append(column.name)
        try:
            variable = as_variable(column, decimal, service.measure(column.heading), has_units=has_units)
        except InputError as error:
            if _is_needed(column.name, options.wanted):
                raise
            problems.append(error)
        else:
            variables["observed" if column.name == ROWS else column.name] = variable
    if problems and not any(v.notnull().any() for n, v in variables.items() if not _ERROR.fullmatch(key(n))):
        raise problems[0]
    for problem in () if options.wanted else problems:
        warnings.warn(f"{path}: {problem}; the column is left out", XmmdaWarning, stacklevel=4)
    if unknown and not options.of_predictors:
        warnings.warn(
            f"{path}: what is in brackets in {listed(unknown)} is not known as units, so the values are "
            "taken to be in the forecast's; give units=",
            XmmdaWarning,
            stacklevel=4,
        )
    return variables


def _is_needed(name: str, wanted: Collection[str]) -> bool:
    error = _ERROR.fullmatch(key(name))
    return name in wanted or bool(error and (not wanted or error[1] in (None, *map(key, wanted))))


def _decimal(columns: list[Column], delimiter: str, wanted: Collection[str]) -> str:
    try:
        return decimal_mark(columns, delimiter)
    except InputError:
        return decimal_mark([c for c in columns if not wanted or c.name in (*wanted, *ROLES)], delimiter)


def read_places(path: Path, options: TableOptions) -> xr.Dataset:
    """The columns that name and place stations. Choices of columns that the table lacks are for another."""
    text, notes = read_table_and_notes(path, options.encoding)
    layout = find_layout(text, path, options.columns.values())
    is_placed = any(heading.name == "lat" for heading in read_headings(layout.header))
    chosen = {
        role: given
        for role, given in options.columns.items()
        if position(given, layout.header) is not None or (role in _PLACES and not is_placed)
    }
    columns, service = _columns(layout, chosen)
    columns = with_notes(columns, notes, replace(service, local_time=None))
    columns = {name.lower(): c for name, c in columns.items() if without_length(name)[0] in _PLACES}
    numbers = [c for name, c in columns.items() if name in ROLES and name != "station" and not c.is_given]
    decimal = options.decimal or decimal_mark(numbers, layout.delimiter)
    return xr.Dataset(coords={name: _coordinate(column, decimal) for name, column in columns.items()})


def read_table(path: Path, options: TableOptions) -> xr.Dataset:
    """Columns of numbers become variables; times, places and text become coordinates."""
    with naming(path):
        text, notes = read_table_and_notes(path, options.encoding)
        layout = find_layout(text, path, options.columns.values())
        held = {role: c for role, c in options.columns.items() if position(c, layout.header) is not None}
        columns, service = _columns(layout, held if options.of_predictors else options.columns)
        if service is not UNKNOWN:
            decide("table", f"as written by {service.name}")
        columns = with_notes(columns, notes, service)
        labels = {n for n, c in columns.items() if n not in ROLES and re.fullmatch(service.labels, c.heading)}
        labels = labels - set(options.wanted) | {"station", SET, PASSIVE}
        columns = {
            n: c if n in labels else cleaned(columns, n, service, options.marks) for n, c in columns.items()
        }
        time = take_times(columns)
        zones = take_zones(columns, time, service.zones) if time else {}
        numbers = [column for name, column in columns.items() if name not in labels and not column.is_given]
        decimal = options.decimal or _decimal(numbers, layout.delimiter, options.wanted)
        long = {} if options.of_predictors or service is not UNKNOWN else take_long(columns, options.wanted)

        coords: dict[Hashable, xr.Variable] = {}
        if time is not None:
            times = read_times(time, zones, options.dayfirst, decimal, on_earth="lat" in columns)
            counted = times.dtype.kind == "f" and split_since(time.units)
            coords["time"] = xr.Variable(ROWS, times, _stated_units(time) if counted else {})
        candidates = [column for column in numbers if column.name not in ROLES and not long]
        observed = [column for column in candidates if column.name in options.wanted or is_numeric(column)]
        are_observed = set(observed)
        for name, column in columns.items():
            if column not in are_observed:
                coords[name] = _coordinate(column, decimal, may_be_numbers=bool(long) and name not in labels)
            if name in ROLES and not key(column.heading).startswith(name):
                decide("columns", f"{name} is {column.heading}")
        observed = observed or ([] if options.of_predictors else candidates[-1:])
        variables = _variables(observed, decimal, service, options, path)
        _link_errors(variables, options)
        if long:
            variables, coords[QUANTITY] = long_variables(long, decimal, coords)
            labelling = (long[role] for role in (QUANTITY, "units") if role in long)
            coords = {column.name: _coordinate(column, decimal) for column in labelling} | coords
        elif service.long and service.long[0] in coords:
            coords[QUANTITY] = coords[service.long[0]]
        if not (variables or options.of_predictors):
            raise InputError(
                f"no column holds observed values, only {listed(coords)}; name one with columns="
            )
        if ("lat" in coords) != ("lon" in coords):
            raise InputError(
                f"only one of 'lat' and 'lon' is among {listed(columns)}; name both with columns="
            )
        if clashes := variables.keys() & coords.keys():
            raise InputError(f"two columns would be called {listed(clashes)}; rename one with columns=")
        data = at_valid_times(
            decode_times(xr.Dataset(variables, coords)), text, layout.header, options.wanted
        )
        data = with_passive(data)
    data = data.set_coords([name for name in data.data_vars if data.variables[name].dtype.kind != "f"])
    headings = {name: columns[name].heading for name in variables if name in columns}
    return with_spans(data, service, headings, options.wanted)
