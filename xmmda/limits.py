"""What must fit in memory. Past these limits a request is refused before any work is done."""

from __future__ import annotations

from xmmda.exceptions import LimitError

# Above this the local solver is the faster one.
AUTO_DENSE_STATE = 400
AUTO_DENSE_OBSERVATIONS = 1_000
DENSE_SIZE = 10_000
WHOLE_FORECAST_VALUES = 1_000_000_000
OBSERVED_VALUES = 1_000_000_000
BASIS_VALUES = 100_000_000
MEMBERS = 100_000
PREDICTOR_COLUMNS = 1_000
# Of a result with more members than the models have: in one tile, and in all that is held at once.
REDRAWN_TILE_VALUES = 200_000_000
REDRAWN_VALUES = 1_000_000_000
# A radius may take in this many observations, or more on a grid so small that the pairs are still few.
LOCAL_OBSERVATIONS = 10_000
LOCAL_PAIRS = 200_000_000
# Of one file. Tables and reports are read whole, and so are the coordinates of any other.
TIMES = 10_000_000
DIMENSION = 50_000_000
COORDINATE_VALUES = 200_000_000
FIELD_VALUES = 10**15
TABLE_BYTES = 4_000_000_000
TABLE_ROWS = 50_000_000
TABLE_COLUMNS = 100_000
TABLE_CELLS = 500_000_000


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise LimitError(f"{what} is {size:,}, above the limit of {limit:,}; {remedy}")


def check_rows(source: object, rows: int) -> None:
    check_limit(f"{source}: the number of rows", rows, TABLE_ROWS, "split the file")


def check_cells(source: object, rows: int, columns: int) -> None:
    check_limit(f"{source}: the number of columns", columns, TABLE_COLUMNS, "write it as NetCDF")
    check_limit(f"{source}: the number of rows times columns", rows * columns, TABLE_CELLS, "split the file")
