"""Files of forecasts, sorted into runs: what the models issued together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xmmda.exceptions import InputError, listed
from xmmda.files.time.calendars import DAY, show_seconds
from xmmda.inputs.moment import Moment
from xmmda.operations.update.arrivals import Arrival

# A model that has been absent from so many runs is no longer waited for.
_AWAITED_RUNS = 7


@dataclass(eq=False)
class ModelRun:
    """Times are in seconds. A run that ``has_leads`` is known by its starts, and any other by its times."""

    has_leads: bool
    calendar: str | None
    sources: dict[Arrival, None] = field(default_factory=dict)
    valid: set[float] = field(default_factory=set)
    starts: set[float] = field(default_factory=set)

    @property
    def start(self) -> float:
        """The earliest model's; or, if none says, just before the first valid time."""
        return min(self.starts, default=float(np.nextafter(min(self.valid), -np.inf)))

    def moments(self, time: float) -> list[Moment]:
        """As what this time may have been learned: a run's start moves if an earlier model comes late."""
        return [Moment(time, issued=start) for start in (sorted(self.starts) if self.has_leads else [np.nan])]

    @property
    def shown(self) -> str:
        return show_seconds(sorted(self.valid), self.calendar)

    @property
    def models(self) -> set[str]:
        return {source.name for source in self.sources}

    def known_until(self, earlier: Sequence[ModelRun]) -> float:
        """Its start, or the earlier one that it will have if a missing model starts as it used to."""
        delays = [run._stamp - run.start for run in earlier[-_AWAITED_RUNS:] if run.models - self.models]
        return min(self.start, self._stamp - max(delays, default=0.0))

    @property
    def _stamp(self) -> float:
        return max(self.starts) if self.has_leads else min(self.valid)

    def holds(self, moment: Moment) -> bool:
        """Whether a forecast in its files is its own, since a file may hold several runs."""
        return moment.issued in self.starts if self.has_leads else moment.time in self.valid

    def takes_in(self, later: ModelRun) -> bool:
        """Other models that start some hours later, and reach the same times, belong to this run."""
        is_near = self.has_leads and later.has_leads and self.calendar and later.start - self.start < DAY
        return bool(is_near and self.models.isdisjoint(later.models) and self.valid & later.valid)


def runs_in(found: Sequence[Arrival]) -> list[ModelRun]:
    """From the oldest to the newest."""
    calendars = {each.contents.calendar for each in found}
    if len(calendars) > 1:
        names = listed(sorted(each or "plain numbers" for each in calendars))
        raise InputError(f"the forecasts have the calendars {names}; convert them to one")
    forecasts = [(each, *pair) for each in found for pair in each.contents.keys]
    started = {(source.name, start, time) for source, time, start in forecasts if np.isfinite(start)}
    any_leads, calendar = len({each[:2] for each in started}) < len(started), next(iter(calendars), None)
    by_key: dict[tuple[float, bool], ModelRun] = {}
    for source, time, start in forecasts:
        has_start = bool(np.isfinite(start))
        has_leads = any_leads and has_start
        # With nothing to go by, a day's forecasts are taken to be issued together.
        key = start if has_leads else time if has_start or not calendar else time // DAY * DAY
        run = by_key.setdefault((key, has_leads), ModelRun(has_leads, calendar))
        run.sources[source] = None
        run.valid.add(time)
        run.starts |= {start} if has_start else set()
    runs: list[ModelRun] = []
    for _, run in sorted(by_key.items()):
        if runs and runs[-1].takes_in(run):
            runs[-1].sources |= run.sources
            runs[-1].valid |= run.valid
            runs[-1].starts |= run.starts
        else:
            runs.append(run)
    return runs
