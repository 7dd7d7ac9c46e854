"""Scores as rows of text."""

from __future__ import annotations

import xarray as xr


def score_rows(scores: xr.Dataset) -> list[list[str]]:
    """The headings, then a row for each forecast and for whatever else the scores are by."""
    table = scores.to_dataframe().dropna(subset="crps").reset_index()
    columns = {str(dim): table[dim].astype(str) for dim in table if dim in scores.dims}
    for name, score in scores.data_vars.items():
        units = f" [{score.attrs['units']}]" if "units" in score.attrs else ""
        columns[f"{name}{units}"] = table[name].map("{:#.4g}".format)
    columns["cases"] = table["cases"].astype(str)
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
