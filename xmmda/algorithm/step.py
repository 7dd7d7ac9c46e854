"""One step of the filter: the paper's Algorithms 1 and 2. Every way of running the filter goes through it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xmmda.algorithm.combining.interface import Combined, Region
from xmmda.algorithm.dense import DenseSolver
from xmmda.algorithm.distribution import Distribution
from xmmda.algorithm.local import LocalSolver
from xmmda.algorithm.plan import Plan
from xmmda.algorithm.prior import Prior, debiased, lifted, screened
from xmmda.algorithm.quality import checked
from xmmda.algorithm.solver import Absorbed
from xmmda.algorithm.update import assimilated
from xmmda.grids.geometry import Geometry
from xmmda.grids.localisation import Localisation
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.bounds import kept_on_bounds, within_bounds
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors
from xmmda.learning.learner import Members, TrainingCase
from xmmda.learning.samples import Extent
from xmmda.learning.summary import AnalysisSummary, ForecastSummary


@dataclass(frozen=True, eq=False)
class Forecast:
    """The multi-model forecast. ``beside`` it are those before and after, if reports lie towards them."""

    prior: Prior
    combined: Combined
    inflation: Floats | float
    beside: Sequence[Distribution | None] = ()

    @property
    def ensemble(self) -> Ensemble:
        return self.combined.distribution.ensemble

    def equivalents(self, observed: ObservationVector, *, inflated: bool = True) -> Ensemble:
        """H of the members, at each report's own time."""
        if (observed, inflated) not in self._equivalents:
            own, *beside = ensembles_of([self.combined.distribution, *self.beside], inflated=inflated)
            self._equivalents[observed, inflated] = observed.apply(own, beside)
        return self._equivalents[observed, inflated]

    @cached_property
    def _equivalents(self) -> dict[tuple[ObservationVector, bool], Ensemble]:
        return {}


class Step:
    """The step on the whole state, or on some of its ``places``, to which all models are already lifted.

    If only a ``core`` of those is wanted, the results at the others are not right.
    """

    def __init__(self, plan: Plan, places: Integers | slice | None = None, core: slice | None = None) -> None:
        self.plan, self.places, self._core = plan, places, core
        self._regions: dict[Localisation, Region] = {}

    def forecast(
        self,
        members: Sequence[Floats],
        errors: Errors,
        moment: Moment,
        call: Callable[..., Any] = operator.call,
    ) -> Any:
        """The ``Forecast``, or a task that gives it if ``call`` records tasks."""
        prior = call(Step.prepare, self, list(members), errors, moment)
        absorbed = [call(Step.absorb, self, prior, starts) for starts in self.plan.combination.absorbing]
        return call(Step.combine, self, prior, absorbed)

    def prepare(self, members: Sequence[Floats], errors: Errors, moment: Moment) -> Prior:
        """Bring each model to the reference space, remove its bias, and add its error to its members."""
        plan, combination = self.plan, self.plan.combination
        maps = plan.maps if self.places is None else ()
        members, natives = lifted(members, maps, plan.order[0], extend=combination.extends_regions)
        gain, bias = plan.training.gain(errors), plan.training.bias(errors, moment)
        if isinstance(gain, np.ndarray):
            members = [part * gain[:, m, None] for m, part in enumerate(members)]
        members, raw = screened(members, plan.names, bias, plan.leniency(errors))
        prior = debiased(members, raw, natives, combination.working_sizes, bias, errors, moment)
        return combination.with_model_error(prior, self.geometry)

    def absorb(self, prior: Prior, starts: Sequence[int]) -> list[Absorbed]:
        """Assimilate the other models' forecasts into the ensemble of each of ``starts``."""
        return self.region(prior.errors).solver.absorb(prior, starts)

    def combine(self, prior: Prior, groups: Sequence[Sequence[Absorbed]]) -> Forecast:
        """Form one ensemble, and inflate it."""
        absorbed = [part for group in groups for part in group]
        inflation = self.plan.training.inflation(prior.errors)
        combined = self.plan.combination.combine(prior, self.region(prior.errors), absorbed, inflation)
        _ = combined.distribution  # The work belongs to this task, not to the first that reads it.
        return Forecast(prior, combined, inflation)

    def screen(
        self, observed: ObservationVector, equivalents: Ensemble, network: ObservationVector
    ) -> Integers:
        """Each observation's status."""
        return checked(observed, equivalents, network, self.plan.space, self.plan.options.gross_error)

    def analyse(self, forecast: Forecast, observed: ObservationVector) -> tuple[Ensemble, Integers]:
        """The analysis of a whole state, and each observation's status."""
        equivalents, solver = forecast.equivalents(observed), self.region(forecast.prior.errors).solver
        status, static = self.screen(observed, equivalents, observed), forecast.combined.static_covariance
        if static is not None:
            scale = np.sqrt(np.broadcast_to(forecast.inflation, self.plan.space.shape)).ravel()
            static = static * np.outer(scale, scale)
        return assimilated(
            self.plan, solver, forecast.ensemble, observed, equivalents, status, static
        ), status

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

    def learn(
        self,
        errors: Errors,
        forecast: Forecast,
        observed: ObservationVector,
        neighbour: Errors | None = None,
        status: Integers | None = None,
        analysis: AnalysisSummary | None = None,
    ) -> tuple[Errors, Integers]:
        """The errors after one more time, and the observations' status, which is found unless it is given.

        ``neighbour`` are the errors of the lead before.
        """
        if errors.has_seen(forecast.prior.moment):
            return errors, observed.status[:0]
        if status is None:
            status = self.screen(observed, forecast.equivalents(observed), observed)
        if len(used := observed.where(status == Status.used)):
            matrix = used.linear(forecast.combined.distribution.uninflated)
            equivalents = forecast.equivalents(used, inflated=False)
            case = self.case(
                errors, self.summarise(forecast), used, matrix, (equivalents.mean, equivalents.variance)
            )
            errors = self.plan.training.update(errors, replace(case, neighbour=neighbour, analysed=analysis))
        return errors, status

    def case(
        self,
        errors: Errors,
        forecast: ForecastSummary,
        observed: ObservationVector,
        matrix: sparse.csr_array,
        equivalents: tuple[Floats, Floats],
        extent: Extent | None = None,
        numbers: Integers | None = None,
    ) -> TrainingCase:
        """``Training.case``, for reports that may be at other times than the forecast."""
        observed, mean = self._synchronised(observed, equivalents[0], matrix, forecast.arrays["mean"])
        return self.plan.training.case(
            errors, forecast, observed, matrix, (mean, equivalents[1]), extent, numbers
        )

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

    def summarise(self, forecast: Forecast, first_place: int = 0) -> ForecastSummary:
        """Of the core, which starts at the state's ``first_place``."""
        prior, ensemble, core = (
            forecast.prior,
            forecast.combined.distribution.uninflated,
            self._core or slice(None),
        )
        arrays: dict[str, Any] = {"mean": ensemble.mean, "variance": ensemble.variance}
        arrays |= forecast.combined.details or {
            "raw_means": prior.raw_means,
            "raw_variances": np.stack([each.variance for each in prior.raw], axis=-1),
            "debiased_means": prior.raw_means - prior.bias,
            "is_debiased": np.full(ensemble.mean.shape, prior.errors.count > 0 or not self.plan.options.bias),
        }
        raw = [each.at(core) for each in prior.raw]
        solver: Any = self.region(prior.errors).solver
        extracts = self.plan.training.extract(
            Members(raw, first_place, lambda m: solver.covariance(prior, m))
        )
        return ForecastSummary(
            prior.moment,
            prior.errors.count,
            {name: each[core].copy() if self._core else each for name, each in arrays.items()},
            extracts,
        )

    def summarise_analysis(
        self,
        analysis: Ensemble,
        forecast: Forecast,
        equivalents: Sequence[Ensemble],
        values: Floats,
        status: Integers,
    ) -> AnalysisSummary:
        """``equivalents`` are H of the forecast and of the analysis."""
        used, localisation = (
            status == Status.used,
            self.plan.localisation(self.plan.radius(forecast.prior.errors)),
        )
        before, after = (each.at(used) for each in equivalents)
        moments = analysis.mean, analysis.variance, forecast.ensemble.variance
        return AnalysisSummary(*moments, before, after, values[used] - before.mean, localisation)

    def handed_on(self, analysis: Ensemble, inflation: Floats | float, moment: Moment) -> Floats:
        """The members that the models go on from."""
        inflated = analysis.inflated(inflation)
        if self.plan.bounds is not None:
            inflated = Ensemble.of(kept_on_bounds(inflated.members, analysis.members, *self.plan.bounds))
        return self.result(inflated, moment, redraw=False)

    def issued(self, distribution: Distribution, *, redraw: bool = True) -> Floats:
        """The members that the user gets."""
        plan = self.plan
        members = (
            distribution.resized(len(plan.sources))
            if redraw and plan.redraws
            else distribution.selected(plan.result_columns)
        )
        return self.bounded(members).astype(plan.dtype, copy=False)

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
            own = whole if self.places is None else whole.subset(self.places, self.geometry)
            local = LocalSolver(own, whole, pointwise, plan.combination.regulates_taper)
            solver = DenseSolver(whole, plan.order, pointwise, direct) if plan.is_dense else local
            self._regions[whole] = Region(self.geometry, self._trust, solver, local)
        return self._regions[whole]

    @cached_property
    def geometry(self) -> Geometry:
        whole = self.plan.space.geometry
        return whole if self.places is None else replace(whole.at(whole.points[self.places]), core=self._core)

    @cached_property
    def _trust(self) -> Floats:
        shape, places = (self.plan.space.shape[0], 1), slice(None) if self.places is None else self.places
        factors = (np.broadcast_to(mapping.trust if mapping else 1.0, shape) for mapping in self.plan.maps)
        return np.stack([factor[places] for factor in factors], axis=-1)


def ensembles_of(distributions: Sequence[Distribution | None], *, inflated: bool) -> list[Any]:
    return [each and (each.ensemble if inflated else each.uninflated) for each in distributions]
