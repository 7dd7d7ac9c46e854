"""Score the forecasts that a command names, for the terminal and for a report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xmmda.cli.console import printable
from xmmda.cli.inputs import Inputs
from xmmda.cli.progress import progress
from xmmda.cli.score_table import score_rows
from xmmda.exceptions import OptionError
from xmmda.files import Ensembles
from xmmda.verification.scores import verify


def score(given: dict[str, Any], by: Sequence[str], report: Path | None) -> str:
    """The scores as a table of text."""
    inputs = Inputs(given)
    if report is not None:
        inputs.check_output(report, inputs.paths())
    forecasts, obs = contenders(inputs), inputs.observations()
    with progress("verify", None), inputs.named_in_errors():
        scores = verify(forecasts, obs, by=by)
        if report is not None:
            from xmmda.cli.report import write_report

            write_report(report, scores, forecasts, obs)
    return _as_text(scores)


def contenders(inputs: Inputs) -> dict[str, Ensembles]:
    """Each result of the filter on its own, and the models together, so that only they are pooled."""
    combined = [source for source in inputs.sources if source.is_combined]
    groups = [[source] for source in combined] + [[s for s in inputs.sources if s not in combined]]
    forecasts: dict[str, Ensembles] = {}
    for group in filter(None, groups):
        data = inputs.forecast(group)
        models = list(data.children) if isinstance(data, xr.DataTree) else data["model"].values
        name = str(models[0]) if len(models) == 1 else "models"
        if forecasts.setdefault(name, data) is not data:
            raise OptionError(f"{group[0].pattern}: two forecasts are called {name!r}; give NAME=PATH")
    return forecasts


def _as_text(scores: xr.Dataset) -> str:
    rows = [[printable(cell) for cell in row] for row in score_rows(scores)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
