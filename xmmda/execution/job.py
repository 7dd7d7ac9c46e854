"""Forecasts, observations and errors brought together under one plan: where every operation starts."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmmda.calibration.combination import Calibrated
from xmmda.calibration.dependence import in_sequence
from xmmda.enkf.learning.inflation import INFLATION
from xmmda.enkf.learning.radius import RADIUS
from xmmda.enkf.lifting import lifted
from xmmda.enkf.plan import Plan
from xmmda.enkf.step import Step
from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files import Ensembles, as_seconds
from xmmda.files.provenance import source_of, with_observations_of
from xmmda.grids.axes import Labelled
from xmmda.inputs.bounds import warn_of_missing_bounds
from xmmda.inputs.directions import Directions, without_bounds
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import GridMap
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observed_variable import Use
from xmmda.inputs.predictor_sources import Extra, Source, separated
from xmmda.inputs.predictors import Predictors
from xmmda.kernels.arrays import Floats
from xmmda.options import Options, is_word
from xmmda.state import dataset
from xmmda.state.errors import Errors
from xmmda.state.following import following, with_reference
from xmmda.state.matching import StoredErrors, lead_seconds


def _named_reference(options: Options) -> str | None:
    return options.order[0] if options.order else options.reference


class Job:
    def __init__(
        self,
        plan: Plan,
        forecasts: Forecasts,
        observations: ObservationRecord | None,
        stored: xr.Dataset | None = None,
        predictors: Predictors | None = None,
    ) -> None:
        self.predictors = predictors if predictors and predictors.columns else None
        self.plan, self.forecasts, self.observations = plan, forecasts, observations
        self.options, self.step = plan.options, Step(plan)
        observed = observations.datasets if observations else ()
        source = source_of(forecasts.identities, observed, predictors.cited if predictors else ())
        self.reference = _named_reference(plan.options)
        self.directions = observations.directions if observations else Directions()
        self.source = with_observations_of(source, stored)

    @classmethod
    def of(
        cls,
        options: Options,
        data: Ensembles,
        obs: Obs | None,
        errors: xr.Dataset | None,
        *,
        predictors: Extra = None,
        arriving: bool = False,
        assimilating: bool = False,
        keeping: bool = False,
        by_lead: bool = False,
        quiet: bool = False,
    ) -> Job:
        """A job that is ``keeping`` the errors has all their models and stations. See also ``Forecasts``.

        Unless ``quiet``, it says how the forecasts differ from what the errors know. If files are still
        ``arriving``, it goes without the predictors that it cannot find.
        """
        record = None
        known = dataset.predictor_columns(None if errors is None else dataset.checked(errors))
        learned = {each.source for each in known}
        data, sources, lacking = separated(data, predictors, lambda name: arriving or name in learned)
        options = with_reference(options, errors)
        reference = _named_reference(options)
        if errors is None:
            forecasts = Forecasts(data, options, by_lead=by_lead)
        else:
            forecasts, options = following(dataset.checked(errors), data, options, keeping, by_lead, quiet)
        if obs is not None:
            record = ObservationRecord(obs, forecasts.labels, options, Use.stored)
            record.align(forecasts.valid, len(forecasts))
            record.warn_if_far_from(forecasts)
            if not quiet:
                record.mention_window()
        is_plain = errors is not None and dataset.CIRCULAR not in errors.attrs
        directions = Directions.taken_from(forecasts, options, is_learned_plain=is_plain)
        options = without_bounds(options, forecasts.space, directions.names)
        if record is not None:
            record.directions = directions = directions.computed()
        scales = dataset.modelled_as(errors)
        extra = None
        if (sources or known) and _uses_predictors(options, sources):
            extra = Predictors(sources, forecasts, known, dataset.predictor_units(errors), arriving=arriving)
            if not quiet:
                _mention(extra, lacking, forecasts)
        plan = Plan(
            options,
            forecasts,
            record,
            default=Calibrated,
            assimilating=assimilating,
            has_errors=errors is not None,
            stored=scales,
            predictors=extra.columns if extra else (),
        )
        if plan.combination.models_bounds:
            warn_of_missing_bounds(forecasts, record, plan.bounds)
        job = cls(plan, forecasts, record, errors, extra)
        job.reference = reference
        job.directions = directions
        return job

    @property
    def observed(self) -> ObservationRecord:
        assert self.observations is not None
        return self.observations

    def read_errors(
        self, stored: xr.Dataset | None, leads: xr.DataArray | None, *, learning: bool, lazy: bool = False
    ) -> list[Errors]:
        """The errors to start each lead from."""
        count = 1 if leads is None else leads.size
        if stored is None:
            found = [Errors()] * count
        else:
            stored = dataset.checked(stored)
            matched = StoredErrors(stored, self.plan.training.schema)
            found = [
                matched.at(lead, learning=learning, lazy=lazy) for lead in self._leads_to_read(stored, leads)
            ]
            if stored.attrs.get("mmda_weighting", self._weighting) != self._weighting:
                found = self._without_calibration(found, stored.attrs["mmda_weighting"], learning)
        return [self.plan.training.start(errors, learning=learning) for errors in found]

    def write_errors(
        self, errors: list[Errors], leads: xr.DataArray | None, times: np.ndarray | None
    ) -> xr.Dataset:
        """It empties ``errors``: see ``to_dataset``."""
        if leads is not None:
            errors[:] = in_sequence(errors, np.argsort(leads.values))
        data = dataset.to_dataset(errors, self.plan.training.schema, leads, times, self.forecasts.input_order)
        if self.predictors:
            data.attrs[dataset.PREDICTOR_UNITS] = json.dumps(self.predictors.units, ensure_ascii=False)
        if self.reference is not None:
            data.attrs[dataset.REFERENCE] = self.reference
        if self.directions.names:
            data.attrs[dataset.CIRCULAR] = ", ".join(map(str, self.directions.names))
        return data.assign_attrs(mmda_weighting=self._weighting, source=self.source)

    def with_radius(self, errors: list[Errors]) -> list[Errors]:
        """An automatic radius that is not learned yet comes from the first forecast's members."""
        if not any(self.plan.needs_radius(each) for each in errors):
            return errors
        radius = self.plan.automatic_radius.best(self.plan.automatic_radius.correlations(self._probes()))
        return [each | {RADIUS: radius} if np.isnan(each[RADIUS]) else each for each in errors]

    def moments(self, errors: Sequence[Errors]) -> list[Moment]:
        return self.forecasts.moments(after=float(np.fmax.reduce([each.last_time for each in errors])))

    def record(self, errors: Sequence[Errors]) -> dict[str, Any]:
        """What was chosen, and from what, as attributes of a result."""
        plan = self.plan
        chosen: dict[str, Any] = {
            "method": plan.combination.method,
            "solver": "dense" if plan.is_dense else "local",
            "weighting": self._weighting,
            "reference": plan.names[plan.order[0]],
            "seed": self.options.seed,
        }
        if isinstance(self.options.radius, Mapping):
            chosen["radius"] = str(dict(self.options.radius))
        elif not any(plan.needs_radius(each) for each in errors):
            radii = [plan.radius(each) or np.inf for each in errors]
            chosen["radius"] = radii if len(set(radii)) > 1 else radii[0]
        return {f"mmda_{name}": value for name, value in chosen.items()} | {"source": self.source}

    def ensemble(self, members: Any, errors: Sequence[Errors], **attrs: Any) -> Labelled:
        """Label the members of every forecast."""
        forecasts = self.forecasts
        return forecasts.labels.ensemble(
            self.directions.restored(members),
            forecasts.index,
            self.plan.sources,
            attrs=self.record(errors) | attrs,
        )

    @property
    def _weighting(self) -> str:
        return self.plan.combination.weighting

    def _probes(self) -> Sequence[Floats]:
        """Each model's members in the first forecast, at the places that the radius is learned from."""
        plan, forecasts, extend = self.plan, self.forecasts, self.plan.combination.extends_regions
        places = plan.combination.setting.pyramid.probes.places
        members, probes = [array[forecasts.position(0)] for array in forecasts.arrays], []
        if self.options.maps:
            whole = lifted(
                [each[None] for each in dask.compute(*members)], plan.maps, plan.order[0], extend=extend
            )
            return [part[0, places] for part in whole[0]]
        for own, mapping in zip(members, plan.maps, strict=True):
            if isinstance(mapping, GridMap):
                window = mapping.window(places, extend=extend)
                sources = dask.compute(own[window.own], members[plan.order[0]][window.reference])
                probes.append(window.lifted(*sources))
            else:
                probes.append(own[places])
        return list(dask.compute(*probes))

    def _leads_to_read(self, stored: xr.Dataset, leads: xr.DataArray | None) -> Sequence[float | None]:
        if "lead" not in stored.dims:
            return [None] * (1 if leads is None else leads.size)
        wanted = self.forecasts.labels.coords.coords.get("lead") if leads is None else leads
        if wanted is None or (leads is None and wanted.ndim):
            if stored.sizes["lead"] > 1:
                raise InputError(
                    "the errors are by lead and the forecast has none; select one with errors.sel(lead=...)"
                )
            return [None]
        return list(lead_seconds(wanted))

    def _without_calibration(self, found: list[Errors], learned_with: str, learning: bool) -> list[Errors]:
        problem = f"the errors were learned with {learned_with} weights, and these are {self._weighting}"
        if learning:
            raise InputError(f"{problem}; go on with the same options, or start again without errors")
        warnings.warn(f"{problem}, so their inflation is not used", XmmdaWarning, stacklevel=4)
        return [each | {INFLATION: None} for each in found]


def _uses_predictors(options: Options, given: Sequence[Source]) -> bool:
    """Other weights can use the rest of what some errors learned with predictors."""
    if options.weighting != "shrunk" or options.method == "pooled":
        if not given:
            return False
        chosen = "method='pooled'" if options.method == "pooled" else f"weighting={options.weighting!r}"
    elif options.model_error_basis is not None:
        chosen = "a model_error_basis"
    elif options.model_error is not None and not is_word(options.model_error, "compact"):
        chosen = "the paper's model_error"
    else:
        return True
    raise OptionError(
        f"only the default calibration uses predictors, and this filter has {chosen}; "
        "use the default, or go without predictors"
    )


def _mention(predictors: Predictors, lacking: Sequence[str], forecasts: Forecasts) -> None:
    """What is missing, and what cannot have been known."""
    if absent := predictors.absent:
        message = (
            f"the errors were learned with the predictors {listed(absent)}, which are not given for this "
            "forecast and so count as missing; see predictors="
        )
        warnings.warn(message, XmmdaWarning, stacklevel=4)
    if unmet := [name for name in (*lacking, *predictors.unmet) if name not in absent]:
        warnings.warn(
            f"this forecast has no values of the predictors {listed(unmet)}", XmmdaWarning, stacklevel=4
        )
    if (starts := forecasts.last_starts) is not None:
        predictors.warn_if_made_after(starts)
    elif forecasts.valid is not None:
        predictors.warn_if_made_after(np.nextafter(as_seconds(forecasts.valid), -np.inf))
