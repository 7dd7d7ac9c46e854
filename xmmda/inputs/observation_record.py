"""The user's observations, matched to the forecasts' times and turned into arrays with their H."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda import files
from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.quantities.offsets import CHECKED_BYTES, warn_of_distant
from xmmda.files.time.matching import find_times
from xmmda.grids.axes import EARTH_RADIUS_KM, Labelled
from xmmda.grids.space import Space
from xmmda.inputs.covariances import checked_covariance
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.labels import Labels
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.inputs.observed_variable import ObservedVariable, observed_variables
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.threads import cached_property
from xmmda.options import ObsError, Operator, Options

Obs = Labelled | Sequence[Labelled] | dict[str, Labelled]

_SAMPLE = 500


class ObservationRecord:
    """All the observed variables, with their points numbered in turn. Call ``align`` before ``at``."""

    def __init__(self, obs: Obs, labels: Labels, options: Options) -> None:
        sets: Any = (
            list(obs.values()) if isinstance(obs, dict) else obs if isinstance(obs, list | tuple) else [obs]
        )
        datasets = [files.standardise_observations(each) for each in sets]
        if not datasets:
            raise InputError("there are no observations; pass a DataArray, a Dataset or a list of them")
        _check_error_names(options.obs_error, datasets, labels)
        self.space, self.overhang = labels.space, 0.0
        self.series: list[ObservedVariable] = []
        for dataset in datasets:
            if (overhang := files.averaging_overhang(dataset)) is not None:
                self.overhang = max(self.overhang, overhang.total_seconds())
            self.series += observed_variables(dataset, labels, options)
        self.starts = np.cumsum([0, *(series.template.size for series in self.series)])
        self.most = sum(series.most for series in self.series)
        self.operator = sparse.csr_array(
            sparse.vstack([series.operator for series in self.series], format="csr")
        )
        self.element, self.points, self.footprint = _located(self.operator, self.space)

        self.function: Callable[[Floats], Floats] | None = None
        if options.obs_operator is not None:
            templates = {series.name: series.template for series in self.series}
            if len(templates) < len(self.series):
                raise OptionError(
                    "obs_operator finds each set of observations by its name; name them differently"
                )
            self.function = partial(_through_labels, options.obs_operator, labels, templates)
        self.covariance = None
        if options.obs_covariance is not None:
            self.covariance = checked_covariance(options.obs_covariance, self.starts[-1], "obs_covariance")
        self.matches: list[Integers] = []

    @property
    def times(self) -> np.ndarray:
        """Every time that has observations, in order."""
        if any(series.times is None for series in self.series):
            raise InputError("the observations have no 'time' coordinate; give them one")
        return np.unique(np.concatenate([series.times for series in self.series]))

    def require_errors(self) -> None:
        for series in self.series:
            if self.covariance is None and not series.has_errors:
                raise InputError(
                    f"the observations of {series.name!r} have no error; give its standard deviation as "
                    "obs_error= (--obs-error), or as their 'standard_error' attribute"
                )

    def align(self, valid: np.ndarray | None, count: int) -> ObservationRecord:
        """Match each series' times to the valid times of ``count`` forecasts."""
        self.matches = []
        for series in self.series:
            own = len(series.values) if series.times is None else len(series.times)
            if valid is not None and series.times is not None:
                # Some sets may have none of these times, but not all.
                is_last_hope = series is self.series[-1] and all((each < 0).all() for each in self.matches)
                self.matches.append(
                    files.match_times(valid, series.times)
                    if is_last_hope
                    else find_times(valid, series.times, ("the forecasts", "the observations"))
                )
            elif own == count:
                self.matches.append(np.arange(count))
            else:
                lacking = "forecasts" if valid is None else "observations"
                raise InputError(
                    f"there are {count} forecast(s) and {own} time(s) of observations, and the {lacking} "
                    "have no 'time' coordinate to match them by; add one, or select one time"
                )
        return self

    def has_any(self, forecast: int) -> bool:
        return any(match[forecast] >= 0 for match in self.matches)

    def at(self, forecast: int, blocks: Sequence[Sequence[Floats]] = ()) -> ObservationVector:
        """The observations that verify one forecast. Those without an error are exact.

        ``blocks`` are what has been read already of each series.
        """
        parts = [
            series.at(match[forecast], read)
            for series, match, read in zip(self.series, self.matches, blocks or repeat(()), strict=False)
        ]
        rows = np.concatenate([start + part[0] for start, part in zip(self.starts, parts, strict=False)])
        values = np.concatenate([part[1] for part in parts])
        errors = np.concatenate([part[2] for part in parts])
        covariance = None if self.covariance is None else self.covariance[np.ix_(rows, rows)]
        noise = np.fmax(errors, 0) ** 2 if covariance is None else covariance.diagonal()
        status = np.where(np.isnan(values), Status.missing.value, self._placement[rows])
        if self._repeats is not None:
            usable = np.flatnonzero(status == Status.used)
            place, station = (key[rows[usable]] for key in self._repeats)
            status[usable[_repeated(place, station, values[usable])]] = Status.duplicate
        whole = len(rows) == len(self.element) and len(self.series) == 1
        operator = self.operator if whole else self.operator[rows]
        return ObservationVector(
            values,
            noise,
            status,
            operator,
            self.element[rows],
            self.points[rows],
            rows,
            covariance,
            self.function,
        )

    def warn_if_far_from(self, forecasts: Forecasts) -> None:
        """Warn of observations so far from every model that their units are probably wrong.

        The first forecast that has any is looked at, unless that would take reading much from Dask.
        """
        arrays = forecasts.arrays
        alike = [m for m, labels in enumerate(forecasts.model_labels) if labels.space is self.space]
        if self.function is not None or (forecasts.is_lazy and max(a.nbytes for a in arrays) > CHECKED_BYTES):
            return
        for series, match in zip(self.series, self.matches, strict=True):
            if series.lazy_arrays:
                continue
            first = int(np.argmax(match >= 0))
            points, values, _ = series.at(match[first])
            sample = np.flatnonzero(np.isfinite(values) & (np.diff(series.operator.indptr)[points] > 0))
            sample = sample[:: sample.size // _SAMPLE + 1]
            if sample.size:
                operator = series.operator[points[sample]]
                elements = np.divmod(used := np.unique(operator.indices), self.space.shape[1])
                members = [np.asarray(arrays[m][forecasts.position(first)])[elements] for m in alike]
                warn_of_distant(series.name, values[sample], [operator[:, used] @ each for each in members])

    def distance_holding(self, count: int) -> float:
        """The typical distance from an observation within which there are ``count`` others."""
        if self.most <= count:
            return np.inf
        observed = self.at(int(np.argmax(sum(match >= 0 for match in self.matches))))
        points = observed.points[(observed.status == Status.used) & (observed.element >= 0)]
        if len(points) <= count:
            return np.inf
        distances = self.space.geometry.at(points).tree.query(points[:: len(points) // 50], k=[count])[0]
        return max(float(np.median(distances)), 2 * self.space.geometry.spacing)

    @cached_property
    def _placement(self) -> Integers:
        return np.where((self.element < 0) & (self.function is None), Status.outside, Status.used)

    @cached_property
    def _repeats(self) -> tuple[Floats, Integers] | None:
        """A number for each point's place, and one for its station; None if no place comes twice."""
        place = self.operator @ np.random.default_rng(0).random(self.operator.shape[1])
        inside = place[self.element >= 0]
        if self.function is not None or self.covariance is not None or len(np.unique(inside)) == len(inside):
            return None
        stations = np.arange(len(place))
        for start, series in zip(self.starts, self.series, strict=False):
            label = series.template.coords.get("station")
            if label is not None and series.template.ndim == 1 and label.ndim == 1:
                stations[start : start + label.size] = (
                    start + np.unique(label.values.astype(str), return_inverse=True)[1]
                )
        return place, stations


def _repeated(place: Floats, station: np.ndarray, values: Floats) -> np.ndarray:
    """All but the first report of one place by one station, or of one value at one place."""
    repeated = np.zeros(len(place), bool)
    for key in (station, values):
        order = np.lexsort((key, place))
        repeated[order[1:]] |= (np.diff(place[order]) == 0) & (np.diff(key[order]) == 0)
    return repeated


def _check_error_names(error: ObsError, datasets: Sequence[xr.Dataset], labels: Labels) -> None:
    known = {*labels.variables, *(name for dataset in datasets for name in files.observed_variables(dataset))}
    if isinstance(error, Mapping) and (unknown := set(error) - known):
        raise OptionError(
            f"obs_error names {listed(unknown)}, but the variables are {listed(sorted(map(str, known)))}"
        )


def _located(operator: sparse.csr_array, space: Space) -> tuple[Integers, Floats, float]:
    """Each row's heaviest element and its centre, and the furthest that any row reaches from its centre."""
    geometry, counts = space.geometry, np.diff(operator.indptr)
    row = np.repeat(np.arange(len(counts)), counts)
    element = np.full(len(counts), -1)
    heaviest = operator.data == np.repeat(
        np.maximum.reduceat(operator.data, operator.indptr[:-1][counts > 0]), counts[counts > 0]
    )
    element[row[heaviest]] = operator.indices[heaviest]
    anchors, corners = (
        geometry.points[element // space.shape[1]],
        geometry.points[operator.indices // space.shape[1]],
    )
    offsets = geometry.offsets(anchors[row], corners) * operator.data[:, None]
    points = anchors + np.stack([np.bincount(row, axis, len(counts)) for axis in offsets.T], axis=1)
    if geometry.on_sphere:
        points *= ratio(EARTH_RADIUS_KM, np.linalg.norm(points, axis=1, keepdims=True))
    return element, geometry.at(points).points, float(geometry.distances(points[row], corners).max(initial=0))


def _through_labels(
    function: Operator, labels: Labels, templates: Mapping[Hashable, xr.DataArray], members: Floats
) -> Floats:
    equivalents: Any = function(labels.state(members))
    rows = []
    for name, template in templates.items():
        part = equivalents
        if isinstance(equivalents, xr.Dataset):
            part = (
                equivalents[next(iter(equivalents))]
                if len(equivalents) == len(templates) == 1
                else equivalents.get(name)
            )
        if not isinstance(part, xr.DataArray) or set(part.dims) != {*template.dims, "member"}:
            wanted = listed((*template.dims, "member"))
            raise InputError(f"obs_operator must return {name!r} as a DataArray with the dimensions {wanted}")
        try:
            part = xr.align(part, template, join="right")[0]
        except ValueError as error:
            raise InputError(
                f"what obs_operator returned does not match the observations: {error}"
            ) from error
        rows.append(part.transpose(*template.dims, "member").values.reshape(template.size, -1))
    return np.concatenate(rows)
