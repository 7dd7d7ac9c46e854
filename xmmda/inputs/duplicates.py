"""Reports that come twice: from one station, or with one value, at the same place and time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Booleans, Floats, Integers


class Duplicates(NamedTuple):
    """For each point of some series, a number for its ``place`` and one for its ``station``."""

    place: Floats
    station: Integers

    @classmethod
    def possible_in(
        cls,
        all_series: Sequence[ObservedVariable],
        starts: Integers,
        operator: sparse.csr_array,
        is_inside: Booleans,
    ) -> Duplicates | None:
        """None if no place comes twice. Places are told apart by a random projection of their H."""
        rng = np.random.default_rng(0)
        place = operator @ rng.random(operator.shape[1])
        for start, series in zip(starts, all_series, strict=False):
            for values in series.profiles.wanted.values() if series.profiles else ():
                place[start : start + len(values)] += rng.random() * np.nan_to_num(values)
            if series.periods is not None and series.row_time is not None:
                place[start : start + series.template.size] += series.periods.spans @ rng.random(2)
        if len(np.unique(place[is_inside])) == is_inside.sum():
            return None
        station = np.arange(len(place))
        for start, series in zip(starts, all_series, strict=False):
            label = series.template.coords.get("station")
            if label is not None and series.template.ndim == 1 and label.ndim == 1:
                numbers = np.unique(label.values.astype(str), return_inverse=True)[1]
                station[start : start + label.size] = start + numbers
        return cls(place, station)

    def among(self, rows: Integers, times: Floats, values: Floats) -> Booleans:
        """Whether each report, of the points ``rows``, repeats an earlier one."""
        repeated = np.zeros(len(rows), bool)
        for key in (self.station[rows], values):
            keys = np.stack([key, times, self.place[rows]])
            order = np.lexsort(keys)
            repeated[order[1:]] |= (np.diff(keys[:, order]) == 0).all(axis=0)
        return repeated
