"""One step of the filter: the paper's Algorithms 1 and 2. Every way of running the filter goes through it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xmmda.enkf.combined import Combined, Region
from xmmda.enkf.dense import DenseSolver
from xmmda.enkf.distribution import Distribution, Inflated
from xmmda.enkf.hybrid import Hybrid
from xmmda.enkf.interpolation import HybridSolver
from xmmda.enkf.learning.learner import Sums
from xmmda.enkf.learning.network import Extent, Network
from xmmda.enkf.learning.record import credible
from xmmda.enkf.learning.samples import Innovations, Samples
from xmmda.enkf.learning.training import FAULTS, MISSES, REJECTED, TALLY, tally, total
from xmmda.enkf.lifting import Norms, lifted
from xmmda.enkf.local import LocalSolver
from xmmda.enkf.plan import Plan
from xmmda.enkf.prior import Prior, debiased, own_bias
from xmmda.enkf.quality import checked
from xmmda.enkf.solver import Absorbed, Analyser
from xmmda.enkf.update import assimilated
from xmmda.grids.geometry import Geometry
from xmmda.grids.localisation import Localisation
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.bounds import kept_on_bounds, within_bounds
from xmmda.kernels.members import Ensemble
from xmmda.kernels.memory import trim
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors


@dataclass(frozen=True, eq=False)
class Forecast:
    """The multi-model forecast.

    ``beside`` it are the distributions before and after, or None where no report lies that way. For learning
    they are outlines.
    """

    prior: Prior
    combined: Combined
    inflation: Floats | float
    beside: Sequence[Any] = ()

    def __sizeof__(self) -> int:
        """By this, a cluster decides what to move and what to spill."""
        return sum(each.anomalies.nbytes for each in self.prior.ensembles)

    @property
    def ensemble(self) -> Ensemble:
        return self.combined.distribution.ensemble

    def between(self, others: Sequence[Forecast | Floats | None], outlines: bool = False) -> Forecast:
        """With other forecasts, or plain members, ``beside`` it."""
        beside = [
            getattr(each.combined, "outline" if outlines else "distribution")
            if isinstance(each, Forecast)
            else None
            if each is None
            else Inflated(Ensemble.of(each), 1.0)
            for each in others
        ]
        return replace(self, beside=beside)

    def equivalents(self, observed: ObservationVector) -> Ensemble:
        """H of the members, at each report's own time."""
        if observed not in self._equivalents:
            beside = [each.ensemble if each else None for each in self.beside]
            self._equivalents[observed] = observed.apply(self.ensemble, beside)
        return self._equivalents[observed]

    @cached_property
    def _equivalents(self) -> dict[ObservationVector, Ensemble]:
        return {}


class Step:
    """The step on the whole state, or on an ``extent`` of it, to which all models are already lifted.

    Results are right on its core, and at the places that the core's observations read.
    """

    def __init__(self, plan: Plan, extent: Extent | None = None, geometry: Geometry | None = None) -> None:
        self.plan = plan
        self.extent = extent or Extent.whole(plan.space.shape[0])
        if geometry is not None:
            self.geometry = geometry
        self._regions: dict[Localisation, Region] = {}

    def forecast(
        self,
        members: Sequence[Floats],
        errors: Errors,
        moments: Sequence[Moment],
        call: Callable[..., Any] = operator.call,
        extra: Floats | None = None,
        quiet: bool = False,
    ) -> Any:
        """The ``Forecast`` of ``members`` (time, place, layer, member), or its task.

        If ``quiet``, it is for the caller to report the prior's faults.
        """
        prior = call(Step.prepare, self, list(members), errors, tuple(moments), extra, quiet)
        absorbed = [call(Step.absorb, self, prior, starts) for starts in self.plan.combination.absorbing]
        return call(Step.combine, self, prior, absorbed)

    def prepare(
        self,
        members: Sequence[Floats],
        errors: Errors,
        moments: Sequence[Moment],
        extra: Floats | None = None,
        quiet: bool = False,
    ) -> Prior:
        """Bring each model to the reference space, screen it, remove its bias, and add its error."""
        plan, combination = self.plan, self.plan.combination
        members = [part.reshape(len(moments), -1, *part.shape[-2:]) for part in members]
        maps = plan.maps if self.extent.is_whole else ()
        norms = self.native_norms(errors) if any(maps) else ()
        members, natives = lifted(members, maps, plan.order[0], norms, extend=combination.extends_regions)
        members = [part.reshape(-1, *part.shape[2:]) for part in members]
        gain, bias = plan.training.gain(errors), plan.training.bias(errors, moments)
        if isinstance(gain, np.ndarray):
            members = [part * gain[:, m, None] for m, part in enumerate(members)]
        own = own_bias(bias, (len(members), *members[0].shape[:2]))
        members, raw, extremes, faults = plan.screen.models(members, errors, gain, own, moments, self.extent)
        if not quiet:
            plan.screen.report(faults)
        ensembles, scales = debiased(raw, combination.working_sizes, own), plan.setting.scales
        prior = Prior(
            moments, errors, scales, members, raw, ensembles, natives, bias, extremes, faults, extra
        )
        return combination.with_model_error(prior, self.geometry)

    def native_norms(self, errors: Errors) -> Norms:
        """What the models are judged by before they are mapped."""
        return self.plan.screen.on_own_layers(errors, self.plan.training.gain(errors))

    def absorb(self, prior: Prior, starts: Sequence[int]) -> list[Absorbed]:
        """Assimilate the other models' forecasts into the ensemble of each of ``starts``."""
        return self.region(prior.errors).solver.absorb(prior, starts)

    def combine(self, prior: Prior, groups: Sequence[Sequence[Absorbed]]) -> Forecast:
        """Form one ensemble, and inflate it."""
        absorbed = [part for group in groups for part in group]
        inflation = self.plan.training.inflation(prior.errors)
        combined = self.plan.combination.combine(prior, self.region(prior.errors), absorbed, inflation)
        return Forecast(prior, combined, inflation)

    def screen(
        self,
        observed: ObservationVector,
        equivalents: Ensemble,
        network: Sequence[ObservationVector],
        errors: Errors | None = None,
    ) -> Integers:
        """Each observation's status. The ``errors`` supply the record that it is also judged by."""
        return checked(observed, equivalents, network, self.plan.screen, errors or Errors())

    def analyse(self, forecast: Forecast, observed: ObservationVector) -> tuple[Ensemble, Integers]:
        """The analysis of a whole state, and each observation's status."""
        errors, equivalents = forecast.prior.errors, forecast.equivalents(observed)
        solver = self.analyser(errors, self.plan.combination.hybrid(errors), observed)
        status = self.screen(observed, equivalents, [observed], errors)
        static = forecast.combined.static_covariance
        if static is not None:
            scale = np.sqrt(np.broadcast_to(forecast.inflation, self.plan.space.shape)).ravel()
            static = static * np.outer(scale, scale)
        return assimilated(
            self.plan, solver, forecast.ensemble, observed, equivalents, status, static
        ), status

    def analyser(self, errors: Errors, hybrid: Hybrid | None, network: ObservationVector) -> Analyser:
        """``network`` has all the observations of one time."""
        if hybrid is None:
            return self.region(errors).solver
        return HybridSolver.of(self.plan, hybrid, network, self.extent.core)

    def smooth(
        self, past: Ensemble, forecast: Forecast, observed: ObservationVector, status: Integers
    ) -> Ensemble:
        """Update an earlier analysis, whose members led to this forecast's, with this time's observations."""
        local = self.region(forecast.prior.errors).local
        return assimilated(self.plan, local, past, observed, forecast.equivalents(observed), status)

    def analysis_equivalents(
        self, analysis: Ensemble, forecast: Forecast, observed: ObservationVector, status: Integers
    ) -> Ensemble:
        """H of the analysis at each report's own time, for which the ensembles beside it are updated too."""
        if observed.time_weights is None:
            return observed.apply(analysis)
        solver, equivalents = self.region(forecast.prior.errors).solver, forecast.equivalents(observed)
        beside = [
            assimilated(self.plan, solver, each.ensemble, observed, equivalents, status) if each else None
            for each in forecast.beside
        ]
        return observed.apply(analysis, beside)

    def sums(
        self, errors: Errors, forecast: Forecast, network: Network, status: Integers | None = None
    ) -> Sums:
        """What the observations in the core show. Their ``status`` is found, unless a cycle knows it."""
        plan, combined = self.plan, forecast.combined
        is_stored = status is None
        observed, step = network.within(self.extent)
        outlines = combined.outline, *forecast.beside
        cover = network.cover if observed.function is None else None
        own, *beside = (each.uninflated if each else None for each in outlines)
        assert own is not None
        equivalents = inflated = observed.apply(own, beside)
        if status is None:
            if combined.outline.ensemble is not own:
                beside = [each.ensemble if each else None for each in forecast.beside]
                inflated = observed.apply(combined.outline.ensemble, beside)
            calibrating = plan.options.bias is not None
            status = checked(observed, inflated, network.times, plan.screen, errors, calibrating=calibrating)
        gross = np.flatnonzero(status == Status.gross_error)
        counts = {
            TALLY: tally(status, step, len(network.times)),
            FAULTS: list(forecast.prior.faults),
            REJECTED: [(forecast.prior.moments[step[i]].time, int(observed.rows[i])) for i in gross],
        }
        observed, equivalents = observed.where(status == Status.used), equivalents.at(status == Status.used)

        matrix = observed.linear(own)
        observed, mean = self._synchronised(observed, equivalents.mean, matrix, own.mean)
        misses, targets = observed.values - mean, observed.values
        if observed.function is not None:
            targets = matrix @ np.nan_to_num(own.mean.ravel()) + misses
        innovations = Innovations(observed, matrix, targets, misses, equivalents.variance)
        innovations = credible(innovations, errors, combined, plan.screen)
        closes = plan.training.left_in_block(errors.shown) == len(network.times)
        samples = Samples.of(innovations, plan.setting, self.extent, cover, closes=closes)
        if is_stored and not self.extent.is_whole:
            trim(plan.space.size)
        return plan.training.sums(errors, combined, samples) | counts | {MISSES: [innovations.values]}

    def learn(
        self, errors: Errors, forecast: Forecast, observed: ObservationVector, others: Sequence[Sums] = ()
    ) -> tuple[Errors, Integers]:
        """The errors of a whole state after one more time, and the tally of its observations."""
        if errors.has_seen(forecast.prior.moment):
            return errors, np.zeros(len(Status), int)
        network = Network([observed], self.plan.space.shape[1])
        sums = total([self.sums(errors, forecast, network), *others])
        return self.plan.training.learn(errors, sums, forecast.prior.moments), sums[TALLY][0]

    def _synchronised(
        self, observed: ObservationVector, equivalents: Floats, matrix: sparse.csr_array, mean: Floats
    ) -> tuple[ObservationVector, Floats]:
        """Reports and their equivalents as at the forecast's time: less the change of its ``mean`` since.

        A report on a bound, such as one of no rain, stays there.
        """
        if observed.time_weights is None or observed.function is not None:
            return observed, equivalents
        equivalents, at_own_time = matrix @ np.nan_to_num(mean.ravel()), equivalents
        values = observed.values - (at_own_time - equivalents)
        if self.plan.bounds is not None:
            low, high = (bound[observed.element % mean.shape[1]] for bound in self.plan.bounds)
            is_inside = (low < observed.values) & (observed.values < high)
            values = np.where(is_inside, np.clip(values, low, high), observed.values)
        return replace(observed, values=values), equivalents

    def handed_on(self, analysis: Ensemble, inflation: Floats | float, moment: Moment) -> Floats:
        """The members that the models go on from."""
        inflated = analysis.inflated(inflation)
        if self.plan.bounds is not None:
            inflated = Ensemble.of(kept_on_bounds(inflated.members, analysis.members, *self.plan.bounds))
        return self.result(inflated, moment, redraw=False)

    def issued(self, distribution: Distribution, *, redraw: bool = True) -> Floats:
        """The members that the user gets; or, with no ``redraw``, the working members in full precision."""
        plan = self.plan
        members = (
            distribution.resized(len(plan.sources))
            if redraw and plan.redraws
            else distribution.selected(plan.result_columns)
        )
        members = plan.ordering.applied(self.bounded(members))
        return members.astype(plan.dtype, copy=False) if redraw else members

    def result(self, analysis: Ensemble, moment: Moment, *, redraw: bool = True) -> Floats:
        """The same of an analysis."""
        return self.issued(self.plan.combination.distribution(analysis, moment), redraw=redraw)

    def bounded(self, members: Floats) -> Floats:
        return members if self.plan.bounds is None else within_bounds(members, *self.plan.bounds)

    def region(self, errors: Errors) -> Region:
        plan = self.plan
        whole = plan.localisation(plan.radius(errors))
        if whole not in self._regions:
            pointwise, direct = plan.options.weighting == "pointwise", plan.combination.method == "direct"
            own = whole if self.extent.is_whole else whole.subset(self.extent.index, self.geometry)
            local = LocalSolver(own, whole, pointwise, plan.combination.regulates_taper)
            solver = DenseSolver(whole, plan.order, pointwise, direct) if plan.is_dense else local
            self._regions[whole] = Region(self.geometry, self._trust, solver, local)
        return self._regions[whole]

    @cached_property
    def geometry(self) -> Geometry:
        whole = self.plan.space.geometry
        return whole if self.extent.is_whole else whole.at(whole.points[self.extent.index])

    @cached_property
    def _trust(self) -> Floats:
        if not any(self.plan.maps):
            return np.ones((len(self.plan.maps), 1, 1, 1))
        shape = self.plan.space.shape[0], 1
        factors = (np.broadcast_to(mapping.trust if mapping else 1.0, shape) for mapping in self.plan.maps)
        return np.stack([factor[None, self.extent.index] for factor in factors])
