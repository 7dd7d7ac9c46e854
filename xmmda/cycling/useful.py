"""The models whose members go into the covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.state.errors import Errors, Quantity

# A model whose inverse variance is less than this share of the best one's has members that mislead.
_POOR = 0.5
# For tiles, none of which could tell by itself. It is never stored.
USEFUL = Quantity("useful_models", "models whose members go into the covariance")


class Spreads(NamedTuple):
    """Sums over the places at which each model has a spread: (layer, model).

    ``totals`` include the squared distance from the weighted mean. ``lacking`` (model, other) counts the
    values at which the first has a spread and the other has none.
    """

    counts: Floats
    totals: Floats
    variances: Floats
    lacking: Integers

    def useful(self, sizes: Sequence[int], errors: Errors) -> list[int]:
        """The best first. Members that lack some variables would weaken their covariances with the rest."""
        means, spreads = ratio(self.totals, self.counts), ratio(self.variances, self.counts)
        has = means > 0
        least = np.where(has, means, np.inf).min(axis=1, keepdims=True)
        variance = ratio(ratio(means, least).sum(axis=0), 1.0 * has.sum(axis=0), np.inf)
        spread = ratio(ratio(spreads, least).sum(axis=0), 1.0 * has.sum(axis=0))
        useful = []
        for m in np.argsort(variance, kind="stable").tolist():
            others = np.flatnonzero(self.lacking[m] == 0).tolist()
            # Fewer members lose more spread to sampling, which does not make them better.
            rivals = variance + np.maximum(spread[m] - spread, 0) * (np.array(sizes) < sizes[m])
            is_poor = errors.count > 0 and rivals[others].min() < _POOR * variance[m]
            is_partial = any(
                has[:, k].sum() > has[:, m].sum()
                and sizes[k] >= sizes[m]
                and _POOR * variance[k] <= variance[m]
                for k in others
            )
            if not (is_poor or is_partial):
                useful.append(m)
        return useful
