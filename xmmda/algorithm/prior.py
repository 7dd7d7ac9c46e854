"""The models' forecasts made ready to be combined: lines 1 to 6 of the paper's algorithms."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.inputs.maps import Native, StateMap
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, Integers, side_by_side
from xmmda.kernels.members import Ensemble
from xmmda.kernels.outliers import FILL_SIZE, absurd_values, suspect
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors


@dataclass(frozen=True, eq=False)
class Prior:
    """The ensembles in the reference space, as they came (``raw``) and as they are combined.

    ``bias`` has a layer for each scale that a variable is modelled on.
    """

    moment: Moment
    errors: Errors
    members: Sequence[Floats]
    raw: list[Ensemble]
    ensembles: list[Ensemble]
    natives: list[Native | None]
    counts: Integers
    bias: Floats | float

    @cached_property
    def is_complete(self) -> bool:
        """Whether every model has the whole state, on the reference grid."""
        return not any(self.natives) and bool(self.counts.all())

    @cached_property
    def raw_means(self) -> Floats:
        return side_by_side([ensemble.mean for ensemble in self.raw])

    @cached_property
    def means(self) -> Floats:
        return side_by_side([ensemble.mean for ensemble in self.ensembles])

    @cached_property
    def variances(self) -> Floats:
        return side_by_side([ensemble.variance for ensemble in self.ensembles])


def debiased(
    members: Sequence[Floats],
    raw: list[Ensemble],
    natives: list[Native | None],
    sizes: Sequence[int],
    bias: Floats | float,
    errors: Errors,
    moment: Moment,
) -> Prior:
    """Each model, which is in the reference space, without its bias and with ``sizes`` members."""
    counts, ensembles = side_by_side([_present(part) for part in members]), []
    for m, (ensemble, size) in enumerate(zip(raw, sizes, strict=True)):
        anomalies = ensemble.anomalies if ensemble.size == size else np.zeros((*ensemble.mean.shape, size))
        ensembles.append(Ensemble(ensemble.mean - _own(bias, counts.shape)[..., m], anomalies))
    return Prior(moment, errors, members, raw, ensembles, natives, counts, bias)


def _present(members: Floats) -> Integers:
    is_finite = np.isfinite(members)
    return np.full(members.shape[:-1], members.shape[-1]) if is_finite.all() else is_finite.sum(axis=-1)


def lifted(
    members: Sequence[Floats], maps: Sequence[StateMap | None], reference: int, *, extend: bool
) -> tuple[list[Floats], list[Native | None]]:
    """Each model's members in the reference space, and its own ensemble if the dense solver needs that."""
    moved = list(members)
    natives: list[Native | None] = [None] * len(moved)
    for m, mapping in enumerate(maps):
        if mapping is not None:
            moved[m], natives[m] = mapping.lift(moved[m], members[reference])
            if extend:
                moved[m] = mapping.extended(moved[m], members[reference])
    return moved, natives


def _own(bias: Floats | float, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(bias[:, : shape[1]] if isinstance(bias, np.ndarray) else bias, shape)


def screened(
    members: Sequence[Floats], names: Sequence[str], bias: Floats | float, lenient: Booleans | None
) -> tuple[Sequence[Floats], list[Ensemble]]:
    """The members and their ensembles, with absurd values that a model's bias does not explain made absent.

    Where ``lenient`` (layer, model), a value must also look like a fill value. If that is None, only
    infinite ones are absurd.
    """
    raw = [Ensemble.of(part) for part in members]
    is_infinite = any(np.isinf(part).any() for part in members)
    where = (
        np.full(raw[0].mean.shape, is_infinite) if is_infinite or lenient is None else suspect(members, raw)
    )
    if not where.any():
        return members, raw
    sizes = [part.shape[-1] for part in members]
    together, model = (
        np.concatenate([part[where] for part in members], axis=-1),
        np.repeat(range(len(sizes)), sizes),
    )
    bad = np.isinf(together)
    if lenient is not None and (absurd := absurd_values(together)).any():
        absurd &= absurd_values(together - _own(bias, (*where.shape, len(sizes)))[where][:, model])
        bad |= absurd & (~lenient[where.nonzero()[1]][:, model] | (np.abs(together) >= FILL_SIZE))
    if not bad.any():
        return members, raw
    kept = [part.copy() for part in members]
    for m, (name, part) in enumerate(zip(names, kept, strict=True)):
        part[where] = np.where(bad, np.nan, together)[:, model == m]
        for member in np.flatnonzero(bad[:, model == m].any(axis=0)):
            message = f"member {member} of {name!r} has absurd values, which are treated as absent"
            warnings.warn(message, XmmdaWarning, stacklevel=2)
    return kept, [Ensemble.of(part) for part in kept]
