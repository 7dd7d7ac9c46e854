"""What users would do first without xmmda. Each gives members (time, site, member) for a ``Record``."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

LEVELS = (np.arange(100) + 0.5) / 100
_SAMPLES_PER_COEFFICIENT = 15
# Thirty days, as an angle.
_SAME_SEASON = 2 * np.pi * 30 / 365.25


def gaussian_crps(miss, deviation):
    z = miss / deviation
    return deviation * (z * (2 * ndtr(z) - 1) + 2 * density(z) - 1 / np.sqrt(np.pi))


def density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def site_mean(values):
    """Over time, with the mean over all sites counted as one more sample."""
    count = np.isfinite(values).sum(axis=-2)
    overall = np.nanmean(values, axis=(-2, -1))[..., None]
    return (np.nansum(values, axis=-2) + overall) / (count + 1)


def _scored(record):
    return [(record.known[time], time) for time in range(record.first, len(record.truth))]


def pooled(record, *, debiased):
    means, sizes, members = (
        record.means,
        [len(model) for model in record.models],
        np.concatenate(record.models),
    )
    return np.array(
        [
            (
                members[:, time]
                - debiased * np.repeat(site_mean(means[:, :known] - record.truth[:known]), sizes, axis=0)
            ).T
            for known, time in _scored(record)
        ]
    )


def climatology(record):
    """The quantiles of each site's earlier observations within thirty days of the date."""
    found = []
    for known, time in _scored(record):
        near = np.cos(record.season[:known] - record.season[time]) >= np.cos(_SAME_SEASON)
        past = np.sort(record.truth[:known][near] if near.sum() > 9 else record.truth[:known], axis=0)
        ranks = (np.isfinite(past).sum(axis=0) * LEVELS[:, None]).astype(int)
        own = np.take_along_axis(past, ranks, axis=0).T
        found.append(np.where(np.isnan(own), np.nanquantile(past, LEVELS), own))
    return np.array(found)


def best_single(record):
    """The debiased model with the least past error, as a Gaussian with that error at each site."""
    means = record.means
    return _gaussians(_best_single(means, record.truth, *each) for each in _scored(record))


def emos_by_site(record):
    regression = _EmosBySite(record.means, np.concatenate(record.models).var(axis=0), record.truth)
    return _gaussians(regression(*each) for each in _scored(record))


def _gaussians(moments):
    return np.array([mean[:, None] + deviation[:, None] * ndtri(LEVELS) for mean, deviation in moments])


def _best_single(means, truth, known, time):
    misses = means[:, :known] - truth[:known]
    bias = site_mean(misses)
    squares = (misses - bias[:, None]) ** 2
    best = np.nanmean(squares, axis=(1, 2)).argmin()
    return means[best, time] - bias[best], np.sqrt(site_mean(squares[best]))


class _EmosBySite:
    """Gaussian regression by minimum CRPS (Gneiting et al., 2005), refitted at every time on all the past.

    The mean is linear in each model's mean, or in their average where the record is too short for that, and
    the variance is linear in the pooled variance. Each site has its own coefficients, drawn weakly to the
    neutral ones.
    """

    def __init__(self, means, variance, truth):
        self.means, self.variance, self.truth = means, variance, truth
        self.fitted = np.zeros(0)

    def __call__(self, known, time):
        times = [*range(known), time]
        means, variance, truth = self.means[:, times], self.variance[times], self.truth[:known]
        means = means - site_mean(means[:, :known] - truth)[:, None]
        centre = means.mean(axis=0)
        past = site_mean((centre[:known] - truth) ** 2)
        scale = np.sqrt(past)
        contrasts = list(means - centre) if known >= _SAMPLES_PER_COEFFICIENT * (len(means) + 4) else []
        linear = np.nan_to_num([scale + 0 * centre, centre - site_mean(centre[:known]), *contrasts]) / scale
        quadratic = np.nan_to_num([past + 0 * centre, variance]) / scale**2
        miss = (centre[:known] - truth) / scale
        coefficients = self._fit(linear[:, :known], quadratic[:, :known], miss)
        shift, deviation = _predict(coefficients, linear[:, -1:], quadratic[:, -1:])
        return centre[-1] + scale * shift[0], scale * deviation[0]

    def _fit(self, linear, quadratic, miss):
        weight, miss = np.isfinite(miss), np.nan_to_num(miss)
        neutral = np.zeros((len(linear) + 2, 1, miss.shape[1]))
        neutral[-2:] = [[[0.9]], [[0.4]]]

        def loss(flat):
            coefficients = flat.reshape(neutral.shape)
            shift, deviation = _predict(coefficients, linear, quadratic)
            z = (miss + shift) / deviation
            by_mean, by_deviation = 2 * ndtr(z) - 1, 2 * density(z) - 1 / np.sqrt(np.pi)
            slopes = np.concatenate(
                [linear * by_mean, quadratic * coefficients[-2:] * by_deviation / deviation]
            )
            total = (weight * deviation * (z * by_mean + by_deviation)).sum() + (
                (coefficients - neutral) ** 2
            ).sum()
            return total, (
                (slopes * weight).sum(axis=1, keepdims=True) + 2 * (coefficients - neutral)
            ).ravel()

        start = self.fitted if self.fitted.size == neutral.size else neutral.ravel()
        self.fitted = minimize(
            loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 200, "ftol": 1e-7}
        ).x
        return self.fitted.reshape(neutral.shape)


def _predict(coefficients, linear, quadratic):
    return (coefficients[:-2] * linear).sum(axis=0), np.sqrt(
        (coefficients[-2:] ** 2 * quadratic).sum(axis=0) + 1e-6
    )
