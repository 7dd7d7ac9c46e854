"""Values so far apart that their units are probably wrong."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.exceptions import XmmdaWarning

# A model's values are read to check them only if they take no more than this.
CHECKED_BYTES = 8 * 2**20


class Typical(NamedTuple):
    """The median of some values, and the range of the middle nine tenths."""

    middle: float
    spread: float

    @classmethod
    def of(cls, values: NDArray[Any]) -> Typical | None:
        sample = values.flat[:: max(1, values.size // 5000) | 1]
        sample = sample[np.isfinite(sample)]
        if sample.size < 2:
            return None
        low, middle, high = np.percentile(sample, [5, 50, 95])
        return cls(float(middle), float(high - low))

    def is_far_from(self, other: Typical) -> bool:
        scale, size = max(self.spread, other.spread), max(abs(self.middle), abs(other.middle))
        return scale > 0 and abs(self.middle - other.middle) > max(8 * scale, 0.5 * size, 50)


def warn_of_offsets(models: dict[str, xr.Dataset]) -> None:
    """Warn of models that are far from the first. Dask data are left alone."""
    first: dict[Hashable, tuple[str, Typical]] = {}
    for model, data in models.items():
        for name, field in data.data_vars.items():
            own = None if field.chunks is not None else Typical.of(field.values)
            if own is None:
                continue
            other, theirs = first.setdefault(name, (model, own))
            if own.is_far_from(theirs):
                warnings.warn(
                    f"{str(name)!r} is about {own.middle:.4g} in the model {model!r} but {theirs.middle:.4g} "
                    f"in {other!r}; check their 'units' attributes",
                    XmmdaWarning,
                    stacklevel=3,
                )


def warn_of_distant(name: Hashable, observed: NDArray[Any], models: list[NDArray[Any]]) -> None:
    """Warn of observations that are far from every model's members, (point, member), at their places."""
    level, found = float(np.median(observed)), []
    for members in models:
        # The spread of the misses, as that of the values is the climate's on a large grid.
        if (misses := Typical.of(members - observed[:, None])) is not None:
            found.append(Typical(level + misses.middle, misses.spread))
    if found and all(model.is_far_from(Typical(level, 0)) for model in found):
        warnings.warn(
            f"the observed {str(name)!r} is about {level:.4g} where the forecast is {found[0].middle:.4g}; "
            "check their units, and give the observations' with units=",
            XmmdaWarning,
            stacklevel=3,
        )
