"""The shares of the hybrid covariance, by maximum likelihood on patches of observations.

A patch's misses ``z`` have the covariance ``S = Σ θ_i A_i + R``, with the terms ``A`` of ``enkf.hybrid``.
Each adds a step of Fisher's scoring, which is linear in the shares (Rao, 1971):

    Σ_j tr(S⁻¹ A_i S⁻¹ A_j) θ_j = tr(S⁻¹ A_i S⁻¹ (z zᵀ - R))

Patches are taken at the last time of each block. One whose misses amount to gross errors is scaled
down, so that no bad day decides the correlations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xmmda.calibration.dependence import LAYER_CORRELATION, PLACE_LENGTHS, SHARES
from xmmda.calibration.forecast import Calibration
from xmmda.calibration.patterns import COVERAGE, PATTERNS
from xmmda.enkf.hybrid import PARTS, Correlation, Hybrid, Values, terms
from xmmda.enkf.learning.learner import Block, Learner, Sums, gathered
from xmmda.enkf.learning.samples import Samples
from xmmda.grids.correlations import reaches
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.fitting.ridge import SHARE_PRECISION
from xmmda.state.errors import Errors, running_sum
from xmmda.state.setting import Setting

_EQUATIONS = running_sum("share_equations", "normal equations of the shares", "share_row", "share_column")
# The first time has to serve alone, and later ones add to it.
_FIRST_PATCHES, _FEWEST_PATCHES = 16, 2
# Any S gives unbiased equations, and one with this much of the prior in it gives steady ones.
_PRIOR_IN_WEIGHTS = 0.1
# Two layers may be one and the same.
_LEAST_NOISE = 1e-4
# The weight of an equation that is to hold exactly, over the largest of the others.
_CONSTRAINT = 100


class _Observed(NamedTuple):
    """Observations in patches. ``variance`` is the forecast's, and NaN until that is learned."""

    element: Integers
    number: Integers
    points: Floats
    miss: Floats
    variance: Floats
    noise: Floats
    anomalies: Floats
    patterns: Floats


class Covariance(Learner[Calibration]):
    quantities = SHARES, PLACE_LENGTHS, _EQUATIONS

    @property
    def is_wanted(self) -> bool:
        return self.setting.space.size > 1

    @property
    def axes(self) -> dict[str, list[str]]:
        return {"part": PARTS, "patterned": ["no", "yes"]}

    def sums(self, errors: Errors, forecast: Calibration, samples: Samples) -> Sums:
        if not samples.closes:
            return {}
        count = max(_FIRST_PATCHES // (1 + errors.solved), _FEWEST_PATCHES)
        patches = samples.cover.patches(self.setting.space.geometry, count, errors.shown + samples.times)
        found = _in_patches(errors, forecast, samples, np.concatenate(patches)) if patches else None
        return {"patches": [patches], "in patches": [found] if found else []}

    def solve(self, errors: Errors, block: Block) -> Errors:
        if not block.new["in patches"]:
            return errors
        observed, prior = _Observed(*gathered(block.new["in patches"])), self._prior
        shares = prior if errors[SHARES] is None else errors[SHARES][0]
        shares = shares + _PRIOR_IN_WEIGHTS * (prior - shares)
        new = self._equations(errors, observed, block.new["patches"][0], shares)
        if not new.any():
            return errors
        equations = block.total(_EQUATIONS, block.keep(), new)
        # What each share adds to the variance, in each fit. Zero leaves it out.
        sizes = np.zeros((3, *prior.shape))
        sizes[:2, :2] = sizes[2, 0, :-1] = 1
        sizes[1, 2] = np.mean(np.sum(observed.patterns**2, axis=1))
        plain, patterned, static = (_solved(equations, prior, each) for each in sizes)
        return errors | {SHARES: np.stack([plain, patterned]), PLACE_LENGTHS: static[0, :-1]}

    def _equations(
        self, errors: Errors, observed: _Observed, patches: list[Integers], shares: Floats
    ) -> Floats:
        geometry, layers = self.setting.space.geometry, _layer_correlation(errors, self.setting)
        place, layer = np.divmod(observed.element, len(layers))
        values = Values.of(geometry, observed.points, (place, layer), observed.anomalies, observed.patterns)
        typical = np.bincount(layer, observed.miss**2 - observed.noise) / np.maximum(np.bincount(layer), 1)
        variance = np.where(np.isnan(observed.variance), typical[layer], observed.variance)
        # One observation of each value, whichever tile it came from.
        order = np.lexsort((observed.number, observed.element))
        order = order[variance[order] > 0]
        elements, first = np.unique(observed.element[order], return_index=True)

        equations = np.zeros((shares.size, shares.size + 1))
        for patch in patches:
            rows = order[first[np.isin(elements, patch, assume_unique=True)]]
            if observed.miss[rows].any() and len(rows) > 1:
                each = terms(values.take(rows), layers, reaches(geometry)).reshape(-1, len(rows), len(rows))
                misses, noise = (
                    observed.miss[rows] / np.sqrt(variance[rows]),
                    observed.noise[rows] / variance[rows],
                )
                equations += _scoring(each, shares.ravel(), misses, noise, self.options.gross_error or np.inf)
        return equations

    @property
    def _prior(self) -> Floats:
        """Every length alike; half of it the members', if any model has several."""
        shares = np.zeros((len(PARTS), len(reaches(self.setting.space.geometry))))
        shares[: 1 + (max(self.setting.sizes) > 1)] = 1
        return np.asarray(shares / shares.sum())


def hybrid(errors: Errors, setting: Setting) -> Hybrid | None:
    """None until the shares are learned."""
    if errors[SHARES] is None:
        return None
    (plain, patterned), layers = errors[SHARES], _layer_correlation(errors, setting)
    if errors[PATTERNS] is None or not patterned[-1].any():
        return Hybrid(Correlation(plain[:-1], layers))
    patterns, coverage = (np.asarray(errors[each], float)[:, : len(layers)] for each in (PATTERNS, COVERAGE))
    patterns = patterns.reshape(coverage.size, -1)
    return Hybrid(Correlation(plain[:-1], layers), Correlation(patterned, layers), patterns, coverage.ravel())


def _layer_correlation(errors: Errors, setting: Setting) -> Floats:
    return np.eye(setting.scales.own) if errors[LAYER_CORRELATION] is None else errors[LAYER_CORRELATION]


def _in_patches(
    errors: Errors, forecast: Calibration, samples: Samples, wanted: Integers
) -> _Observed | None:
    """The tile's observations of some elements of the state, at the last time."""
    observed, operator, _, misses, variance = samples.innovations
    if observed.function is not None:
        return None
    places, layers = samples.extent.places, samples.setting.scales.own
    first = (samples.times - 1) * len(places) * layers
    rows = np.flatnonzero(observed.element >= first)
    position, layer = np.divmod(observed.element[rows] - first, layers)
    element = places[position] * layers + layer
    is_kept = np.isin(element, wanted) & forecast.is_debiased[-1, position, layer] & np.isfinite(misses[rows])
    if not is_kept.any():
        return None
    is_known = np.isfinite(forecast.known_variance[-1, position, layer])[is_kept]
    rows = rows[is_kept]
    operator = operator[rows]
    read = np.unique((operator.indices - first) // layers)
    operator = operator[:, first + np.ravel(read[:, None] * layers + np.arange(layers))]
    anomalies = forecast.last_template(read).anomalies
    patterns = (
        np.empty((len(read), layers, 0)) if errors[PATTERNS] is None else errors[PATTERNS][read, :layers]
    )
    return _Observed(
        *(element[is_kept], observed.rows[rows], observed.points[rows], misses[rows]),
        *(np.where(is_known, variance[rows], np.nan), observed.noise[rows]),
        *(operator @ each.reshape(operator.shape[1], each.shape[-1]) for each in (anomalies, patterns)),
    )


def _scoring(terms: Floats, shares: Floats, misses: Floats, noise: Floats, limit: float) -> Floats:
    """One patch's equations, with S at these ``shares``."""
    covariance = np.tensordot(shares, terms, 1) + np.diag(noise + _LEAST_NOISE)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    white = whitening @ misses
    white /= max(np.sqrt(np.mean(white**2)) / limit, 1)
    excess = np.outer(white, white) - (whitening * noise) @ whitening.T
    rows = np.concatenate([whitening @ terms @ whitening.T, excess[None]]).reshape(len(terms) + 1, -1)
    return np.asarray(rows[:-1] @ rows.T / 2)


def _solved(equations: Floats, prior: Floats, sizes: Floats) -> Floats:
    """Shares that are not negative, and whose ``sizes`` add up to one.

    Short lengths are known far better than long ones, so it is the long ones that give way to that.
    """
    own = np.flatnonzero(sizes)
    precision = equations[np.ix_(own, own)] + SHARE_PRECISION * np.eye(len(own))
    root = np.linalg.cholesky(precision)
    target = np.linalg.solve(root, equations[own, -1] + SHARE_PRECISION * prior.ravel()[own])
    firmly = _CONSTRAINT * root.max()
    shares = np.zeros(prior.shape)
    rows = np.vstack([root.T, firmly * sizes.ravel()[own]])
    shares.flat[own] = nnls(rows, np.append(target, firmly), maxiter=1000)[0]
    return np.asarray(shares / np.vdot(shares, sizes))
