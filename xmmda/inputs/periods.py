"""Reports that are means or totals over periods, which meet the same of a forecast that has finer times."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers

# Of a period: what rounding may leave uncovered.
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Periods:
    """A span is the beginning and the end of a period, in seconds from its stamp.

    ``spans`` are the reports', by time or by row of a table, and ``hulls`` hold all those of each time.
    ``forecast_spans`` are None for instants.
    """

    spans: Floats
    hulls: Floats
    forecast_spans: Floats | None
    is_total: bool

    def shares(self, forecasts: Integers, seconds: Floats, begin: float, end: float) -> Floats:
        """The part of a period that each of some ``forecasts`` of one run stands for.

        Between instants the forecast is linear, which is the trapezoidal rule.
        """
        times = seconds[forecasts]
        if self.forecast_spans is not None:
            edges = np.clip(times[:, None] + self.forecast_spans[forecasts], begin, end)
            return np.nan_to_num(edges[:, 1] - edges[:, 0]) / (end - begin)
        order = np.argsort(times)
        edges = np.clip(times[order], begin, end)
        lengths = np.diff(edges) / (end - begin)
        along = (edges[:-1] + np.diff(edges) / 2 - times[order][:-1]) / np.diff(times[order]).clip(_SLACK)
        shares = np.zeros(len(times))
        shares[order] = np.append(lengths * (1 - along), 0) + np.append(0, lengths * along)
        return shares

    def weights(self, forecasts: Integers, seconds: Floats, periods: Floats) -> tuple[Floats, Floats]:
        """The weights (report, forecast) of a mean, and how many times that mean each report is.

        The latter is NaN where the forecasts, of which -1 is none, do not cover the period.
        """
        distinct, which = np.unique(periods, axis=0, return_inverse=True)
        weights, multiples = np.zeros((len(distinct), len(forecasts))), np.full(len(distinct), np.nan)
        present = np.flatnonzero(forecasts >= 0)
        for i, (begin, end) in enumerate(distinct):
            shares = self.shares(forecasts[present], seconds, begin, end) if end > begin else np.zeros(1)
            if abs(shares.sum() - 1) < _SLACK:
                if self.is_total and self.forecast_spans is not None:
                    lengths = np.ptp(self.forecast_spans[forecasts[present]], axis=1)
                    shares = shares * (end - begin) / np.where(shares > 0, lengths, 1)
                multiples[i] = shares.sum()
                weights[i, present] = shares / multiples[i]
        return weights[which.ravel()], multiples[which.ravel()]


def as_means(observed: ObservationVector, weights: Floats, multiples: Floats) -> ObservationVector:
    """Reports as means of the forecasts, given what ``Periods.weights`` found for them."""
    is_uncovered = np.isnan(multiples)
    divisors = np.where(is_uncovered, 1, multiples)
    is_left = is_uncovered & np.isin(observed.status, [Status.used, Status.passive])
    covariance = observed.covariance
    return replace(
        observed,
        values=observed.values / divisors,
        noise=observed.noise / divisors**2,
        covariance=None if covariance is None else covariance / np.outer(divisors, divisors),
        status=np.where(is_left, Status.no_forecast.value, observed.status),
        time_weights=weights,
        multiples=multiples,
    )
