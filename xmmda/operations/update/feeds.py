"""Where a daily job's files arrive, and how they are read."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from xmmda.files import Ensembles
from xmmda.files.quantities.variables import VariableChoice


@dataclass(frozen=True, kw_only=True)
class Feeds:
    """Patterns, any of which may match nothing yet, and a reader for each kind of file."""

    # Each with its model's name, or None if the files are named after their models.
    forecasts: Sequence[tuple[str | None, str]]
    observations: Sequence[str]
    predictors: Sequence[str]
    # Takes each file with its model's name, and the models that have not arrived.
    open_forecasts: Callable[[Sequence[tuple[str, Path]], Collection[str]], Ensembles]
    # Takes the number of the set, and one of its files.
    open_observations: Callable[[int, Path], xr.Dataset]
    open_predictors: Callable[[Sequence[Path]], list[xr.Dataset]]
    # The forecasts' variables that are combined, and those that are predictors.
    variable: VariableChoice = None
    predictor_variables: Sequence[str] = ()
    # The further files that the readers use, and the settings that bear on what they return.
    also_read: Sequence[Path] = ()
    settings: str = ""
