"""What has been learned about the models at one lead, as plain arrays."""

# ruff: noqa: RUF009  (_learned returns a dataclasses.field)
from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, Integers


class Moment(NamedTuple):
    """When a forecast is valid (in seconds, or the model's own time), its lead, and the share of the year."""

    time: float = np.nan
    lead: float = 0.0
    season: float = np.nan


def _learned(description: str, *dims: str, power: int = 0) -> Any:
    """``state`` among ``dims`` stands for (place, layer); ``power`` is that of the variable's units."""
    return field(default=None, metadata={"long_name": description, "dims": dims, "power": power})


@dataclass(frozen=True, eq=False)
class Errors:
    """Parameters that the filter applies, None until learned, and the running sums behind them."""

    bias: Floats | None = _learned("lasting bias, forecast minus truth", "state", "model", power=1)
    seasonal_bias: Floats | None = _learned("annual cycle of the bias", "state", "model", "harmonic", power=1)
    recent_bias: Floats | None = _learned("fading part of the bias", "state", "model", power=1)
    climate: Floats | None = _learned("mean of the past forecasts", "state", "model", power=1)
    model_error: Floats | None = _learned("model error variance", "state", "model", power=2)
    model_error_covariance: Floats | None = _learned("model error covariance", "model", "row", "column")
    model_error_lengths: Floats | None = _learned("share of the model error by length", "model", "length")
    static_covariance: Floats | None = _learned("static forecast error covariance", "model", "row", "column")
    independence: Floats | None = _learned("one over the number of near-copies", "layer", "model")
    point_weights: Floats | None = _learned("correction to the weights at a point", "state", "model")
    area_weights: Floats | None = _learned("correction to the weights around a point", "state", "model")
    matrix_share: Floats | None = _learned("share given to the ensembles' matrix weights", "state")
    amplitude: Floats | None = _learned("correction in proportion to the forecast's anomaly", "state")
    blend: Floats | None = _learned("factors on spread and disagreement, and added variance", "layer", "term")
    residual_lengths: Floats | None = _learned("share of the added variance by length", "length")
    local_inflation: Floats | None = _learned("factor on the combined covariance", "state")
    inflation: float = 1.0
    radius: float = np.nan
    count: int = 0
    first_time: float = np.nan
    last_time: float = np.nan
    memory: Mapping[str, Floats] = field(default_factory=dict)

    def subset(self, places: Integers | slice) -> Errors:
        """What is needed to apply them to some places."""
        return replace(self, memory={}, **{name: values[places] for name, values in self._by_place().items()})

    @staticmethod
    def joined(parts: Sequence[Errors]) -> Errors:
        """Subsets, one after the other."""
        names = parts[0]._by_place()
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        return replace(parts[0], **arrays)

    def has_seen(self, moment: Moment) -> bool:
        return moment.time <= self.last_time

    def _by_place(self) -> dict[str, Any]:
        return {
            entry.name: getattr(self, entry.name)
            for entry in fields(self)
            if entry.metadata.get("dims", [""])[0] == "state" and getattr(self, entry.name) is not None
        }
