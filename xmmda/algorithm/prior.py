"""The models' forecasts made ready to be combined: lines 1 to 6 of the paper's algorithms."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.inputs.maps import Native, StateMap
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.members import FILL_SIZE, Ensemble, absurd_values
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
        return np.stack([ensemble.mean for ensemble in self.raw], axis=-1)

    @cached_property
    def means(self) -> Floats:
        return np.stack([ensemble.mean for ensemble in self.ensembles], axis=-1)

    @cached_property
    def variances(self) -> Floats:
        return np.stack([ensemble.variance for ensemble in self.ensembles], axis=-1)


def debiased(
    members: Sequence[Floats],
    natives: list[Native | None],
    sizes: Sequence[int],
    bias: Floats | float,
    errors: Errors,
    moment: Moment,
) -> Prior:
    """Each model, which is in the reference space, without its bias and with ``sizes`` members."""
    counts = np.stack([np.isfinite(part).sum(axis=-1) for part in members], axis=-1)
    raw, ensembles = [Ensemble.of(part) for part in members], []
    for m, (ensemble, size) in enumerate(zip(raw, sizes, strict=True)):
        anomalies = ensemble.anomalies if ensemble.size == size else np.zeros((*ensemble.mean.shape, size))
        ensembles.append(Ensemble(ensemble.mean - _own(bias, counts.shape)[..., m], anomalies))
    return Prior(moment, errors, members, raw, ensembles, natives, counts, bias)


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
) -> Sequence[Floats]:
    """Infinite values become absent, and so do absurd ones that a model's bias does not explain.

    Where ``lenient`` (layer, model), a value must also look like a fill value; if None, none is absurd.
    """
    together = np.concatenate(members, axis=-1)
    bad = np.isinf(together)
    if lenient is not None and (absurd := _absurd(together)).any():
        model = np.repeat(np.arange(len(members)), [part.shape[-1] for part in members])
        absurd &= _absurd(together - _own(bias, (*together.shape[:2], len(members)))[..., model])
        bad |= absurd & (~lenient[:, model] | (np.abs(together) >= FILL_SIZE))
    if not bad.any():
        return members
    splits = np.cumsum([part.shape[-1] for part in members])[:-1]
    for name, marked in zip(names, np.split(bad, splits, axis=-1), strict=True):
        for member in np.flatnonzero(marked.any(axis=(0, 1))):
            message = f"member {member} of {name!r} has absurd values, which are treated as absent"
            warnings.warn(message, XmmdaWarning, stacklevel=2)
    return np.split(np.where(bad, np.nan, together), splits, axis=-1)


def _absurd(members: Floats) -> Booleans:
    return absurd_values(members.reshape(-1, members.shape[-1])).reshape(members.shape)
