"""What users would do without xmmda, on arrays (model, time, site). Each sees only times up to ``known``."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

_SAMPLES_PER_COEFFICIENT = 15


def gaussian_crps(miss, deviation):
    z = miss / deviation
    return deviation * (z * (2 * ndtr(z) - 1) + 2 * _density(z) - 1 / np.sqrt(np.pi))


def _density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def site_mean(values):
    """Over time, with the mean over all sites counted as one more sample."""
    count = np.isfinite(values).sum(axis=-2)
    overall = np.nanmean(values, axis=(-2, -1))[..., None]
    return (np.nansum(values, axis=-2) + overall) / (count + 1)


def best_single(means, truth, known, time):
    """The debiased model with the least past error, as a Gaussian with that error at each site."""
    misses = means[:, :known] - truth[:known]
    bias = site_mean(misses)
    squares = (misses - bias[:, None]) ** 2
    best = np.nanmean(squares, axis=(1, 2)).argmin()
    return means[best, time] - bias[best], np.sqrt(site_mean(squares[best]))


class Emos:
    """Gaussian regression by minimum CRPS (Gneiting et al., 2005), refitted at every time on all the past.

    The mean is linear in each model's mean, or in their average where the record is too short for that, and
    the variance is linear in the pooled variance. With ``per_site`` each site has its own coefficients,
    drawn weakly to the neutral ones. Otherwise all share them, after each site's bias is removed, and the
    site's past error enters the variance.
    """

    def __init__(self, means, variance, truth, *, per_site):
        self.means, self.variance, self.truth, self.per_site = means, variance, truth, per_site
        self.fitted = np.zeros(0)

    def __call__(self, known, time):
        times = [*range(known), time]
        means, variance, truth = self.means[:, times], self.variance[times], self.truth[:known]
        means = means - site_mean(means[:, :known] - truth)[:, None]
        centre, samples = means.mean(axis=0), known if self.per_site else np.isfinite(truth).sum()
        past = site_mean((centre[:known] - truth) ** 2)
        scale = np.sqrt(past if self.per_site else past.mean())
        contrasts = list(means - centre) if samples >= _SAMPLES_PER_COEFFICIENT * (len(means) + 4) else []
        linear = np.nan_to_num([scale + 0 * centre, centre - site_mean(centre[:known]), *contrasts]) / scale
        quadratic = np.nan_to_num([past + 0 * centre, variance]) / scale**2
        miss = (centre[:known] - truth) / scale
        coefficients = self._fit(linear[:, :known], quadratic[:, :known], miss)
        shift, deviation = _predict(coefficients, linear[:, -1:], quadratic[:, -1:])
        return centre[-1] + scale * shift[0], scale * deviation[0]

    def _fit(self, linear, quadratic, miss):
        weight, miss = np.isfinite(miss), np.nan_to_num(miss)
        neutral = np.zeros((len(linear) + 2, 1, miss.shape[1] if self.per_site else 1))
        neutral[-2:] = [[[0.9]], [[0.4]]]
        axes = (1,) if self.per_site else (1, 2)

        def loss(flat):
            coefficients = flat.reshape(neutral.shape)
            shift, deviation = _predict(coefficients, linear, quadratic)
            z = (miss + shift) / deviation
            by_mean, by_deviation = 2 * ndtr(z) - 1, 2 * _density(z) - 1 / np.sqrt(np.pi)
            slopes = np.concatenate(
                [linear * by_mean, quadratic * coefficients[-2:] * by_deviation / deviation]
            )
            total = (weight * deviation * (z * by_mean + by_deviation)).sum() + (
                (coefficients - neutral) ** 2
            ).sum()
            return total, (
                (slopes * weight).sum(axis=axes, keepdims=True) + 2 * (coefficients - neutral)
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
