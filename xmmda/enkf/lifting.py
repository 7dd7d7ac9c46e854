"""Bringing the models to the reference space, without smearing a fault over the places and models around it.

Values that are absurd by their model's record alone are left out of the maps. They are put back wherever they
would have reached, so that the screen sets aside and names those places.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.inputs.maps import GridMap, Native, StateMap
from xmmda.kernels.arrays import Floats, ratio, zeroed
from xmmda.kernels.outliers import Norm, excess, is_marked, is_unheard_of

# For each model, that of each of its own layers, if it has a record.
Norms = Sequence[Norm | None]


def lifted(
    members: Sequence[Floats],
    maps: Sequence[StateMap | None],
    reference: int,
    norms: Norms = (),
    *,
    extend: bool,
) -> tuple[list[Floats], list[Native | None]]:
    """Each model's members (time, ...) in the reference space, and its own ensemble for the dense solver."""
    moved = list(members)
    natives: list[Native | None] = [None] * len(moved)
    if not any(maps):
        return moved, natives
    norms = norms or [None] * len(moved)
    sound = without_faults(members[reference], norms[reference])
    for m, mapping in enumerate(maps):
        if mapping is not None:
            times = []
            for own, other in zip(members[m], sound, strict=True):
                own, natives[m] = lift(mapping, own, other, norms[m], extend=extend)
                times.append(own)
            moved[m] = np.stack(times)
    return moved, natives


def lift(
    mapping: StateMap, own: Floats, reference: Floats, norm: Norm | None, *, extend: bool
) -> tuple[Floats, Native | None]:
    """One model at one time. The ``reference`` is without its faults."""
    sound = without_faults(own, norm) if isinstance(mapping, GridMap) else own
    moved, native = mapping.lift(sound, reference)
    moved = mapping.extended(moved, reference) if extend else moved
    if sound is own or not isinstance(mapping, GridMap):
        return moved, native
    faults, weights = np.where(np.isnan(sound), own, np.nan).reshape(-1, own.shape[-1]), abs(mapping.up)
    reached = ratio(weights @ zeroed(faults), weights @ np.isfinite(faults), np.nan).reshape(moved.shape)
    return np.where(np.isnan(reached), moved, reached), native


def mended(own: Floats, analysis: Floats, mapping: StateMap, norm: Norm | None) -> Floats:
    """A model's forecast on its own grid, with the ``analysis`` in place of faults, which must not go on."""
    sound = without_faults(own, norm) if isinstance(mapping, GridMap) else own
    if sound is own:
        return own
    return np.where(np.isnan(sound) & ~np.isnan(own), mapping.lower(analysis, sound), own).astype(own.dtype)


def without_faults(members: Floats, norm: Norm | None) -> Floats:
    """The very same ``members`` (..., layer, member) if they have none."""
    if norm is None:
        return members
    norm = norm.at((slice(None), None))
    others = (*range(members.ndim - 2), -1)
    ends = np.stack([end.reduce(members, others, initial=np.nan) for end in (np.fmin, np.fmax)], axis=-1)
    if not (excess(ends, norm.usual) > 0).any():
        return members
    where = (excess(members, norm.usual) > 0).any(axis=-1)
    rows, norm = members[where].astype(float), norm.at(np.nonzero(where)[-1])
    is_bad = np.isfinite(rows) & (is_marked(rows, norm) | is_unheard_of(rows, norm))
    if not is_bad.any():
        return members
    sound = members.copy()
    sound[where] = np.where(is_bad, np.nan, rows)
    return sound
