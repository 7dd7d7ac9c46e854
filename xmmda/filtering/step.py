"""One step of the filter: the paper's Algorithms 1 and 2. Every way of running the filter goes through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmmda.filtering.dense import DenseSolver
from xmmda.filtering.links import Native
from xmmda.filtering.local import LocalSolver
from xmmda.filtering.observed import Observed, Status
from xmmda.filtering.plan import Plan
from xmmda.filtering.prior import Prior, lifted, prepare
from xmmda.filtering.quality import checked
from xmmda.filtering.shrunk import Shrunk
from xmmda.filtering.solver import Absorbed, Solver
from xmmda.filtering.tasks import Call, now
from xmmda.grids.geometry import Geometry
from xmmda.grids.localisation import Localisation
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.members import Ensemble, within_bounds
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors, Moment


@dataclass(frozen=True, eq=False)
class Forecast:
    """The multi-model forecast, before (``combined``) and after (``ensemble``) inflation."""

    prior: Prior
    combined: Ensemble
    inflation: Floats | float
    static_covariance: Floats | None = None
    shrunk: Shrunk | None = None

    @cached_property
    def ensemble(self) -> Ensemble:
        return self.combined if np.all(self.inflation == 1) else self.combined.inflated(self.inflation)


class Step:
    """The step on the whole state, or on some of its ``places``, to which all models are already lifted.

    If only a ``core`` of those is wanted, the results at the others are not right.
    """

    def __init__(self, plan: Plan, places: Integers | slice | None = None, core: slice | None = None) -> None:
        self.plan, self.places, self._core = plan, places, core
        self._solvers: dict[Localisation, tuple[Solver, LocalSolver]] = {}

    def forecast(self, members: Sequence[Floats], errors: Errors, moment: Moment, call: Call = now) -> Any:
        """The ``Forecast``, or a task that gives it. Method 2's combinations are tasks of their own."""
        prior = call(Step.prepare, self, list(members), errors, moment)
        plan = self.plan
        if plan.is_shrunk or plan.method == "pooled":
            return call(Step.join, self, prior, [])
        groups = (DenseSolver if plan.is_dense else LocalSolver).tasks(plan.carriers)
        return call(Step.join, self, prior, [call(Step.absorb, self, prior, starts) for starts in groups])

    def prepare(self, members: Sequence[Floats], errors: Errors, moment: Moment) -> Prior:
        """Remove each model's bias, and add its error to its members."""
        natives: list[Native | None] = [None] * len(members)
        if self.places is None:
            members, natives = lifted(self.plan, members)
        return prepare(self.plan, self.geometry, members, natives, errors, moment)

    def absorb(self, prior: Prior, starts: Sequence[int]) -> list[Absorbed]:
        """Assimilate the other models' forecasts into the ensemble of each of ``starts``."""
        return self.solver(prior.errors).absorb(prior, starts)

    def join(self, prior: Prior, groups: Sequence[Sequence[Absorbed]]) -> Forecast:
        """Form one ensemble, and inflate it."""
        inflation = self._inflation(prior.errors)
        if self.plan.is_shrunk:
            shrunk = Shrunk(self.plan, self.geometry, self._trust, self._solvers_for(prior.errors)[1], prior)
            return Forecast(prior, shrunk.ensemble, inflation, shrunk=shrunk)
        parts = [part for group in groups for part in group] or [
            Absorbed(prior.ensembles[m]) for m in self.plan.carriers
        ]
        if len(parts) > 1:
            combined = Ensemble.of(np.concatenate([part.ensemble.members for part in parts], axis=-1))
        else:
            combined = self._completed(parts[0].ensemble, prior)
        static = next((part.covariance for part in parts if np.isfinite(part.ensemble.mean).all()), None)
        return Forecast(prior, combined, inflation, static)

    def screen(self, observed: Observed, seen: Ensemble, network: Observed) -> Integers:
        """Each observation's status."""
        return checked(observed, seen, network, self.plan.space, self.plan.options.gross_error)

    def assimilate(
        self,
        ensemble: Ensemble,
        errors: Errors,
        observed: Observed,
        seen: Ensemble,
        status: Integers,
        static: Floats | None = None,
    ) -> Ensemble:
        """Assimilate the observations that are fit to be used."""
        return _assimilated(self.solver(errors), ensemble, observed, seen, status, static)

    def analyse(self, forecast: Forecast, observed: Observed) -> tuple[Ensemble, Integers]:
        """The analysis of a whole state, and each observation's status."""
        seen = observed.see(forecast.ensemble)
        status, static = self.screen(observed, seen, observed), forecast.static_covariance
        if static is not None:
            scale = np.sqrt(np.broadcast_to(forecast.inflation, self.plan.space.shape)).ravel()
            static = static * np.outer(scale, scale)
        return self.assimilate(
            forecast.ensemble, forecast.prior.errors, observed, seen, status, static
        ), status

    def smooth(self, past: Ensemble, forecast: Forecast, observed: Observed, status: Integers) -> Ensemble:
        """Update an earlier analysis, whose members led to this forecast's, with this time's observations."""
        local = self._solvers_for(forecast.prior.errors)[1]
        return _assimilated(local, past, observed, observed.see(forecast.ensemble), status, None)

    def result(self, ensemble: Ensemble, moment: Moment, *, redraw: bool = True) -> Floats:
        """The members that the user gets."""
        plan = self.plan
        if redraw and plan.redraws:
            ensemble = ensemble.redrawn(len(plan.sources), plan.rng(moment, "members"))
            ensemble = ensemble.evenly_spaced() if plan.is_shrunk else ensemble
        elif len(plan.result_columns) < ensemble.size:
            ensemble = ensemble.selected(plan.result_columns)
        members = ensemble.members if plan.bounds is None else within_bounds(ensemble.members, *plan.bounds)
        return members.astype(plan.dtype, copy=False)

    def shares(self, forecast: Forecast) -> Floats:
        """Each model's share (place, layer, model) in the combined mean."""
        if forecast.shrunk is not None:
            return forecast.shrunk.shares
        if self.plan.method == "pooled":
            members = np.isfinite(forecast.prior.means) * np.array(self.plan.sizes, float)
            return ratio(members, members.sum(axis=-1, keepdims=True), np.nan)
        return self.solver(forecast.prior.errors).shares(forecast.prior)

    def solver(self, errors: Errors) -> Solver:
        return self._solvers_for(errors)[0]

    @cached_property
    def geometry(self) -> Geometry:
        whole = self.plan.space.geometry
        return whole if self.places is None else replace(whole.at(whole.points[self.places]), core=self._core)

    @cached_property
    def _trust(self) -> Floats:
        shape, places = (self.plan.space.shape[0], 1), slice(None) if self.places is None else self.places
        factors = (np.broadcast_to(link.trust if link else 1.0, shape) for link in self.plan.links)
        return np.stack([factor[places] for factor in factors], axis=-1)

    def _solvers_for(self, errors: Errors) -> tuple[Solver, LocalSolver]:
        whole = self.plan.localisation(self.plan.radius(errors))
        if whole not in self._solvers:
            local = LocalSolver(
                self.plan, whole if self.places is None else whole.subset(self.places, self.geometry), whole
            )
            self._solvers[whole] = DenseSolver(self.plan, whole) if self.plan.is_dense else local, local
        return self._solvers[whole]

    def _inflation(self, errors: Errors) -> Floats | float:
        if not isinstance(self.plan.options.inflation, str):
            return float(self.plan.options.inflation)
        return errors.inflation if errors.local_inflation is None else errors.local_inflation

    def _completed(self, ensemble: Ensemble, prior: Prior) -> Ensemble:
        """Where the reference model is absent, the next in order that is present takes its part."""
        for m in self.plan.order[1:]:
            gaps = np.isnan(ensemble.mean) & np.isfinite(prior.ensembles[m].mean)
            if gaps.any():
                other = self.absorb(prior, [m])[0].ensemble.redrawn(
                    ensemble.size, self.plan.rng(prior.moment, "gaps")
                )
                ensemble = Ensemble(
                    np.where(gaps, other.mean, ensemble.mean),
                    np.where(gaps[..., None], other.anomalies, ensemble.anomalies),
                )
        return ensemble


def _assimilated(
    solver: Solver,
    ensemble: Ensemble,
    observed: Observed,
    seen: Ensemble,
    status: Integers,
    static: Floats | None,
) -> Ensemble:
    used = status == Status.used
    if not used.any() or ensemble.size == 1:
        return ensemble
    return solver.assimilate(
        ensemble, observed.where(used), Ensemble(seen.mean[used], seen.anomalies[used]), static
    )
