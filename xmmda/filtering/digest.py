"""What learning reads of a forecast. It has no members, so it is small enough to gather from all tiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xmmda.filtering.plan import Plan
from xmmda.filtering.step import Forecast
from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Moment


@dataclass(frozen=True, eq=False)
class Digest:
    """Arrays are (place, layer), with models or terms after them; None if they would teach nothing.

    ``count`` is how many times had been learned from when the forecast was made. ``probes`` are all the
    models' raw members at the places that the radius is learned from.
    """

    moment: Moment
    count: int
    mean: Floats
    variance: Floats
    raw_means: Floats
    debiased_means: Floats
    raw_variances: Floats
    probes: Floats | None = None
    base: Floats | None = None
    terms: Floats | None = None
    predictors: Floats | None = None
    means: Floats | None = None

    @classmethod
    def of(cls, plan: Plan, forecast: Forecast, core: slice = slice(None), first_place: int = 0) -> Digest:
        """Of the ``core`` of a forecast's places, which starts at the state's ``first_place``."""
        prior, shrunk, options = forecast.prior, forecast.shrunk, plan.options
        arrays = {
            "mean": forecast.combined.mean,
            "variance": forecast.combined.variance,
            "raw_means": prior.raw_means,
            "debiased_means": prior.raw_means - prior.bias,
            "raw_variances": np.stack([raw.variance for raw in prior.raw], axis=-1),
        }
        if shrunk is not None:
            # Before the bias is known, the models' differences are mostly bias.
            is_debiased = prior.errors.count > 0 or not options.bias
            arrays |= {"terms": shrunk.terms * [1, is_debiased, 1], "means": prior.means}
            if is_debiased and (options.correlated_errors or options.bias == "varying"):
                arrays |= {"base": shrunk.base, "predictors": np.concatenate(shrunk.predictors, axis=-1)}
        arrays = {name: values[core] for name, values in arrays.items()}
        if plan.learns_radius:
            places = plan.pyramid.probes.places - first_place
            places = places[(places >= 0) & (places < len(arrays["mean"]))] + (core.start or 0)
            members = [raw.mean[places][..., None] + raw.anomalies[places] for raw in prior.raw]
            arrays["probes"] = np.concatenate(members, axis=-1)
        return cls(prior.moment, prior.errors.count, **arrays)

    @classmethod
    def joined(cls, parts: Sequence[Digest]) -> Digest:
        arrays: dict[str, Any] = {
            entry.name: np.concatenate([getattr(part, entry.name) for part in parts])
            for entry in fields(cls)
            if isinstance(getattr(parts[0], entry.name), np.ndarray)
        }
        return replace(parts[0], **arrays)
