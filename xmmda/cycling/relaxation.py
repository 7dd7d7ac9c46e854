"""Inflation that gives an analysis back part of what the observations took from its spread.

The factor is ``λ = (1 + α κ) (ν + A) / (ν + B)``, with ``κ`` the share of the variance taken around a place,
so nothing grows where nothing is observed (Whitaker and Hamill, 2012). ``A`` and ``B`` sum
``(y - Hxᵃ)(Hxᵃ - Hxᶠ) / r`` and its expectation ``σₐ² / r`` (Desroziers et al., 2005). Half their difference
is the slope of the innovations' likelihood in ``log λ``, which ``α`` follows slowly. The last factor answers
at once and nearby, as the finite-size filter does (Bocquet, 2011): ``ν`` is the members' degrees of freedom.
"""

from __future__ import annotations

import numpy as np

from xmmda.cycling.analysis import ANALYSIS, Analysis
from xmmda.cycling.observation_errors import FACTORS, set_factors
from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.inflation import INFLATION, inflation_rate
from xmmda.enkf.learning.learner import Block, Learner
from xmmda.grids.localisation import Localisation
from xmmda.grids.neighbourhoods import Neighbourhoods
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.fitting.ridge import SHARE_PRECISION
from xmmda.options import Options
from xmmda.state.errors import Errors, Quantity, running_sum
from xmmda.state.setting import Setting

# Of the forecast's variance. The residuals of more exact observations are mostly the solver's.
_LEAST_NOISE = 0.01

RELAXATION = Quantity("relaxation", "share of the variance taken by observations that is given back")
_INFORMATION = running_sum("relaxation_information", "precision of the relaxation, beyond its prior's")
FIRST_VARIANCE = running_sum(
    "first_variance", "mean variance of the first ensemble", "layer", in_every_tile=True
)


def relaxes_adaptively(options: Options) -> bool:
    return options.inflation == "adaptive" and options.relaxation is None


class Relaxation(Learner[Combined]):
    quantities = INFLATION, RELAXATION, _INFORMATION, FIRST_VARIANCE

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._neighbourhoods: dict[Localisation, Neighbourhoods] = {}

    @property
    def is_wanted(self) -> bool:
        return relaxes_adaptively(self.options)

    def inflation(self, errors: Errors) -> float:
        """What is learned goes on the analysis, so only a fixed factor is left for the forecast."""
        return 1.0 if isinstance(self.options.inflation, str) else float(self.options.inflation)

    def solve(self, errors: Errors, block: Block) -> Errors:
        analysis: Analysis = block.new[ANALYSIS]
        found, expected = _evidence(analysis)
        # Only the ratio of spread to error sets the gain, so what proved to be the error's is taken out.
        revision = block.new[FACTORS] / set_factors(errors, self.setting)
        found = found * revision[self.setting.sets.of_row[analysis.observed.rows]] ** 2
        totals = np.array([found.sum(), expected.sum()]) * (block.before > 0)
        alpha = self._relaxation(errors, block, *totals)
        around, (places, layers) = self._around(analysis.localisation), self.setting.space.shape
        place, freedom = analysis.observed.element // layers, self.setting.covariance_members - 1
        found, expected = (
            around.sum(np.bincount(place[place >= 0], each[place >= 0], places) * 1.0)
            for each in (found, expected)
        )
        before, after = analysis.forecast_variance, analysis.variance
        taken = around.mean(np.where(before > 0, np.maximum(1 - ratio(after, before), 0), np.nan))

        # One factor for a whole column keeps its variables in balance.
        share = taken.max(axis=1, keepdims=True)
        factor = (1 + alpha * share) * ratio(freedom + np.maximum(found, 0), freedom + expected, 1.0)[:, None]
        for field in self.setting.space.placeless:
            share[field.places], factor[field.places] = share.mean(), factor.mean()

        # Only up to its first spread may a variable get back more than was taken from it.
        ceiling = block.sums.setdefault(
            FIRST_VARIANCE, ratio(before.sum(axis=0), 1.0 * (before > 0).sum(axis=0))
        )
        room = ratio(ceiling, around.mean(np.where(before > 0, after, np.nan)))
        most = np.minimum(1 + share, np.maximum(1 + taken, room))
        factor = np.where(taken > 0, np.minimum(factor, most), 1.0)
        return errors | {RELAXATION: alpha, INFLATION: factor}

    def _relaxation(self, errors: Errors, block: Block, found: float, expected: float) -> float:
        """One step of Fisher scoring. It starts at the shortfall that sampling leaves in an update."""
        information = block.total(_INFORMATION, 1 - inflation_rate(block), np.asarray(expected / 2))
        alpha = (
            2 / max(self.setting.covariance_members - 1, 2)
            if errors[RELAXATION] is None
            else errors[RELAXATION]
        )
        return float(np.clip(alpha + (found - expected) / 2 / (SHARE_PRECISION + information), 0, 1))

    def _around(self, localisation: Localisation) -> Neighbourhoods:
        if localisation not in self._neighbourhoods:
            half_width = localisation.reach / 2 if self.options.local_inflation else np.inf
            self._neighbourhoods[localisation] = Neighbourhoods(localisation.geometry, half_width)
        return self._neighbourhoods[localisation]


def _evidence(analysis: Analysis) -> tuple[Floats, Floats]:
    """Each observation's part in ``A`` and in ``B``."""
    before, after, departures = analysis.before, analysis.after, analysis.departures
    noise = np.maximum(analysis.observed.noise, _LEAST_NOISE * before.variance)
    shift, credible = after.mean - before.mean, ratio(analysis.misses**2, departures**2)
    return ratio(credible * shift * (departures - shift), noise), ratio(after.variance, noise)
