"""What the filter asks of a solver."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from xmmda.filtering.observed import Observed
from xmmda.filtering.prior import Prior
from xmmda.kernels.arrays import Floats
from xmmda.kernels.members import Ensemble


class Absorbed(NamedTuple):
    """One model's ensemble after it took in the others, with its covariance if that is static."""

    ensemble: Ensemble
    covariance: Floats | None = None


class Solver(Protocol):
    @staticmethod
    def tasks(starts: Sequence[int]) -> list[Sequence[int]]:
        """The starting models, grouped into pieces of work that can run side by side."""

    def absorb(self, prior: Prior, starts: Sequence[int]) -> list[Absorbed]:
        """Assimilate the other models into each of ``starts``."""

    def shares(self, prior: Prior) -> Floats:
        """The diagonal of each model's weight: (place, layer, model)."""

    def assimilate(
        self, forecast: Ensemble, observed: Observed, seen: Ensemble, static: Floats | None
    ) -> Ensemble:
        """The analysis, given the forecast as ``seen`` by the observations."""
