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


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise LimitError(f"{what} is {size:,}, above the limit of {limit:,}; {remedy}")
