"""From files, through one of the filter's operations, to a file."""

from __future__ import annotations

from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xmmda import files
from xmmda.cli.flags import FILTER
from xmmda.cli.inputs import Inputs
from xmmda.cli.progress import progress
from xmmda.cli.scheduling import scheduling
from xmmda.disk.writers import recover, sole_writer
from xmmda.exceptions import OptionError
from xmmda.files.output.table import is_table, require_stations
from xmmda.filter import Filter


def chosen_filter(given: dict[str, Any]) -> Filter:
    return (Filter.paper if given["paper"] else Filter)(**FILTER.chosen(given))


def schedule_of(given: dict[str, Any]) -> tuple[str | None, int | None, bool]:
    return given["scheduler"], given["workers"], given["processes"]


def run(operation: str, given: dict[str, Any], **arguments: Any) -> None:
    """Call the ``Filter`` method of this name on what the flags name, and write its result."""
    chosen, schedule = chosen_filter(given), schedule_of(given)
    output, per_member = given["output"], given.get("per_member", False)
    if operation == "fit" and is_table(output):
        raise OptionError(f"{output}: what is learned is not a table; give a name that ends in .nc")
    inputs = Inputs(given, keep_lazy=any(schedule))
    if given["errors"] is not None:
        recover(Path(given["errors"]))
    goes_on = operation == "fit" and inputs.replaces_errors(output)
    inputs.check_output(output, inputs.paths(with_errors=not goes_on), per_member=per_member)
    with sole_writer(output, wait=True) if operation == "fit" else nullcontext():
        errors, forecast = inputs.errors(), inputs.forecast()
        if is_table(output):
            for model in forecast.leaves if isinstance(forecast, xr.DataTree) else [forecast]:
                require_stations(model.coords.to_dataset(), output)
        if observations := inputs.observations():
            arguments["obs"] = observations
        arguments["predictors"] = inputs.predictors()
        with scheduling(*schedule) as client, inputs.named_in_errors(), ExitStack() as bar:
            counts_forecasts = operation in ("fit", "backtest")
            if not counts_forecasts:
                bar.enter_context(progress(operation, client))
            if client is not None and errors is not None:
                # So that the workers read them, and can do so again if one dies.
                errors = errors.assign(
                    {name: v.chunk("auto") for name, v in errors.items() if v.nbytes > 2**20}
                )
            result = getattr(chosen, operation)(forecast, errors=errors, **arguments)
            if counts_forecasts and dask.is_dask_collection(result):
                bar.enter_context(progress(operation, client))
            files.write(result, output, per_member=per_member)
