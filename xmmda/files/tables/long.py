"""Tables in which one column names each row's quantity, and another has its value."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmmda import limits
from xmmda.files.decisions import decide
from xmmda.files.quantities.plain_names import is_plain_temperature, plain_parameter
from xmmda.files.quantities.standard_names import CANONICAL_UNITS
from xmmda.files.quantities.units import convert
from xmmda.files.reports.rows import Scale, observed
from xmmda.files.tables.cells import Column, distinct
from xmmda.files.tables.headings import read_headings
from xmmda.files.tables.numbers import MISSING, is_number, read_numbers
from xmmda.files.tables.ragged import QUANTITY, ROWS
from xmmda.files.tables.values import as_variable, is_numeric, without_nines
from xmmda.grids.names import key

# The likeliest come first.
_HEADINGS = {
    QUANTITY: "quantity variable variable_name observed_variable var varname parameter param element",
    "value": "value obs_value observation_value observed_value obsvalue observation obs val result",
    "error": "error obs_error standard_error err uncertainty sigma std sd value_error",
    "units": "units unit",
    "flag": "qc flag qc_flag quality quality_flag value_qc value_flag",
}
# These may as well name an instrument.
_DOUBTFUL = ("type", "obs_type", "kind")
_NO_UNITS = ("", "-", "NA", "N/A", "nan")


def _is_quantity(name: str) -> bool:
    name = read_headings([name])[0].text
    is_known = plain_parameter(name, xr.Variable((), 0)) is not None or name in CANONICAL_UNITS
    return (
        is_known or is_plain_temperature(name) or bool(re.match(r"(?i)[uvq]$|rain|precip|press|humid", name))
    )


def take_long(columns: dict[str, Column], wanted: Collection[str]) -> dict[str, Column]:
    """Take the columns that make a table long out of it, by role; none if it is not long."""
    by_key = {key(name): name for name in columns}
    names = {role: next(filter(by_key.get, headings.split()), "") for role, headings in _HEADINGS.items()}
    if not names["value"] or by_key[names["value"]] in wanted:
        return {}
    for heading in filter(by_key.get, () if names[QUANTITY] else _DOUBTFUL):
        if any(map(_is_quantity, distinct(columns[by_key[heading]].cells)[0])):
            names[QUANTITY] = heading
    if not names[QUANTITY] or is_numeric(columns[by_key[names[QUANTITY]]]):
        return {}
    decide("table", f"{by_key[names[QUANTITY]]} names the quantity of each {by_key[names['value']]}")
    return {role: columns.pop(by_key[heading]) for role, heading in names.items() if heading}


def _flags(column: Column, decimal: str) -> tuple[str, xr.Variable]:
    """The ending of the flags' name, and their codes. Flags that are words are their own meanings."""
    words, index = distinct(column.cells)
    if all(is_number(word) or word.lower() in MISSING for word in words):
        return "qc" if "qc" in key(column.name) else "flag", xr.Variable(ROWS, read_numbers(column, decimal))
    meanings = {i: "_".join(word.split()) or "none" for i, word in enumerate(words)}
    return "flag", Scale(column.name, meanings).flag(index)


def long_variables(
    long: dict[str, Column], decimal: str, taken: Collection[Hashable]
) -> tuple[dict[str, xr.Variable], xr.Variable]:
    """A variable for each quantity in the units of its first row, and each row's variable.

    The column of values stays as it was written, as an ancillary variable.
    """
    texts, index = distinct(long[QUANTITY].cells)
    headings = [read_headings([text])[0] for text in texts]
    names = [f"observed_{each.text}" if each.text in (*taken, ROWS) else each.text for each in headings]
    limits.check_cells("the table's variables", len(index), len(names) * (len(long) - 1))
    stated, of_row = distinct(long["units"].cells) if "units" in long else ([""], np.zeros_like(index))
    written = as_variable(long["value"], decimal, None, has_units=False)
    errors = read_numbers(long["error"], decimal) if "error" in long else np.full(len(index), np.nan)
    ending, flags = _flags(long["flag"], decimal) if "flag" in long else ("", None)
    pairs = index * len(stated) + of_row
    units: dict[str, xr.Variable] = {}
    values, errors = written.values.copy(), errors.copy()
    for pair in pd.unique(pairs[np.isfinite(values)]):
        i, j = divmod(pair, len(stated))
        rows, name = pairs == pair, names[i]
        if not name:
            raise long["value"].complaint(str(long["value"].cells[rows][0]), "is of no quantity; name it")
        about = {
            "units": stated[j] if stated[j] not in _NO_UNITS else headings[i].units or long["value"].units
        }
        own = xr.Variable(ROWS, without_nines(name, values[rows]), about)
        like = units.setdefault(name, own)
        values[rows] = convert(own, like, (name, name), repr(name)).values
        errors[rows] = convert(own.copy(data=errors[rows]), like, (name, name), name, difference=True).values
    variables: dict[str, xr.Variable] = {}
    for name, like in units.items():
        is_own = np.where(np.array([each == name for each in names])[index], 1.0, np.nan)
        about = {"units": like.attrs["units"], "standard_name": name if name in CANONICAL_UNITS else None}
        variables |= observed(name, is_own * values, about, is_own * errors)
        if flags is not None:
            variables[f"{name}_{ending}"] = flags.copy(data=is_own * flags.values)
    if units and (column := long["value"].name) not in variables:
        variables[column] = written
        for name in units:
            attrs = variables[name].attrs
            attrs["ancillary_variables"] = f"{attrs.get('ancillary_variables', '')} {column}".strip()
    return variables, xr.Variable(ROWS, np.array(names, str)[index])
