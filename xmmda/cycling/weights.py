"""The models' weights in a cycle: a regression of the innovations on the models' differences.

All models start from one mean, so their differences are those of their errors. The weights are fitted for
the whole domain and then for smaller regions, first for all layers alike, which keeps them in balance and
reaches those that are not observed, and then for each. Every level fits what the ones before left, with ridge
penalties averaged by their marginal likelihood.

An error that the analyses have yet to remove can look like many times one cycle's difference between the
models. Weights that chased it would amplify all their other differences, cycle after cycle. So the mean is
moved away from a model by no more than it differs from the others: no weight is below -1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.special import softmax

from xmmda.cycling.parameters import follows_analysis
from xmmda.enkf.learning.learner import Block, Learner, Sums
from xmmda.enkf.learning.model_error import is_compact
from xmmda.enkf.learning.samples import Rows, Samples
from xmmda.grids.regions import Level
from xmmda.kernels.arrays import Floats, along_places, ratio
from xmmda.state.errors import Errors, Quantity, running_sum
from xmmda.state.setting import Setting

if TYPE_CHECKING:
    from xmmda.cycling.supermodel import Supermodel

# Prior variances of a correction: from a weight's own size down to none, which is as likely as all others.
_VARIANCES = np.array([1, 1 / 4, 1 / 16, 1 / 64, 0])
_LOG_ODDS = np.log([1, 1, 1, 1, 4])

WEIGHT_CORRECTIONS = Quantity("cycle_weights", "correction to equal weights", ("state", "model"))
DETAIL_CORRECTIONS = Quantity(
    "cycle_detail_weights", "further correction at scales below about three cells", ("state", "model")
)
_EQUATIONS = running_sum(
    "cycle_weight_equations", "normal equations of the weights", "state", "weight_row", "weight_column"
)


def learns_weights(setting: Setting) -> bool:
    """Otherwise they are the inverse variances, as a Q that users give or learn in full asks for."""
    options = setting.options
    return (
        len(setting.names) > 1
        and options.correlated_errors
        and options.method != "pooled"
        and (is_compact(setting) or options.model_error is None)
    )


def corrected(errors: Errors, weights: Floats, trust: Floats) -> Floats:
    """Weights (place, layer, model) that still sum to one. ``trust`` is 0 where a model is absent."""
    if errors[WEIGHT_CORRECTIONS] is None:
        return weights
    gains = errors[WEIGHT_CORRECTIONS] * trust
    return np.asarray(weights + gains - weights * gains.sum(axis=-1, keepdims=True))


class Weights(Learner["Supermodel"]):
    quantities = WEIGHT_CORRECTIONS, DETAIL_CORRECTIONS, _EQUATIONS

    @property
    def is_wanted(self) -> bool:
        return learns_weights(self.setting)

    @property
    def axes(self) -> dict[str, list[str]]:
        labels = [f"{kind}: {name}" for kind in ("whole", "detail") for name in self.setting.names]
        return {"weight_row": labels, "weight_column": [*labels, "target"]}

    def sums(self, errors: Errors, forecast: Supermodel, samples: Samples) -> Sums:
        if not follows_analysis(errors):
            return {}
        scale = ratio(1.0, np.sqrt(samples.apply(forecast.outline.ensemble.variance) + samples.noise))
        misses = samples.values - samples.apply(forecast.outline.uninflated.mean - forecast.correction)
        differences = samples.apply(np.moveaxis(forecast.differences, -1, 0)[:, None])
        sums = samples.equations(differences * scale, misses[None] * scale)
        if isinstance(sums, Rows):
            return {_EQUATIONS: replace(sums, values=sums.values[:, :, 0])}
        return {_EQUATIONS: sums[:, :, 0]}

    def solve(self, errors: Errors, block: Block) -> Errors:
        if _EQUATIONS not in block.new:
            return errors
        sums = block.total(_EQUATIONS, block.keep())
        whole, detail = np.split(_fitted(sums, self.setting.pyramid.levels), 2, axis=-1)
        whole, fine = _limited(whole), _limited(whole + detail)
        return errors | {WEIGHT_CORRECTIONS: whole, DETAIL_CORRECTIONS: fine - whole}


def _limited(corrections: Floats) -> Floats:
    """Shrunk towards equal weights, until no weight is below -1."""
    lowest = (corrections - corrections.mean(axis=-1, keepdims=True)).min(axis=-1, keepdims=True)
    return np.asarray(corrections / np.maximum(-lowest / (1 + 1 / corrections.shape[-1]), 1))


def _fitted(sums: Floats, levels: list[Level]) -> Floats:
    """Coefficients (place, layer, feature) from normal equations with the target as their last column."""
    gram, total = sums[..., :-1], np.zeros(sums.shape[:-1]) + _for_all(sums.sum(axis=(0, 1)))
    several = bool(gram.any(axis=(0, 2, 3)).sum() > 1)
    for k, level in enumerate(levels):
        for together in [True] * (k > 0) + [False] * several:
            left = sums.copy()
            left[..., -1] -= np.einsum("plij,plj->pli", gram, total)
            left = left.sum(axis=1, keepdims=True) if together else left
            total += _ridge(left) if level is None else _regional(left, *level)
    return total


def _for_all(equations: Floats) -> Floats:
    """For all places and layers. The prior is about equal weights, or one model's alone, or all others'."""
    models = len(equations) // 2
    choices = np.eye(models, 2 * models)
    centres = np.vstack([0 * choices[:1], choices, -choices / (models - 1)])
    left = np.tile(equations, (len(centres), 1, 1))
    left[..., -1] -= centres @ equations[:, :-1]
    candidates, evidence = _candidates(left)
    # Equal weights are as likely as all the other centres together.
    evidence += centres @ equations[:, -1] - np.einsum("ci,ij,cj->c", centres, equations[:, :-1], centres) / 2
    evidence[:, 0] += np.log(2 * models)
    return np.asarray(np.tensordot(softmax(_LOG_ODDS[:, None] + evidence), centres + candidates, 2))


def _regional(equations: Floats, spreading: sparse.csr_array, gathering: sparse.csr_array) -> Floats:
    return along_places(spreading, _ridge(along_places(gathering, equations)))


def _ridge(equations: Floats) -> Floats:
    """The posterior means (region, layer, feature), with one unknown prior variance for all."""
    has_data, means = equations.any(axis=(2, 3)), np.zeros(equations.shape[:-1])
    candidates, evidence = _candidates(equations[has_data])
    means[has_data] = np.tensordot(softmax(_LOG_ODDS + evidence.sum(axis=1)), candidates, 1)
    return means


def _candidates(equations: Floats) -> tuple[Floats, Floats]:
    """For each prior variance and regression, the coefficients and the logarithm of the evidence."""
    values, vectors = np.linalg.eigh(equations[..., :-1])
    pulls = np.einsum("nij,ni->nj", vectors, equations[..., -1])
    spreads = 1 + _VARIANCES[:, None, None] * np.maximum(values, 0)
    shrunk = _VARIANCES[:, None, None] * pulls / spreads
    return np.einsum("nij,vnj->vni", vectors, shrunk), (shrunk * pulls - np.log(spreads)).sum(axis=-1) / 2
