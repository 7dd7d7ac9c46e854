"""Combining each year's forecasts with what all the other years teach.

Learning is sequential, so years share their work by halves (Joulani, György and Szepesvári, 2015): what is
learned from one half serves every year of the other, which is halved in turn. Each forecast is learned from
about log2(years) times, where starting afresh for each year would take ``years - 1``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import InputError, OptionError
from xmmda.execution.job import Job
from xmmda.execution.tiled import executor_for
from xmmda.files.observations import standardise_sets
from xmmda.files.time.calendars import calendar_of, from_seconds
from xmmda.grids.axes import Labelled
from xmmda.inputs.held_out import CROSS_VALIDATED, Period, years_of
from xmmda.inputs.observation_record import Obs
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.threads import single_threaded_blas
from xmmda.learning.calibration.dependence import following, handed_on
from xmmda.operations.backtest import Delay, hindcast, stated_starts

_MARKS = {
    CROSS_VALIDATED: "year",
    "mmda_causal": "no: each year was forecast with what was learned from all others, later ones included",
}


@single_threaded_blas()
def cross_validate(job: Job, obs: Obs, stored: xr.Dataset | None, delay: Delay, unit: str) -> Labelled:
    if not isinstance(unit, str) or unit != "year":
        raise OptionError(f"cross_validate cannot be {unit!r}; give 'year', or None for the past alone")
    period = Period.longest([*standardise_sets(obs), *job.forecasts.datasets])
    result = _Halving(job, stored, delay, period).run().assign_attrs(_MARKS)
    if isinstance(result, xr.Dataset):
        for field in result.values():
            field.attrs |= _MARKS
    return result


class _Halving:
    def __init__(self, job: Job, stored: xr.Dataset | None, delay: Delay, period: Period) -> None:
        forecasts = job.forecasts
        if forecasts.valid is None or len(years := np.unique(years_of(forecasts.valid))) < 2:
            raise InputError("cross_validate='year' needs forecasts that are valid in two years or more")
        self._job, self._executor = job, executor_for(job, stored, learning=True)
        self._year_of, self._years, self._period = years_of(forecasts.valid), years, period
        self._valid, self._calendar = files.as_seconds(forecasts.valid), calendar_of(forecasts.valid)
        self._starts = stated_starts(job, self._valid, delay)
        self._is_withheld = self._withheld(self._valid)
        self._members: list[list[Any]] = [[] for _ in self._valid]
        self._tallies: dict[int, Any] = {}

    def run(self) -> Labelled:
        executor, job = self._executor, self._job
        self._check_unseen()
        # Run by run, so that each lead follows the one before it.
        order = np.lexsort([self._valid, np.array([moment.run.time for moment in executor.moments])])
        observed = np.array([i for i in order if job.observed.has_any(i)], int)
        self._forecast(np.arange(len(self._years)), list(executor.errors), observed)
        return hindcast(executor, self._members, list(self._tallies.values()))

    def _withheld(self, times: Floats) -> Booleans:
        """Which times' observations (year, time) each year's forecasts must not know."""
        window = self._job.observed.window
        # A time's reports may come from either end of its window.
        ends = np.add.outer([-window.reach, 0.0, window.reach] if window else [0.0], times)
        years, rows = years_of(from_seconds(ends, self._calendar)), []
        for year in self._years:
            own = self._year_of == year
            rows.append((years == year) | self._period.overlaps(ends, self._starts[own], self._valid[own]))
        return np.asarray(np.any(rows, axis=1))

    def _check_unseen(self) -> None:
        for errors in self._executor.errors:
            # Errors that keep no list may have learned from any time before their last.
            unlisted = self._valid[self._valid <= errors.ledger.unlisted_until]
            times = np.concatenate([errors.ledger.entries[:, 0], [errors.last_time], unlisted])
            times = times[np.isfinite(times)]
            if times.size and self._withheld(times).any():
                raise InputError(
                    "the errors have learned from a year that is to be forecast; "
                    "pass errors of other years, or none"
                )

    def _forecast(self, years: Integers, errors: list[Any], unlearned: Integers) -> None:
        """Learn all that these years may know, and go on with each half of them."""
        is_withheld = self._is_withheld[np.ix_(years, unlearned)].any(axis=0)
        errors = self._learned(errors, unlearned[~is_withheld])
        if len(years) == 1:
            self._issue(self._years[years[0]], errors)
            return
        for half in np.array_split(years, 2):
            self._forecast(half, errors, unlearned[is_withheld])

    def _learned(self, errors: list[Any], cases: Integers) -> list[Any]:
        executor, forecasts, errors = self._executor, self._job.forecasts, list(errors)
        before = forecasts.previous_leads
        for i in cases.tolist():
            lead = forecasts.lead_index[i]
            neighbour = executor.changed(handed_on, errors[before[lead]]) if lead in before else None
            errors[lead], tally = executor.learn(i, errors[lead], neighbour)
            self._tallies.setdefault(i, tally)
        return errors

    def _issue(self, year: float, errors: list[Any]) -> None:
        executor, forecasts, placed = self._executor, self._job.forecasts, None
        for lead in forecasts.lead_order:
            placed = errors[lead] if placed is None else executor.changed(following, errors[lead], placed)
            for i in np.flatnonzero((self._year_of == year) & (forecasts.lead_index == lead)).tolist():
                self._members[i] = executor.members(i, executor.forecast(i, placed))
