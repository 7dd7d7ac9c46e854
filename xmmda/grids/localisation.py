"""The ``radius`` option, resolved against a state's coordinates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xmmda.exceptions import OptionError, listed
from xmmda.grids.geometry import Geometry
from xmmda.grids.space import Space
from xmmda.grids.vertical import layer_coordinates, taper_along, true_coordinates, true_heights
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.covariance import nearest_semidefinite, unit_diagonal
from xmmda.kernels.taper import Sites, taper_between, taper_matrix, vertical_taper
from xmmda.kernels.threads import cached_property

Radius = float | Mapping[str, float | None] | None


@dataclass(frozen=True, eq=False)
class Localisation:
    """A horizontal taper, with a half-width for each (place, layer), times a taper between layers.

    ``geometry`` is the state's with each axis multiplied by ``stretch``. A ``given`` matrix replaces both.
    On model levels there is a further taper between the ``heights`` (place, layer), which are in half-widths.
    """

    geometry: Geometry
    stretch: Floats
    half_widths: Floats
    layer_taper: Floats
    heights: Floats | None = None
    given: Floats | None = None

    @classmethod
    def of(cls, space: Space, radius: Radius, cross_variable: float) -> Localisation:
        given = radius if isinstance(radius, Mapping) else {"horizontal": radius}
        radii: dict[Hashable, float] = {
            key: np.inf if value is None else float(value) for key, value in given.items()
        }
        labels = _labelled_parts(space) if isinstance(radius, Mapping) else {}
        vertical = layer_coordinates(space)
        true = true_coordinates(space) if isinstance(radius, Mapping) else {}
        known = {"horizontal", *labels, *vertical, *true}.union(*space.axes)
        if unknown := set(radii) - known:
            raise OptionError(f"radius names {listed(unknown)}; choose from {listed(sorted(known, key=str))}")

        stretch, width = _horizontal(space, radii)
        half_widths = np.full(space.shape, width)
        named = [key for key in radii if key in labels and not any(key in axis for axis in space.axes)]
        for key in named:
            half_widths.ravel()[labels[key]] = radii[key]
        if named:
            # An infinite half-width cannot be averaged with a finite one; this one is as good.
            half_widths = np.minimum(half_widths, 1e3 * max(space.geometry.extent, 1))
        layer_taper = _layer_taper(
            space, {key: radii[key] for key in radii if key in vertical and key not in true}, cross_variable
        )
        heights = None
        for key in (key for key in radii if key in true and np.isfinite(radii[key])):
            if heights is not None:
                raise OptionError(f"radius names several of {listed(true)}; give one vertical half-width")
            kind, unit = true[key]
            heights = true_heights(space, kind) / (unit * radii[key])
        return cls(space.geometry.stretched(stretch), stretch, half_widths, layer_taper, heights)

    def subset(self, places: Integers | slice, geometry: Geometry) -> Localisation:
        """On some places, whose own geometry is given."""
        return replace(
            self,
            geometry=geometry.stretched(self.stretch),
            half_widths=self.half_widths[places],
            heights=None if self.heights is None else self.heights[places],
        )

    @property
    def sites(self) -> Sites:
        return Sites(self.geometry.points, self.half_widths)

    @cached_property
    def reach(self) -> float:
        """The distance beyond which the taper is zero."""
        return 2 * float(self.half_widths.max())

    @cached_property
    def alike_layers(self) -> list[Integers]:
        """The layers, in groups that weigh the observations in the same way."""
        if self.heights is not None:
            return list(np.arange(len(self.layer_taper))[:, None])
        groups: dict[bytes, list[int]] = {}
        for layer, (across, widths) in enumerate(zip(self.layer_taper, self.half_widths.T, strict=True)):
            groups.setdefault(across.tobytes() + widths.tobytes(), []).append(layer)
        return [np.array(layers) for layers in groups.values()]

    @cached_property
    def is_off(self) -> bool:
        everywhere = np.isinf(self.half_widths).all() or len(self.geometry) == 1
        return bool(
            self.given is None and self.heights is None and everywhere and (self.layer_taper == 1).all()
        )

    def tapered(self, matrix: Floats, *sides: tuple[Floats, Integers]) -> Floats:
        """A matrix times the taper, in place. Its rows and its columns each have a point and an element."""
        (_, rows), (_, columns) = sides
        if self.given is not None:
            matrix *= self.given[np.ix_(rows, columns)]
            return matrix
        if np.isfinite(self.reach):
            first, second = (
                Sites(points * self.stretch, self.half_widths.ravel()[own]) for points, own in sides
            )
            matrix *= taper_between(first, second, self.geometry.periods)
        if (self.layer_taper != 1).any():
            matrix *= self.layer_taper[np.ix_(rows % len(self.layer_taper), columns % len(self.layer_taper))]
        if self.heights is not None:
            matrix *= vertical_taper(self.heights.ravel()[rows], self.heights.ravel()[columns])
        return matrix

    @cached_property
    def matrix(self) -> Floats:
        """The paper's ρ, over the flat state, made positive semidefinite if it is not."""
        if self.given is not None:
            return self.given
        n_places, n_layers = self.half_widths.shape
        points = np.repeat(self.geometry.points, n_layers, axis=0)
        matrix = taper_matrix(points, self.half_widths.ravel(), self.geometry.periods)
        matrix *= np.tile(self.layer_taper, (n_places, n_places))
        if self.heights is not None:
            matrix *= vertical_taper(self.heights.ravel(), self.heights.ravel())
        # Only a taper that wraps far around a ring, or one of several widths, can be indefinite.
        if self.is_off or not (self.geometry.periods.any() or np.ptp(np.nan_to_num(self.half_widths)) > 0):
            return matrix
        return unit_diagonal(nearest_semidefinite(matrix))


def _horizontal(space: Space, radii: Mapping[Hashable, float]) -> tuple[Floats, float]:
    """One half-width, and the stretch of each axis that makes it serve for all of them."""
    widths = []
    for names in space.axes:
        given = {radii[name] for name in names if name in radii}
        if len(given) > 1:
            raise OptionError(
                f"the radius is one distance for {listed(sorted(names, key=str))}; give one value"
            )
        widths.append(given.pop() if given else radii.get("horizontal", np.inf))
    width = min(widths)
    return (width / np.array(widths) if np.isfinite(width) else np.ones(len(widths))), width


def _labelled_parts(space: Space) -> dict[Hashable, Integers]:
    """The elements of each variable, and of each text label along a dimension (such as a scale's)."""
    parts: dict[Hashable, Integers] = {}
    for field in space.fields:
        parts[field.name] = elements = space.elements(field)
        for coordinate in field.template.coords.variables.values():
            if coordinate.dtype.kind in "UO" and coordinate.dims != field.place_dims:
                values = field.spread(coordinate, field.template.dims).astype(str)
                for label in np.unique(values):
                    parts[str(label)] = np.append(
                        parts.get(str(label), elements[:0]), elements[values == label]
                    )
    return parts


def _layer_taper(space: Space, radii: Mapping[Hashable, float], cross_variable: float) -> Floats:
    variable = space.per_layer({field.name: i for i, field in enumerate(space.fields)}, 0)
    matrix = np.where(variable[:, None] == variable, 1.0, cross_variable)
    for name, radius in radii.items():
        if np.isfinite(radius):
            matrix = matrix * taper_along(space, name, radius)
    return matrix
