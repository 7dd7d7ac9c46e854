"""The models' forecasts made ready to be combined: lines 1 to 6 of the paper's algorithms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmmda.enkf.faults import Fault
from xmmda.inputs.maps import Native
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers, side_by_side
from xmmda.kernels.members import Ensemble
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import Errors
from xmmda.state.scales import Scales


@dataclass(frozen=True, eq=False)
class Prior:
    """The ensembles in the reference space, as they came (``raw``) and as they are combined.

    Their places are repeated for each of the ``moments``. ``counts``, ``bias`` and the raw moments are
    (model, time, place, layer); all but the first have a layer for each of the ``scales``.
    ``extra`` (time, place, column) has the user's predictors, with NaN where they are missing.
    ``extremes`` (3, time, layer, model) are the lowest and the highest member, and whether a model is flat
    anywhere. The ``faults`` were set aside.
    """

    moments: Sequence[Moment]
    errors: Errors
    scales: Scales
    members: Sequence[Floats]
    raw: list[Ensemble]
    ensembles: list[Ensemble]
    natives: list[Native | None]
    bias: Floats | float
    extremes: Floats
    faults: Sequence[Fault]
    extra: Floats | None = None

    @property
    def moment(self) -> Moment:
        """The only one."""
        (moment,) = self.moments
        return moment

    @cached_property
    def counts(self) -> Integers:
        return self.stacked([_present(part) for part in self.members])

    @cached_property
    def is_complete(self) -> bool:
        """Whether every model has the whole state, on the reference grid."""
        return not any(self.natives) and bool(self.counts.all())

    @cached_property
    def raw_means(self) -> Floats:
        return self.on_scales(self.raw, "mean")

    @cached_property
    def raw_variances(self) -> Floats:
        return self.on_scales(self.raw, "variance")

    @cached_property
    def means(self) -> Floats:
        """(place, layer, model)."""
        return side_by_side([ensemble.mean for ensemble in self.ensembles])

    @cached_property
    def variances(self) -> Floats:
        """(place, layer, model)."""
        return side_by_side([ensemble.variance for ensemble in self.ensembles])

    def stacked(self, fields: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """A field of each model's, as (model, time, place, layer)."""
        return np.array(fields).reshape(len(fields), len(self.moments), -1, fields[0].shape[-1])

    def on_scales(self, ensembles: Sequence[Ensemble], moment: str) -> Floats:
        """The ensembles' mean or variance, followed by that of the members on the other scales."""
        own = self.stacked([getattr(each, moment) for each in ensembles])
        if not self.scales.extra:
            return own
        return np.concatenate([own, self.stacked([getattr(each, moment) for each in self._transformed])], -1)

    @cached_property
    def _transformed(self) -> list[Ensemble]:
        return [Ensemble.of(self.scales.transformed(members)) for members in self.members]


def by_model(values: Floats) -> Floats:
    """From (place, layer, model), as errors are kept, to (model, time, place, layer)."""
    return np.moveaxis(values, -1, 0).astype(float, "C")[:, None]


def debiased(raw: Sequence[Ensemble], sizes: Sequence[int], bias: Floats) -> list[Ensemble]:
    """Each model without its bias, and with ``sizes`` members."""
    ensembles = []
    for ensemble, size, own in zip(raw, sizes, bias, strict=True):
        anomalies = ensemble.anomalies if ensemble.size == size else np.zeros((*ensemble.mean.shape, size))
        ensembles.append(Ensemble.with_moments(ensemble.mean - own, anomalies, ensemble.variance))
    return ensembles


def _present(members: Floats) -> Integers:
    is_finite = np.isfinite(members)
    return np.full(members.shape[:-1], members.shape[-1]) if is_finite.all() else is_finite.sum(axis=-1)


def own_bias(bias: Floats | float, shape: tuple[int, ...]) -> Floats:
    """On the state's own layers, in the ``shape`` (model, place, layer)."""
    return (
        bias[..., : shape[2]].reshape(shape) if isinstance(bias, np.ndarray) else np.broadcast_to(bias, shape)
    )
