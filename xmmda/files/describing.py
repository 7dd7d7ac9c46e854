"""How a file was understood, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmmda.files.forecasts import beside_forecasts, open_models
from xmmda.files.observations import observed_variables, open_observations
from xmmda.files.quantities.units import units_of
from xmmda.files.reading import PathLike, file_format, open_lazily
from xmmda.files.sources import expand
from xmmda.files.time.calendars import calendar_of, show_range
from xmmda.files.time.matching import START
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS, latitude_longitude


def _grid(data: xr.Dataset) -> str:
    dims = dict.fromkeys(dim for name in data.data_vars for dim in data[name].dims)
    sizes = " x ".join(f"{dim} {data.sizes[dim]}" for dim in dims if dim not in ENSEMBLE_DIMS + FORECAST_DIMS)
    horizontal = latitude_longitude(data)
    if horizontal is None or any(coordinate.isnull().all() for coordinate in horizontal):
        return sizes or "one point"
    lat, lon = horizontal
    kind = "curvilinear" if lat.ndim > 1 else "rectilinear" if lat.dims != lon.dims else "points"
    extent = [f"{np.nanmin(c.values):g} to {np.nanmax(c.values):g}" for c in horizontal]
    return f"{f'{sizes}, {kind}' if sizes else 'one point'}; latitude {extent[0]}, longitude {extent[1]}"


def _contents(data: xr.Dataset) -> Iterator[tuple[str, str]]:
    names = observed_variables(data)
    yield "variables", ", ".join(f"{name} [{units_of(data[name]) or 'no units'}]" for name in names)
    yield "grid", _grid(data)
    for name in (*FORECAST_DIMS, START):
        if name in data.coords:
            values = data[name].values
            calendar = calendar_of(values)
            summary = f"{len(set(values.flat))}, {show_range(values)}"
            yield "start" if name == START else name, summary + (f", {calendar} calendar" if calendar else "")


def describe(path: PathLike) -> str:
    """The models, members, variables, grid and times in a file or pattern. No field is read."""
    first = expand(path)[0]
    if file_format(first) is None:
        lines = [("table", "observations"), *_contents(open_observations(path))]
    else:
        models, _ = open_models(path, None, "auto")
        sizes = {model: data.sizes["member"] for model, data in models.items()}
        counts = ", ".join(f"{model} ({n} member{'s' * (n != 1)})" for model, n in sizes.items())
        lines = [("models", counts), *_contents(next(iter(models.values())))]
        with open_lazily(first) as whole:
            observed = beside_forecasts(whole)
        lines += [("observed", ", ".join(observed))] if observed else []
    # A name in a file must not be able to steer the terminal.
    shown = (f"  {label:<10} {''.join(c if c.isprintable() else '?' for c in text)}" for label, text in lines)
    return "\n".join([str(path), *shown])
