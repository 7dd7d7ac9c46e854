"""From files, through one of the filter's operations, to a file."""

from __future__ import annotations

from typing import Any

from xmmda import files
from xmmda.cli.flags import FILTER
from xmmda.cli.inputs import Inputs
from xmmda.cli.progress import progress
from xmmda.cli.scheduling import scheduling
from xmmda.filter import Filter


def run(operation: str, given: dict[str, Any], **arguments: Any) -> None:
    """Call the ``Filter`` method of this name on what the flags name, and write its result."""
    chosen = (Filter.paper if given["paper"] else Filter)(**FILTER.chosen(given))
    schedule = given["scheduler"], given["workers"], given["processes"]
    output, per_member = given["output"], given.get("per_member", False)
    inputs = Inputs(given, keep_lazy=any(schedule))
    inputs.check_output(output, per_member=per_member, updates_errors=operation == "fit")
    errors, forecast = inputs.errors(), inputs.forecast()
    if observations := inputs.observations():
        arguments["obs"] = observations
    with scheduling(*schedule) as client, progress(operation, client), inputs.named_in_errors():
        result = getattr(chosen, operation)(forecast, errors=errors, **arguments)
        files.write(result, output, per_member=per_member)
