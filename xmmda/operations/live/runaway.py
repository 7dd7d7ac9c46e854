"""Whether a run failed because of a model, or because the filter handed it members that had run away."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.cycling.divergence import DivergenceError
from xmmda.exceptions import CycleError
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.members import Ensemble
from xmmda.operations.live.checkpoint import Progress
from xmmda.operations.live.models import LiveModels


class Runaway:
    """A value's spread is wide if it exceeds that of its whole initial field, over places and members.

    The blame counts the cycles in which the filter widened the wide values more than the models did, less
    those in which the models did more. Once it is the filter's it stays so, since a sound model may explode
    from such members. It starts again whenever none is wide.
    """

    def __init__(self, models: LiveModels, times: np.ndarray) -> None:
        self._models, self._times, self._initial = models, times, models.job.forecasts.load(0)
        self._scales = [
            ratio(1.0, np.ma.masked_invalid(each).var(axis=(0, 2), ddof=1, dtype=float).filled(0))
            for each in self._initial
        ]

    def blame(self, before: Progress, forecasts: Sequence[Floats], states: Sequence[Floats]) -> int:
        """After a cycle in which the models made ``forecasts``, and the filter made ``states`` of those."""
        handed = self._variances(states)
        if not (wide := handed > 1).any():
            return 0
        start, forecast = (self._variances(each)[wide].sum() for each in (before.states, forecasts))
        is_filters = before.blame > 0 or handed[wide].sum() > forecast * max(ratio(forecast, start), 1)
        return before.blame + (1 if is_filters else -1)

    def cause(self, error: CycleError, progress: Progress) -> str:
        """What to say of a failure in the cycle after ``progress``."""
        if progress.blame <= 0 or not (
            isinstance(error, DivergenceError) or self._models_can_run(progress.done)
        ):
            return str(error)
        factor = np.sqrt(self._variances(progress.states).max())
        symptom = "" if isinstance(error, DivergenceError) else ", which the models cannot run from"
        return (
            f"the filter's own spread ran away, and is now {factor:.3g} times that of the initial field"
            f"{symptom}; lower inflation= or model_error=, or observe more of the state"
        )

    def _variances(self, states: Sequence[Floats]) -> Floats:
        """Of every value of every model, as multiples of the usual."""
        pairs = zip(states, self._scales, strict=True)
        return np.concatenate([(Ensemble.of(state).variance * scale).ravel() for state, scale in pairs])

    def _models_can_run(self, cycle: int) -> bool:
        """A model that fails over the same interval from its initial members too has a fault of its own."""
        try:
            self._models.advance(self._initial, self._times[cycle - 1], self._times[cycle])
        except CycleError:
            return False
        return True
