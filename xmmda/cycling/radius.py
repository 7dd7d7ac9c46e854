"""The radius in a cycle: the one under which the innovations are likely (Dee, 1995).

An ensemble that has lost its rank has long correlations, which would ask for a longer radius and lose more.
So the ensembles' correlations give only the prior. Members that were localised have no long correlations to
show, which favours short radii, so the radius is one deviation above the posterior's mean.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from xmmda.cycling.analysis import ANALYSIS, Analysis
from xmmda.cycling.patches import chords, patch_of
from xmmda.enkf.learning.learner import Block, Sums, Times
from xmmda.enkf.learning.radius import RADIUS, AutomaticRadius, candidates, stepped
from xmmda.kernels.fitting.likelihood import localised_likelihoods
from xmmda.state.errors import Errors, running_sum

# The prior may well be wrong by a factor of two.
_DOUBT = np.log(2)
_LIKELIHOODS = running_sum(
    "radius_likelihoods", "log-likelihood of the innovations for each radius", "radius"
)


class LikelyRadius(AutomaticRadius):
    quantities = *AutomaticRadius.quantities, _LIKELIHOODS

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        analysis: Analysis = sums[ANALYSIS]
        observed, geometry = analysis.observed, self.setting.space.geometry
        if len(located := np.flatnonzero(observed.element >= 0)):
            rng = times.moments[0].rng(self.options.seed, "radius")
            patch = patch_of(located, observed.points, geometry, rng)
            sums[_LIKELIHOODS] = localised_likelihoods(
                analysis.misses[patch],
                analysis.before.anomalies[patch],
                observed.noise[patch],
                chords(observed.points[patch], geometry.periods),
                candidates(geometry),
            )
        return errors

    def solve(self, errors: Errors, block: Block) -> Errors:
        errors, geometry = super().solve(errors, block), self.setting.space.geometry
        if _LIKELIHOODS not in block.new:
            return errors
        likelihoods, radii = block.total(_LIKELIHOODS, block.keep()), candidates(geometry)
        prior = np.log(radii / min(errors[RADIUS], radii[-1])) / _DOUBT
        odds, logs = softmax(likelihoods - prior**2 / 2), np.log(radii)
        mean = odds @ logs
        return errors | {RADIUS: stepped(np.exp(mean + np.sqrt(odds @ (logs - mean) ** 2)), geometry)}
