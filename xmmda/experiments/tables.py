"""Which series make an experiment's table, and the table as Markdown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import xarray as xr

from xmmda.experiments.statistics import mean_and_error

# Series over ``case`` and ``cycle``, by heading.
Columns = Mapping[str, xr.DataArray]


def by_stage(scores: xr.Dataset) -> Columns:
    return {
        f"{stage.capitalize()} {score.upper()}": scores[score].sel(stage=stage)
        for stage in ("analysis", "forecast")
        for score in ("crps", "rmse")
    }


def by_scale(scores: xr.Dataset) -> Columns:
    return {f"Analysis RMSE in {kind}": scores["rmse"].sel(stage="analysis", kind=kind) for kind in "xy"}


def by_period(scores: xr.Dataset) -> Columns:
    """The analysis CRPS over periods that grow, since most of the learning comes early."""
    crps = scores["crps"].sel(stage="analysis")
    ends = np.unique((crps.sizes["cycle"] * np.array([0, 0.01, 0.03, 0.1, 0.3, 1])).astype(int))
    # A standard error needs two values.
    ends = np.r_[0, ends[ends >= 2]]
    return {
        f"Analysis CRPS, cycles {start + 1}-{end}": crps.isel(cycle=slice(start, end))
        for start, end in pairwise(ends)
    }


def by_lead(series: xr.DataArray, name: str) -> Columns:
    return {f"{name} at {lead:g}": series.sel(lead=lead) for lead in series["lead"].values}


def markdown(columns: Columns) -> str:
    """A row for each case, padded so that it reads as plain text too."""
    cases = next(iter(columns.values()))["case"].values.tolist()
    cells = [["Case", *cases]]
    for heading, series in columns.items():
        means, errors = mean_and_error(series)
        cells.append([heading, *map(_cell, means.values, errors.values)])
    widths = [max(map(len, column)) for column in cells]
    heading_row, *rows = zip(*cells, strict=True)
    return "".join(
        "| " + " | ".join(map(str.ljust, row, widths)) + " |\n"
        for row in (heading_row, ["-" * width for width in widths], *rows)
    )


def _cell(mean: float, error: float) -> str:
    if math.isnan(mean):
        return "n/a"
    digits = 4 if error < 0.001 else 3
    return f"{mean:.{digits}f} ± {error:.{digits}f}"
