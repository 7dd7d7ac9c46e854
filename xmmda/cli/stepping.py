"""``xmmda step``: from its flags to the step, and a table of what came of the observations."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from xmmda.cli.info import as_text
from xmmda.cli.inputs import Inputs, Source
from xmmda.cli.running import chosen_filter, schedule_of
from xmmda.cli.scheduling import scheduling
from xmmda.exceptions import OptionError, listed
from xmmda.files.sources import expand
from xmmda.operations.departures import departures
from xmmda.operations.step.in_files import StepInFiles


def step(given: dict[str, Any]) -> str:
    if (given["into"] is None) != given["in_place"]:
        raise OptionError("give either --into DIR or --in-place")
    inputs = Inputs(given)
    patterns: dict[str, list[str]] = {}
    for source in inputs.sources:
        patterns.setdefault(source.name or _name(source.pattern), []).append(source.pattern)
    grids: dict[str, Path] = {}
    for grid in map(Source.parse, given["grid"]):
        if grid.name not in (None, *patterns):
            raise OptionError(f"--grid names the model {grid.name!r}; the models are {listed(patterns)}")
        grids |= dict.fromkeys(
            [grid.name] if grid.name else patterns.keys() - grids.keys(), _path(grid.pattern)
        )
    job = StepInFiles(
        chosen_filter(given),
        patterns,
        _path(given["state"]),
        into=given["into"] and _path(given["into"]),
        variable=given.get("variable"),
        grids=grids,
        time=None if given["time"] is None else _time(given["time"]),
        crashed=given["crashed"],
        errors=given["errors"] and _path(given["errors"]),
        innovations=given["innovations"] and _path(given["innovations"]),
        others=[path for each in given.get("obs", ()) if "://" not in each for path in expand(each)],
    )
    with scheduling(*schedule_of(given)):
        innovations = job.run(inputs.observations)
    if innovations is None or not innovations.sizes["observation"]:
        return ""
    return as_text(departures(innovations, by=["set"])) + "\n"


def _path(text: str | Path) -> Path:
    return Path(text).expanduser()


def _name(pattern: str) -> str:
    """A model must keep its name from step to step, so dates and numbers are no part of it."""
    return re.sub(r"\[.*?\]|[*?\d]", "", Path(pattern).stem).strip("_-.: ") or "model"


def _time(text: str) -> Any:
    try:
        return float(text) if re.fullmatch(r"[\d.]+", text) else np.datetime64(text.replace("_", "T"), "ns")
    except ValueError:
        raise OptionError(
            f"--time cannot be {text!r}; give a date such as 2024-03-05T12, or a number"
        ) from None
