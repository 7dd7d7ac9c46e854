"""What ``xmmda info`` says of a file: how it is understood or, of errors and innovations, their summary."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from xmmda import files
from xmmda.cli.console import aligned, printable
from xmmda.exceptions import XmmdaError
from xmmda.files.formats import file_format
from xmmda.files.reading import naming
from xmmda.files.remote import is_url
from xmmda.files.sources import expand
from xmmda.operations.departures import is_innovations
from xmmda.operations.summary import summary
from xmmda.state.dataset import is_errors


def described(pattern: str, table_options: dict[str, Any]) -> str:
    paths = [] if is_url(pattern) else expand(pattern)
    if not paths or not all(map(_holds_errors, paths)):
        return "\n".join(map(printable, files.describe(pattern, **table_options).split("\n")))
    return "\n".join(map(_learned, paths))


def _holds_errors(path: Path) -> bool:
    """What is wrong with a file is for its description to say."""
    try:
        if file_format(path) in (None, "grib"):
            return False
        with files.open_lazily(path) as data:
            return is_errors(data) or is_innovations(data)
    except XmmdaError:
        return False


def _learned(path: Path) -> str:
    with files.open_lazily(path) as data, naming(path):
        table = as_text(summary(data))
    return "\n".join([printable(path), *(f"  {line}" for line in table.split("\n"))])


def as_text(table: pd.DataFrame) -> str:
    table = table.reset_index()
    return aligned([list(table.columns), *(list(map(_cell, row)) for row in table.itertuples(index=False))])


def _cell(value: object) -> str:
    if isinstance(value, pd.Timedelta):
        return f"{value / pd.Timedelta(hours=1):g} h"
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:.4g}"
    return str(value) or "-"
