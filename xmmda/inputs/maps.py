"""The maps G between the reference model's space and another model's, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda.exceptions import InputError
from xmmda.grids.space import Field, Space
from xmmda.inputs.profiles import Profiles
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.ranges import Range, completed
from xmmda.regridding import Method, grid_matrix, without_missing

# What a regional model says at its edge fades out over this many reference cells beyond it.
_MARGIN_CELLS = 5
# Interpolation smooths; a second pass restores most of what the first took from a coarse model's scales.
_PASSES = 2
# Grids of one domain differ a little at the edges.
_ABOUT_AS_WIDE = 0.85
_POSITIONS = {
    "pressure": {"units": "Pa"},
    "altitude": {"units": "m", "standard_name": "altitude"},
    "depth": {"units": "m", "standard_name": "depth"},
}


class Native(NamedTuple):
    """A model as the paper takes it in: its own flat ensemble, and G."""

    ensemble: Ensemble
    operator: Floats | sparse.csr_array


class StateMap(Protocol):
    """Members are (place, layer, member) arrays, NaN where absent."""

    @property
    def trust(self) -> Floats | float:
        """A factor on the model's weight, which fades beyond the edge of its region."""

    def lift(self, own: Floats, reference: Floats) -> tuple[Floats, Native | None]:
        """The model's members in the reference space, with the reference's detail where it has none."""

    def extended(self, lifted: Floats, reference: Floats) -> Floats:
        """With the model's difference from the reference carried past its edge, so that no seam shows."""

    def lower(self, analysis: Floats, own: Floats) -> Floats:
        """An analysis in the model's space, with the model's own values where the analysis has none."""


def mapped(matrix: sparse.csr_array, members: Floats) -> Floats:
    """Apply a matrix to flat members, giving NaN where too little of a row's source is present."""
    present = np.isfinite(members.sum(axis=1))
    if not present.all():
        matrix, members = without_missing(matrix, present), np.where(present[:, None], members, 0)
    return np.where(np.diff(matrix.indptr)[:, None] > 0, matrix @ members, np.nan)


def linearised(function: Callable[[Floats], Floats], around: Ensemble) -> Floats:
    """The Jacobian of a function of members, by central differences over a fraction of the spread."""
    mean = around.mean.ravel()
    present = np.flatnonzero(np.isfinite(mean))
    steps = 1e-2 * np.sqrt(around.variance.ravel()[present]) + 1e-5 * np.abs(mean[present])
    steps[steps == 0] = 1e-5
    shifts = np.zeros((len(mean), len(present)))
    shifts[present, np.arange(len(present))] = steps
    above, below = (
        function((mean[:, None] + sign * shifts).reshape(*around.mean.shape, -1)) for sign in (1, -1)
    )
    jacobian = np.zeros((above.size // len(present), len(mean)))
    jacobian[:, present] = np.nan_to_num(above - below).reshape(-1, len(present)) / (2 * steps)
    return jacobian


def _flat(members: Floats) -> Floats:
    return members.reshape(-1, members.shape[-1])


def _like(reference: Floats, size: int) -> Floats:
    """The reference's flat members, recycled to ``size`` of them about the same mean."""
    ensemble = Ensemble.of(_flat(reference))
    return ensemble.selected(np.arange(size) % ensemble.size).members


@dataclass(frozen=True, eq=False)
class GridMap:
    """G and its way back, found from the coordinates.

    If it ``is_limited``, a lifted value stays within the range of the values that it is made from. Otherwise
    the reference's warm current, laid on a coarse model's ice, has water far below freezing beside it.
    """

    down: sparse.csr_array
    up: sparse.csr_array
    is_coarser: bool
    shape: tuple[int, int]
    own_layers: int
    trust: Floats
    margin: Integers
    edge: Integers
    is_limited: bool = False

    @classmethod
    def between(cls, reference: Space, model: Space) -> GridMap:
        down, up = _matrix(reference, model), _matrix(model, reference)
        covered = np.diff(up.indptr) > 0
        if not covered.any():
            raise InputError(
                "it has no point or variable in common with the reference model, or covers none of its cells"
            )
        is_coarser = np.count_nonzero(np.diff(down.indptr)) < covered.sum()
        return cls(down, up, bool(is_coarser), reference.shape, model.shape[1], *_margin(reference, covered))

    def lift(self, own: Floats, reference: Floats) -> tuple[Floats, Native | None]:
        ensemble = Ensemble.of(_flat(own))
        members = ensemble.members
        if self.is_limited and np.isnan(own.sum()):
            members = completed(_flat(own))
        lifted = mapped(self.up, members)
        if not self.is_coarser:
            return lifted.reshape(*self.shape, -1), None
        detailed = _like(reference, ensemble.size)
        gap = members - mapped(self.down, detailed)
        # Where the reference covers none of the model's cells, this is NaN, and the model is interpolated.
        change = mapped(self.up, gap)
        for _ in range(_PASSES - 1):
            change = change + np.nan_to_num(mapped(self.up, gap - mapped(self.down, change)))
        detailed = detailed + change
        if self.is_limited:
            detailed = self._range(own, reference).clipped(detailed)
        lifted = np.where(np.isnan(lifted) | np.isnan(detailed), lifted, detailed)
        operator = without_missing(self.down, np.asarray(np.isfinite(_flat(reference)).any(axis=1)))
        return lifted.reshape(*self.shape, -1), Native(ensemble, operator)

    def extended(self, lifted: Floats, reference: Floats) -> Floats:
        outside, inside = (Ensemble.of(reference[places]).mean for places in (self.margin, self.edge))
        extended = lifted.copy()
        carried: Floats = lifted[self.edge] + (outside - inside)[..., None]
        if self.is_limited:
            sources = lifted[self.edge], reference[self.edge], reference[self.margin]
            carried = Range.of(np.concatenate(sources, axis=-1)).clipped(carried)
        extended[self.margin] = carried
        return extended

    def lower(self, analysis: Floats, own: Floats) -> Floats:
        flat = _flat(own)
        lowered = mapped(self.down, _flat(analysis))
        if not self.is_coarser:
            detailed = flat + mapped(self.down, _flat(analysis) - mapped(self.up, flat))
            lowered = np.where(np.isnan(detailed), lowered, detailed)
        return np.where(np.isnan(lowered), flat, lowered).reshape(own.shape)

    def window(self, places: Integers, *, extend: bool) -> Window:
        """The part of the map that lifts the model, and perhaps extends it, onto some sorted places."""
        layers, beyond = self.shape[1], np.isin(self.margin, places) & extend
        reference = _distinct(places, self.edge[beyond])
        own = _read_by(self.up, reference, layers, self.own_layers)
        for remaining in reversed(range(_PASSES * self.is_coarser)):
            reference = _distinct(reference, _read_by(self.down, own, self.own_layers, layers))
            own = _read_by(self.up, reference, layers, self.own_layers) if remaining else own
        part = replace(
            self._between(reference, own),
            margin=np.searchsorted(reference, self.margin[beyond]),
            edge=np.searchsorted(reference, self.edge[beyond]),
        )
        return Window(part, own, reference, np.searchsorted(reference, places))

    def lowering(self, places: Integers) -> Window:
        """The part of the map that lowers an analysis onto some of the model's sorted places."""
        layers = self.shape[1]
        # Never none, since an empty array cannot be reshaped.
        reference = _read_by(self.down, places, self.own_layers, layers)
        reference = reference if len(reference) else np.zeros(1, int)
        own = (
            places
            if self.is_coarser
            else _distinct(places, _read_by(self.up, reference, layers, self.own_layers))
        )
        return Window(self._between(reference, own), own, reference, np.searchsorted(own, places))

    def _range(self, own: Floats, reference: Floats) -> Range:
        """Of both models' members, at all the places that the passes of ``lift`` read."""
        coarse = Range.of(_flat(own))
        fine = Range.of(_flat(reference))
        for _ in range(_PASSES):
            fine |= (coarse | fine.through(self.down)).through(self.up)
        return fine

    def _between(self, reference: Integers, own: Integers) -> GridMap:
        """With no margin."""
        here, there = _elements(reference, self.shape[1]), _elements(own, self.own_layers)
        return replace(
            self,
            down=self.down[there][:, here],
            up=self.up[here][:, there],
            shape=(len(reference), self.shape[1]),
            trust=self.trust[reference],
            margin=self.margin[:0],
            edge=self.edge[:0],
        )


@dataclass(frozen=True, eq=False)
class Window:
    """A map between some of a model's ``own`` places and some of the ``reference``'s.

    It is right at the ``wanted`` ones: among the latter for lifting, and among the former for lowering.
    """

    mapping: GridMap
    own: Integers
    reference: Integers
    wanted: Integers

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.wanted), self.mapping.shape[1]

    def lifted(self, own: Floats, reference: Floats) -> Floats:
        return self.mapping.extended(self.mapping.lift(own, reference)[0], reference)[self.wanted]


def _elements(places: Integers, layers: int) -> Integers:
    return (places[:, None] * layers + np.arange(layers)).ravel()


def _read_by(matrix: sparse.csr_array, places: Integers, layers: int, source_layers: int) -> Integers:
    """The places of a map's source that some places of its target depend on."""
    return _distinct(matrix[_elements(places, layers)].indices // source_layers)


def _distinct(*places: Integers) -> Integers:
    """Sorted; many times faster than ``np.unique``."""
    return np.flatnonzero(np.bincount(np.concatenate(places)))


@dataclass(frozen=True, eq=False)
class FunctionMap:
    """A user's G, linear or not. The way back is the pseudoinverse of its Jacobian."""

    function: Callable[[Floats], Floats]
    trust: float = 1.0

    def lift(self, own: Floats, reference: Floats) -> tuple[Floats, Native | None]:
        ensemble, around = Ensemble.of(_flat(own)), Ensemble.of(reference)
        if np.isnan(around.mean).all():
            raise InputError("the reference model is absent, so maps cannot be applied; drop that time")
        jacobian = linearised(self.function, around)
        # G of the ensemble is taken as its mean plus the linear part.
        offset = _flat(self.function(around.members)).mean(axis=1) - jacobian @ np.nan_to_num(
            around.mean.ravel()
        )
        ensemble = Ensemble(ensemble.mean - offset, ensemble.anomalies)
        jacobian[np.isnan(ensemble.mean)] = 0
        base = _like(reference, ensemble.size)
        lifted = base + np.linalg.pinv(jacobian) @ np.nan_to_num(
            ensemble.members - jacobian @ np.nan_to_num(base)
        )
        lifted[~jacobian.any(axis=0)] = np.nan
        return lifted.reshape(*reference.shape[:2], -1), Native(ensemble, jacobian)

    def extended(self, lifted: Floats, reference: Floats) -> Floats:
        return lifted

    def lower(self, analysis: Floats, own: Floats) -> Floats:
        return self.function(analysis)


def _matrix(source: Space, target: Space, method: Method = "auto") -> sparse.csr_array:
    """The map between flat states, variable by variable."""
    sources = {field.name: field for field in source.fields}
    total = sparse.csr_array((target.size, source.size))
    for field in target.fields:
        if field.name in sources:
            own = sources[field.name]
            template = _at_true_levels(target, field, source, own)
            if profiles := Profiles.of(source, own, template, method):
                part = profiles.matrix(source.levels.first).tocoo()
                columns = part.col
            else:
                part = grid_matrix(own.template, template, method).tocoo()
                columns = source.elements(own)[part.col]
            index = target.elements(field)[part.row], columns
            total = total + sparse.csr_array((part.data, index), shape=total.shape)
    return total


def _at_true_levels(space: Space, field: Field, other_space: Space, other: Field) -> xr.DataArray:
    """A field on model levels with its pressure, altitude or depth, unless the other has the same levels."""
    formula = space.levels.formulas.get(field.name)
    if formula is None or (
        formula == other_space.levels.formulas.get(other.name)
        and field.template[formula.dim].variable.equals(other.template[formula.dim].variable)
    ):
        return field.template
    along = [name for name, each in field.template.coords.items() if formula.dim in each.dims]
    coords = {
        kind: (
            field.dims,
            space.levels.first[kind][field.places, field.layers].reshape(field.template.shape),
            about,
        )
        for kind in space.levels.kinds(field)
        if (about := _POSITIONS.get(kind))
    }
    template = field.template.drop_vars(along, errors="ignore").assign_coords(coords)
    return template.rename({formula.dim: f"true_{formula.dim}"})


def _margin(space: Space, covered: np.ndarray) -> tuple[Floats, Integers, Integers]:
    """The trust at each place, the places just outside a model's region, and the nearest inside to each."""
    geometry, inside = space.geometry, np.asarray(covered.reshape(space.shape).any(axis=1))
    trust, outside = inside[:, None].astype(float), np.flatnonzero(~inside)
    width = (_MARGIN_CELLS + 1) * geometry.spacing
    apart, nearest = geometry.at(geometry.points[inside]).tree.query(
        geometry.points[outside], distance_upper_bound=width
    )
    near = apart < width
    trust[outside[near], 0] = np.cos(np.pi / 2 * apart[near] / width) ** 2
    return trust, outside[near], np.flatnonzero(inside)[nearest[near]]


def widest_and_finest(spaces: Sequence[Space]) -> int:
    """The finest of the spaces that cover the most of the others."""
    if all(space.is_same(spaces[0]) for space in spaces[1:]):
        return 0
    cover = np.array(
        [min([_cover(space, other) for other in spaces if other is not space] or [1]) for space in spaces]
    )
    widest = np.flatnonzero(cover >= _ABOUT_AS_WIDE * cover.max()).tolist()
    return int(max(widest, key=lambda i: spaces[i].size))


def _cover(space: Space, other: Space) -> float:
    try:
        return np.count_nonzero(np.diff(_matrix(space, other, "nearest").indptr)) / other.size
    except InputError:
        return 0.0
