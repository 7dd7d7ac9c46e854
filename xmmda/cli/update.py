"""From the flags of ``xmmda update`` to the daily job."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from xmmda.cli.flags import FORECASTS, OBSERVATIONS, TABLES
from xmmda.cli.inputs import Inputs, Source
from xmmda.cli.progress import progress
from xmmda.cli.running import chosen_filter, schedule_of
from xmmda.cli.scheduling import scheduling
from xmmda.files.sources import expand
from xmmda.operations.update.feeds import Feeds
from xmmda.operations.update.job import update


def run_update(given: dict[str, Any]) -> None:
    schedule = schedule_of(given)
    inputs = Inputs(given, keep_lazy=any(schedule))
    reading = [section.chosen(given | {"obs": ()}) for section in (FORECASTS, OBSERVATIONS, TABLES)]
    feeds = Feeds(
        forecasts=[(source.name, source.pattern) for source in inputs.sources],
        observations=given["obs"],
        predictors=inputs.named.patterns,
        open_forecasts=lambda named, absent: inputs.forecast([Source(n, str(p)) for n, p in named], absent),
        open_observations=inputs.observation_set,
        open_predictors=inputs.predictor_set,
        variable=given.get("variable"),
        predictor_variables=inputs.named.variables,
        also_read=expand(given["at"]) if "at" in given else (),
        settings=repr([*reading, inputs.named.variables]),
    )
    options = chosen_filter(given)
    with scheduling(*schedule) as client, progress("update", client):
        update(
            options,
            feeds,
            Path(given["errors"]),
            given["output"],
            today=given["today"],
            keep=given["keep"],
            forget=given["forget"],
            per_member=given["per_member"],
        )
