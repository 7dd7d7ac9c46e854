"""A factor on each set of observations' stated error.

An observation's error is shared with neither its neighbours nor its successor, and a forecast's is. So the
products of neighbouring innovations are regressed on the stated ``R``, the members' covariance and a plain
function of distance (Hollingsworth and Lönnberg, 1986), with the weights of maximum likelihood (Dee, 1995).

The coefficient of ``R`` is the most that the observations' variance can be: it also holds whatever error of
the forecast looks like noise. Less that error, it is the least. A stated error between the two stands.

Where the forecast's error is much the larger, or the observations' errors last from cycle to cycle, the
factor stays nearer to 1 than it should.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xmmda.cycling.analysis import ANALYSIS, Analysis
from xmmda.cycling.parameters import follows_analysis
from xmmda.cycling.patches import chords, patch_of
from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.learner import Block, Learner, Sums, Times
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio
from xmmda.kernels.fitting.likelihood import component_equations
from xmmda.kernels.fitting.ridge import AKAIKE
from xmmda.state.errors import Errors, Quantity, running_sum
from xmmda.state.scales import bounds_by_layer
from xmmda.state.setting import Setting

# Beyond this, a stated error is no estimate but a way to weight a set.
_MOST = 10.0
# Of the logarithm of its variance: a stated error may well be wrong by a factor of two.
_PRIOR_PRECISION = np.log(4) ** -2
# The share of a forecast's error that is still there a cycle later is anywhere from 0 to 1.
_PERSISTENCE = 0.5
# Until there are pairs enough to show otherwise, half of what is unexplained may be the forecast's.
_PRIOR_CORRELATION = _PERSISTENCE / 2
_PRIOR_PAIRS = AKAIKE / _PRIOR_CORRELATION**2
_COMPONENTS = ["stated", "members", "distance"]
_TOTALS = ["weight", "forecast variance", "unexplained", "lagged correlation", "pairs"]

# The key among the sums of the factors that the analysis was made with.
FACTORS = "factors"
OBS_ERROR_FACTOR = Quantity(
    "obs_error_factor", "factor on the stated standard deviation of the observations' error", ("set",)
)
_EQUATIONS = running_sum(
    "obs_error_equations", "normal equations of the innovations' covariance", "set", "part", "part_column"
)
_SUMS = running_sum("obs_error_totals", "sums behind the least observation error", "set", "doubt")
_RESIDUALS = running_sum("last_residuals", "latest departures from the analysis, over their error", "state")


class ObservationErrors(Learner[Combined]):
    quantities = OBS_ERROR_FACTOR, _EQUATIONS, _SUMS, _RESIDUALS

    @property
    def is_wanted(self) -> bool:
        return self.options.inflation == "adaptive" and self.options.obs_error_rate != 0

    @property
    def axes(self) -> dict[str, list[str]]:
        return {
            "set": list(self.setting.sets.names),
            "part": _COMPONENTS,
            "part_column": [*_COMPONENTS, "target"],
            "doubt": _TOTALS,
        }

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        return errors if self.is_wanted else errors | {OBS_ERROR_FACTOR: None}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        sums |= self._sums(errors, sums[ANALYSIS], times.moments[0])
        return errors

    def _sums(self, errors: Errors, analysis: Analysis, moment: Moment) -> Sums:
        observed, space = analysis.observed, self.setting.space
        rows = np.flatnonzero(self._is_telling(observed))
        element = observed.element[rows]
        credible = ratio(np.abs(analysis.misses), np.abs(analysis.departures))
        residuals = credible * (analysis.departures - (analysis.after.mean - analysis.before.mean))
        residuals = residuals[rows] / np.sqrt(observed.noise[rows])
        products = residuals * analysis.misses[rows] / np.sqrt(observed.noise[rows])
        counts = np.bincount(element, minlength=space.size)
        field = ratio(np.bincount(element, residuals, space.size) * 1.0, np.sqrt(counts))
        sums: Sums = {_RESIDUALS: field.reshape(space.shape)}
        if not follows_analysis(errors):
            return sums

        factors = set_factors(errors, self.setting)
        last = errors.sums[_RESIDUALS].ravel()[element] if _RESIDUALS in errors.sums else 0 * residuals
        of_set = self.setting.sets.of_row[observed.rows[rows]]
        sums[_EQUATIONS] = np.zeros((len(factors), len(_COMPONENTS), len(_COMPONENTS) + 1))
        sums[_SUMS] = np.zeros((len(factors), len(_TOTALS)))
        for s in np.unique(of_set):
            rng = moment.rng(self.options.seed, "observation errors")
            patch = patch_of(rows[of_set == s], observed.points, space.geometry, rng)
            sums[_EQUATIONS][s] = equations = self._equations(analysis, patch, factors[s])
            variance = factors[s] ** 2 * np.mean(analysis.before.variance[patch] / observed.noise[patch])
            now, before = (each[(of_set == s) & (last != 0)] for each in (residuals, last))
            # Each time counts by its correlation, so that the first, with their wrong errors, do not rule.
            correlation = ratio(now @ before, np.sqrt((now @ now) * (before @ before)))
            unexplained = factors[s] ** 2 * products[of_set == s].mean()
            weight = equations[0, 0]
            sums[_SUMS][s] = weight, weight * variance, *(len(now) * np.array([unexplained, correlation, 1]))
        return sums

    def solve(self, errors: Errors, block: Block) -> Errors:
        block.sums[_RESIDUALS] = block.new[_RESIDUALS]
        if _EQUATIONS not in block.new:
            return errors
        # A set that is absent forgets nothing.
        keep = np.where(block.new[_SUMS][:, :1] > 0, block.keep(self.options.obs_error_rate), 1.0)
        equations = block.total(_EQUATIONS, keep[..., None])
        weight, variance, unexplained, product, pairs = block.total(_SUMS, keep).T
        most, precision = _stated_coefficient(equations)

        # A sample variance has the relative variance 2 / ν.
        least = most - ratio(variance, weight) * 2 / max(self.setting.covariance_members - 1, 2)
        # Of what the analysis leaves unexplained, what lasts until the next cycle is no noise (Mehra, 1970).
        correlation = (product + _PRIOR_PAIRS * _PRIOR_CORRELATION) / (pairs + _PRIOR_PAIRS)
        lasting = most * correlation / _PERSISTENCE
        least = np.minimum(least, ratio(unexplained, pairs, np.inf) - lasting)
        change = np.minimum(np.maximum(1, least), most) - 1
        evidence = np.maximum(precision, 0) * set_factors(errors, self.setting) ** 4
        squares = 1 + change * evidence / (evidence + _PRIOR_PRECISION)
        return errors | {OBS_ERROR_FACTOR: np.sqrt(np.clip(squares, _MOST**-2, _MOST**2))}

    def _is_telling(self, observed: ObservationVector) -> Booleans:
        """A report must have a place and an error. One on a bound says only "at or beyond"."""
        is_telling = (observed.element >= 0) & (observed.noise > 0)
        if self.options.bounds is not None and observed.function is None:
            bounds = bounds_by_layer(self.setting.space, self.options.bounds)
            low, high = (bound[observed.element % len(bound)] for bound in bounds)
            is_telling &= (low < observed.values) & (observed.values < high)
        return np.asarray(is_telling)

    def _equations(self, analysis: Analysis, patch: Integers, factor: float) -> Floats:
        observed, space = analysis.observed, self.setting.space
        covariance = observed.covariance
        noise = np.diag(observed.noise[patch]) if covariance is None else covariance[np.ix_(patch, patch)]
        equations = component_equations(
            analysis.misses[patch],
            analysis.before.anomalies[patch],
            noise,
            chords(observed.points[patch], space.geometry.periods) / (analysis.localisation.reach / 2),
            observed.element[patch] % space.shape[1],
        )
        # From the error in force to the stated one.
        scale = np.array([factor**-2, 1, 1, 1])
        return np.asarray(equations * scale * scale[:-1, None])


def _stated_coefficient(equations: Floats) -> tuple[Floats, Floats]:
    """It and its precision, for each set. The members are taken to be right to within their own size."""
    gram = equations[:, 1:, 1:-1] + np.eye(2)
    shared = np.linalg.solve(gram, equations[:, 1:, :1])[..., 0]
    precision = equations[:, 0, 0] - (shared * equations[:, 1:, 0]).sum(axis=1)
    pull = equations[:, 0, -1] - (shared * (equations[:, 1:, -1] + [1, 0])).sum(axis=1)
    return ratio(pull, precision, 1.0), precision


def set_factors(errors: Errors, setting: Setting) -> Floats:
    """A set that the errors do not know is taken as stated."""
    factors = errors[OBS_ERROR_FACTOR]
    return np.ones(len(setting.sets.names)) if factors is None else np.where(factors > 0, factors, 1.0)


def corrected_errors(observed: ObservationVector, factors: Floats, setting: Setting) -> ObservationVector:
    if (factors == 1).all():
        return observed
    own = factors[setting.sets.of_row[observed.rows]]
    covariance = None if observed.covariance is None else observed.covariance * np.outer(own, own)
    return replace(observed, noise=observed.noise * own**2, covariance=covariance)
