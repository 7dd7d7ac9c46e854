"""The checks of observations that need the forecast, and the tally of what was set aside."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmmda.enkf.buddies import Suspects, are_contradicted
from xmmda.enkf.extremes import TYPICAL_MISS
from xmmda.enkf.screen import Screen
from xmmda.exceptions import XmmdaWarning
from xmmda.files.time.calendars import calendar_of, show_seconds
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.outliers import excess, scatter, tolerance
from xmmda.kernels.ranges import Range
from xmmda.state.errors import Errors

_NAMED = 3

logger = logging.getLogger("xmmda")


class Comparison(NamedTuple):
    """Each observation's status, and the forecast's moments there."""

    status: Integers
    mean: Floats
    variance: Floats


def checked(
    observed: ObservationVector,
    equivalents: Ensemble,
    network: Sequence[ObservationVector],
    screen: Screen,
    errors: Errors,
    *,
    calibrating: bool = False,
) -> Integers:
    """Each observation's status, once the forecast is known.

    One that is far from the forecast is a gross error if it is absurd by the record of the observations, or
    if those of its own time in ``network`` are against it too. Good observations agree with each other, so a
    wrong forecast cannot lock them out.
    """
    status, threshold, space = observed.status.copy(), screen.threshold, screen.setting.space
    if (absent := np.isnan(equivalents.mean)).any():
        status[absent & (status == Status.used)] = Status.masked
    if threshold is None:
        return status
    variance = equivalents.variance + observed.noise
    far = (observed.values - equivalents.mean) ** 2 > threshold**2 * variance
    rows = np.flatnonzero(far & (status == Status.used) & (observed.element >= 0))
    if not len(rows):
        return status
    values, mean, deviation = observed.values[rows], equivalents.mean[rows], np.sqrt(variance[rows])
    is_bad = screen.absurd_reports(observed, rows, Range(mean - deviation, mean + deviation), errors)

    bounds, layers = screen.bounds_of(observed, rows), observed.element[rows] % space.shape[1]
    # A forecast of no rain has little spread, and says nothing of a shower's size.
    typical = np.full(len(rows), np.nan) if errors[TYPICAL_MISS] is None else errors[TYPICAL_MISS][layers]
    typical *= bounds.is_finite
    is_suspect = ~is_bad & (excess(values, tolerance(mean, deviation, threshold, bounds, typical)) > 0)
    groups = observed.element[rows] // (observed.operator.shape[1] // len(network)) * space.shape[1] + layers
    for group in np.unique(groups[is_suspect]).tolist():
        step, layer = divmod(group, space.shape[1])
        these = np.flatnonzero(is_suspect & (groups == group))
        own = Range(bounds.low[these], bounds.high[these])
        peers, places = network[step].peers(layer, space)
        if calibrating and np.isnan(typical[these[0]]):
            # The members' spread is not known to mean anything yet. The reports' own can stand in, unless
            # most may lie on a bound.
            if own.is_finite.any():
                continue
            typical[these] = scatter(peers)
        suspects = Suspects(
            observed.points[rows[these]], values[these], mean[these], deviation[these], typical[these]
        )
        is_bad[these] = are_contradicted(suspects, peers, places, threshold, own)
    status[rows[is_bad]] = Status.gross_error
    return status


def count(status: Integers) -> Integers:
    return np.bincount(status, minlength=len(Status))


def report(counts: Sequence[Integers], *, assimilating: bool) -> str:
    """Log what was set aside at some times, warn if any of them had nothing left, and return the tally."""
    total = np.vstack(counts).sum(axis=0)
    text = ", ".join(f"{total[status]} {status.name.replace('_', ' ')}" for status in Status if total[status])
    set_aside = total.sum() > total[Status.used] + total[Status.missing]
    logger.log(logging.WARNING if set_aside else logging.INFO, "observations: %s", text or "none")
    if assimilating:
        warn_of_empty_times(sum(each[Status.used] == 0 for each in counts))
    return text or "none"


def name_rejected(rejected: Sequence[tuple[float, int]], observations: ObservationRecord) -> None:
    """Log the first gross errors, so that an operator can find the instrument."""
    names = []
    for time, row in sorted(rejected)[:_NAMED]:
        names.append(observations.point_name(row))
        if observations.valid is not None:
            names[-1] += f" for {show_seconds(time, calendar_of(observations.valid))}"
    if names:
        more = [f"and {len(rejected) - _NAMED:,} more"] * (len(rejected) > _NAMED)
        logger.warning("not learned from: %s", "; ".join(names + more))


def reported(members: Floats, counts: Sequence[Integers], assimilating: bool) -> Floats:
    """The members, once the tally behind them is reported: a task for lazy results."""
    report([np.vstack(counts).sum(axis=0)], assimilating=assimilating)
    return members


def warn_of_empty_times(empty: int) -> None:
    if empty:
        message = (
            f"no usable observation at {empty} time(s), where the analysis is the forecast; "
            "see innovations(), and window= for reports at other times"
        )
        warnings.warn(message, XmmdaWarning, stacklevel=2)
