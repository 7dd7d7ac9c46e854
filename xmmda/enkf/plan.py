"""The options, resolved against one set of models: everything that is the same at every time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xmmda import limits
from xmmda.enkf.boxes import MOST_LOCAL_OBSERVATIONS
from xmmda.enkf.combination import Combination
from xmmda.enkf.learning.radius import RADIUS, AutomaticRadius, stepped
from xmmda.enkf.learning.training import Training
from xmmda.enkf.pooled import Pooled
from xmmda.enkf.published import Published
from xmmda.enkf.screen import Screen
from xmmda.exceptions import LimitError, OptionError, listed
from xmmda.files.time.calendars import calendar_of
from xmmda.grids.localisation import Localisation, Radius
from xmmda.inputs.bounds import with_bounds_by_variable
from xmmda.inputs.columns import Column
from xmmda.inputs.covariances import checked_taper
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import GridMap
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.inputs.observation_vector import ObservationVector, Sets
from xmmda.inputs.ordered import Ordering
from xmmda.options import Options, is_word
from xmmda.state.errors import Errors


class Plan:
    """``default`` combines unless the options ask otherwise. For ``stored``, see ``Scales.of``."""

    def __init__(
        self,
        options: Options,
        forecasts: Forecasts,
        observations: ObservationRecord | None = None,
        *,
        default: type[Combination],
        pooled: type[Combination] = Pooled,
        sets: Sets | None = None,
        assimilating: bool = False,
        cycling: bool = False,
        has_errors: bool = False,
        stored: list[Any] | None = None,
        predictors: tuple[Column, ...] = (),
    ) -> None:
        if observations is not None and assimilating:
            observations.require_errors()
        options = with_bounds_by_variable(options, forecasts)
        self.options, self.space = options, forecasts.space
        self.names = forecasts.names
        self.sizes = forecasts.sizes
        self.order, self.dtype = forecasts.order, forecasts.dtype
        self.is_dense = self._choose_dense(observations.most if observations else 0)
        kind = default if options.weighting == "shrunk" else Published
        method: str = options.method
        if method == "auto":
            method = "reference" if any(forecasts.maps) and kind is Published else "superensemble"
        kind = pooled if method == "pooled" else kind
        self.combination = combination = kind(
            options, method, forecasts, dense=self.is_dense, stored=stored, predictors=predictors
        )
        if sets is not None:
            combination.setting = replace(combination.setting, sets=sets)
        # What is learned must not depend on a model's offset, as the range of two models does.
        is_learned = (has_errors or (observations is not None and not assimilating)) and not cycling
        is_limited = kind.limits_maps and not (is_learned and kind is default)
        self.maps = [
            replace(each, is_limited=is_limited) if isinstance(each, GridMap) else each
            for each in forecasts.maps
        ]
        self.setting = combination.setting
        self.training = Training(self.setting, combination.learners, combination.longest_block)
        self.automatic_radius = AutomaticRadius(combination.setting)
        self._localisations: dict[float | None, Localisation] = {}
        self._largest_radius = np.inf
        self._taper = None if options.taper is None else checked_taper(options.taper, self.space.size)
        if isinstance(options.radius, Mapping):
            self.localisation(options.radius)  # Unknown names are refused now, even if it is never needed.
        elif (
            is_word(options.radius, "auto")
            and observations
            and assimilating
            and not (self.is_dense or cycling)
        ):
            self._largest_radius = observations.distance_holding(MOST_LOCAL_OBSERVATIONS) / 2
        if observations and assimilating and not (self.is_dense or isinstance(options.radius, str)):
            self._check_reach(observations, self.localisation(options.radius))
        self.bounds = combination.bounds
        is_as_given = kind is not default and is_word(options.ordered, "auto")
        self.ordering = Ordering.of(None if is_as_given else options.ordered, forecasts, self.bounds)
        learns_bias = options.bias is not None and observations is not None and (cycling or not assimilating)
        times = observations.valid if observations and cycling else forecasts.valid
        calendar = None if times is None else calendar_of(times)
        spaces = [labels.space for labels in forecasts.model_labels]
        self.screen = Screen(self.setting, spaces, calendar, learns_bias=learns_bias, cycling=cycling)

        models = combination.result_models
        starts = np.cumsum([0, *(combination.working_sizes[m] for m in models)])
        self.working_members = int(starts[-1])
        self.result_columns = np.concatenate(
            [starts[i] + np.arange(self.sizes[m]) for i, m in enumerate(models)]
        )
        self.sources = self.working_sources = [self.names[m] for m in models for _ in range(self.sizes[m])]
        self.redraws = options.members not in (None, len(self.sources))
        if self.redraws:
            limits.check_limit("members", options.members or 0, limits.MEMBERS, "ask for fewer with members=")
            self.sources = ["redrawn"] * (options.members or 0)

    def localisation(self, radius: Radius) -> Localisation:
        key = None if isinstance(radius, Mapping) else radius
        if key not in self._localisations:
            found = Localisation.of(self.space, radius, self.options.cross_variable)
            self._localisations[key] = replace(found, given=self._taper)
        return self._localisations[key]

    def radius(self, errors: Errors) -> Radius:
        """The radius in force, given what has been learned."""
        if not isinstance(self.options.radius, str):
            return self.options.radius
        # The default never asks a few dozen members to fit any number of observations.
        is_capped = np.isfinite(errors[RADIUS]) or self.combination.weighting == "shrunk"
        radius = np.minimum(errors[RADIUS], self._largest_radius if is_capped else np.inf)
        return float(radius) if np.isfinite(radius) else None

    def limit_radius(self, observed: ObservationVector) -> None:
        """To one cycle's observations, since the next may be far more or fewer."""
        if is_word(self.options.radius, "auto") and not self.is_dense:
            largest = observed.distance_holding(MOST_LOCAL_OBSERVATIONS, self.space.geometry) / 2
            self._largest_radius = stepped(largest, self.space.geometry)

    def needs_radius(self, errors: Errors) -> bool:
        return self.automatic_radius.is_wanted and bool(np.isnan(errors[RADIUS]))

    def check_members(self, places: int, held: int) -> None:
        """Refuse too large a result, drawn at so many ``places`` at once with so many times ``held``."""
        if len(self.sources) > sum(self.sizes):
            values, remedy = len(self.sources) * self.space.shape[1], "ask for fewer with members="
            what = f"with {len(self.sources):,} members, the number of values"
            limits.check_limit(f"{what} drawn at once", values * places, limits.REDRAWN_TILE_VALUES, remedy)
            limits.check_limit(
                f"{what} in memory", values * self.space.shape[0] * held, limits.REDRAWN_VALUES, remedy
            )

    def _check_reach(self, observations: ObservationRecord, localisation: Localisation) -> None:
        most = max(limits.LOCAL_OBSERVATIONS, limits.LOCAL_PAIRS // self.space.shape[0])
        if not localisation.is_off and localisation.reach > (distance := observations.distance_holding(most)):
            raise LimitError(
                f"the radius takes in more than the limit of {most:,} observations at a point; "
                f"give radius= a half-width below {distance / 2:.3g}, or None, or thin the observations"
            )

    def _choose_dense(self, observations: int) -> bool:
        options, size = self.options, self.space.size
        needs = [
            name
            for name in ("maps", "obs_covariance", "static_covariance", "model_error_basis", "taper")
            if getattr(options, name) is not None
        ]
        if options.static_covariance is not None and options.weighting != "matrix":
            raise OptionError(
                "static_covariance stands in for matrix weights; pass weighting='matrix' as well"
            )
        if options.solver == "local" and needs:
            raise OptionError(f"the local solver cannot use {listed(needs)}; pass solver='dense'")
        small = size <= limits.AUTO_DENSE_STATE and observations <= limits.AUTO_DENSE_OBSERVATIONS
        dense = options.solver == "dense" or (options.solver == "auto" and (small or bool(needs)))
        if dense:
            remedy = "use solver='local'" + (f", without {listed(needs)}" if needs else "")
            limits.check_limit("for the dense solver, the state's size", size, limits.DENSE_SIZE, remedy)
            limits.check_limit(
                "for the dense solver, the number of observations", observations, limits.DENSE_SIZE, remedy
            )
        return dense
