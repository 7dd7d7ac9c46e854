"""The stronger peers: EMOS with seasons, recent misses, censoring or a logarithm, and a quantile forest.

Each gives quantiles (time, site, quantile) for the scored times of a ``Record``, and is refitted as it goes.
"""

import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtr, ndtri

from benchmarks.real.simple_peers import LEVELS, density, gaussian_crps, site_mean

_FITS, _FEW_FITS, _MOST_TIMES_BETWEEN_FITS = 60, 12, 30
_FOREST_SAMPLES = 5000


def _normal(truth, mean, scale):
    """The CRPS, and its slopes in the mean and in the scale."""
    z = (truth - mean) / scale
    return gaussian_crps(truth - mean, scale), 1 - 2 * ndtr(z), 2 * density(z) - 1 / np.sqrt(np.pi)


def _censored_logistic(truth, mean, scale):
    z, cut = (truth - mean) / scale, -mean / scale
    unit = z + 2 * np.logaddexp(0, -z) - 1 - np.logaddexp(0, cut) + expit(cut)
    by_z, by_cut = np.tanh(z / 2), -(expit(cut) ** 2)
    return scale * unit, -by_z - by_cut, unit - z * by_z - cut * by_cut


# Each family's transform, its inverse, its score, and its standard quantiles.
FAMILIES = {
    "Gaussian": (lambda y, _: y, lambda z, _: z, _normal, ndtri(LEVELS)),
    "censored": (
        lambda y, _: np.sqrt(np.maximum(y, 0)),
        lambda z, _: np.maximum(z, 0) ** 2,
        _censored_logistic,
        logit(LEVELS),
    ),
    "log-normal": (
        lambda y, c: np.log(np.maximum(y, 0) + c),
        lambda z, c: np.exp(z) - c,
        _normal,
        ndtri(LEVELS),
    ),
}


def emos_predictors(record, members, truth, known, *, seasonal, recent, positive):
    """Of the mean and of the log-scale (predictor, time, site), with the bias of the ``known`` times."""
    means = np.array([model.mean(axis=0) for model in members])
    level = means.mean(axis=0)
    means = means - site_mean(means[:, :known] - truth[:known])[:, None]
    centre, spread = means.mean(axis=0), np.concatenate(members).std(axis=0)
    typical = np.sqrt(site_mean((centre - truth)[:known] ** 2))
    floor = np.nanmean(typical) / 10
    mean = [centre, *(means - centre)[1:]] + [np.sqrt(np.abs(level))] * positive
    scale = [np.log(spread + floor), np.log(typical + floor) + 0 * centre] + [level] * positive
    if seasonal:
        waves = [wave(k * record.season)[:, None] + 0 * centre for k in (1, 2) for wave in (np.cos, np.sin)]
        mean, scale = mean + waves, scale + waves
    if recent:
        misses = np.nan_to_num(np.vstack([np.zeros((2, truth.shape[1])), truth - centre]))
        last, before = misses[record.known + 1], misses[record.known]
        mean, scale = [*mean, last, before], [*scale, np.log(np.abs(last) + floor)]
    return np.array(mean), np.array(scale)


def _standardised(predictors, fitted):
    centre, size = (f(predictors[:, fitted], axis=1)[:, None, None] for f in (np.mean, np.std))
    scaled = (predictors - centre) / np.where(size > 1e-3, size, np.inf)
    return np.concatenate([np.ones_like(scaled[:1]), scaled])


def _periods(record, step):
    """The times that share a fit, and which (time, site) it may learn from."""
    for start in range(record.first, len(record.truth), step):
        fitted = np.isfinite(record.truth + record.means.sum(axis=0))
        fitted[record.known[start] :] = False
        yield slice(start, start + step), record.known[start], fitted


def _minimum_crps(score, mean, scale, truth, start):
    """With a unit ridge on the slopes, in units of the truth's standard deviation."""
    unit = truth.std()
    ridge = np.concatenate([np.arange(len(mean)) > 0, np.arange(len(scale)) > 0])

    def loss(both):
        size = np.exp(np.clip(both[len(mean) :] @ scale, -12, 5))
        crps, by_mean, by_scale = score(truth / unit, both[: len(mean)] @ mean, size)
        slopes = np.concatenate([mean @ by_mean, scale @ (by_scale * size)])
        return crps.sum() + ridge @ both**2 / 2, slopes + ridge * both

    if start is None:
        start = np.append(np.linalg.lstsq(mean.T, truth / unit)[0], -1.0 * (np.arange(len(scale)) == 0))
    return minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-8}).x, unit


def emos(record, family, *, seasonal=False, recent=False):
    """One regression for all sites, by minimum CRPS (Gneiting et al., 2005; Messner et al., 2014)."""
    forward, inverse, score, standard = FAMILIES[family]
    offset = np.nanmean(record.truth[: record.known[record.first]]) / 100
    members, truth = [forward(model, offset) for model in record.models], forward(record.truth, offset)
    kinds = {"seasonal": seasonal, "recent": recent, "positive": family == "censored"}
    step, both, quantiles = int(np.clip(len(truth) // _FITS, 1, _MOST_TIMES_BETWEEN_FITS)), None, []
    for times, known, fitted in _periods(record, step):
        mean, scale = (
            _standardised(each, fitted) for each in emos_predictors(record, members, truth, known, **kinds)
        )
        both, unit = _minimum_crps(score, mean[:, fitted], scale[:, fitted], truth[fitted], both)
        centre = np.tensordot(both[: len(mean)], mean[:, times], 1)
        size = np.exp(np.tensordot(both[len(mean) :], scale[:, times], 1))
        quantiles.append(inverse(unit * (centre[..., None] + size[..., None] * standard), offset))
    return np.concatenate(quantiles)


def forest_periods(record, *, often=True):
    """As often as EMOS, but with no more fits on a long record, since each is slow; or a dozen times."""
    scored = len(record.truth) - record.first
    return _periods(record, max(len(record.truth) // _FITS, 1) if often else -(-scored // _FEW_FITS))


def forest_quantiles(features, target, fitted, times):
    """At some ``times``, from ``features`` (time, site, feature)."""
    trees = RandomForestQuantileRegressor(
        100, min_samples_leaf=10, max_samples_leaf=None, max_features=0.5, random_state=0
    )
    rows = np.random.default_rng(0).permutation(fitted.sum())[:_FOREST_SAMPLES]
    trees.fit(features[fitted][rows], target[fitted][rows])
    found = trees.predict(features[times].reshape(-1, features.shape[-1]), LEVELS.tolist())
    return found.reshape(*target[times].shape, -1)


def forest(record, *, positive, often):
    """Meinshausen's (2006): of the value if that is ``positive``, else of the debiased mean's miss."""
    quantiles = []
    for times, known, fitted in forest_periods(record, often=often):
        mean, scale = emos_predictors(
            record, record.models, record.truth, known, seasonal=True, recent=True, positive=False
        )
        features, base = (
            np.nan_to_num(np.moveaxis(np.concatenate([mean, scale[:2]]), 0, -1)),
            mean[0] * (not positive),
        )
        quantiles.append(
            base[times, :, None] + forest_quantiles(features, record.truth - base, fitted, times)
        )
    return np.concatenate(quantiles)
