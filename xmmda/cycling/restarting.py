"""What each model goes on from, on its own grid and with its own members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.enkf.lifting import mended
from xmmda.enkf.plan import Plan
from xmmda.enkf.prior import Prior
from xmmda.grids.space import Space
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import StateMap
from xmmda.kernels.arrays import Booleans, Floats, Integers, compiled
from xmmda.kernels.bounds import within_bounds
from xmmda.kernels.members import Ensemble

# Of a layer's largest value: what is lost between members and a mean with anomalies, many times over.
_ROUNDING = 2.0**-44


@dataclass(frozen=True, eq=False)
class Restarting:
    """``columns`` are those of the filter's members that came from each model."""

    plan: Plan
    columns: Sequence[Integers]
    spaces: Sequence[Space]

    @classmethod
    def of(cls, plan: Plan, forecasts: Forecasts) -> Restarting:
        columns = [own_columns(plan.working_sources, name) for name in plan.names]
        return cls(plan, columns, [labels.space for labels in forecasts.model_labels])

    def __call__(self, members: Floats, prior: Prior, own: Sequence[Floats]) -> list[Floats]:
        """From the ``members`` of a whole combination or analysis, and each model's ``own`` forecast."""
        gain = self.plan.training.gain(prior.errors)
        norms = self.plan.screen.on_own_layers(prior.errors, gain) if any(self.plan.maps) else ()
        states = []
        for m, (share, mapping) in enumerate(
            zip(self.shares(members, prior.ensembles), self.plan.maps, strict=True)
        ):
            lifted = prior.members[m] / gain[:, m, None] if isinstance(gain, np.ndarray) else prior.members[m]
            sound = own[m] if mapping is None else mended(own[m], share, mapping, norms[m])
            states.append(self.state(m, share, lifted, sound, mapping, bool(np.isnan(sound).all())))
        return states

    def shares(self, members: Floats, before: Sequence[Ensemble] = ()) -> list[Floats]:
        """Each model's members, still in the reference space."""
        shares, bounds = self.plan.combination.restart(members, self.columns, before), self.plan.bounds
        return shares if bounds is None else [within_bounds(share, *bounds) for share in shares]

    def state(
        self, m: int, share: Floats, lifted: Floats, own: Floats, mapping: StateMap | None, has_missed: bool
    ) -> Floats:
        """Model ``m``'s, from its ``share`` and its forecast, as that was ``lifted`` and as its ``own``."""
        state = masked_like(share if mapping is None else mapping.lower(share, own), own, has_missed)
        if mapping is not None and self.plan.options.weighting == "shrunk":
            state = state + _lost_in_mapping(own, lifted, share, mapping)
        if mapping is not None and self.plan.bounds is not None:
            state = within_bounds(state, *self._own_bounds(m, self.plan.bounds))
        return _without_rounding(state, own)

    def _own_bounds(self, m: int, bounds: tuple[Floats, Floats]) -> Floats:
        """The low and the high bound of each of a model's layers, which are its variable's."""
        layer = self.spaces[m].first_layers_in(self.plan.space)
        return np.where(layer >= 0, np.array(bounds)[:, layer], [[-np.inf], [np.inf]])


def own_columns(sources: Sequence[str], name: str) -> Integers:
    return np.flatnonzero(np.array(sources) == name)


def masked_like(members: Floats, own: Floats, has_missed: bool | Booleans) -> Floats:
    """Absent wherever ``own`` is. A model that has missed this time altogether starts again everywhere."""
    if has_missed or not np.isnan(own.sum()):
        return members
    return np.where(np.isnan(own).all(axis=-1, keepdims=True), np.nan, members)


def _lost_in_mapping(own: Floats, lifted: Floats, analysis: Floats, mapping: StateMap) -> Floats:
    """What a forecast loses on its way to the reference grid and back, where it is ``lifted``.

    Added to the analysis on the model's grid, it gives the forecast plus the increment. A member that had
    absurd values starts afresh.
    """
    is_absent = np.isnan(lifted)
    is_sound = (is_absent == is_absent.all(axis=-1, keepdims=True)).all(axis=(0, 1))
    returned = mapping.lower(np.where(is_absent, analysis, lifted), own)
    return np.asarray(np.nan_to_num(own - returned) * is_sound)


def _without_rounding(state: Floats, own: Floats) -> Floats:
    """A value that only rounding has changed is as it was, to the bit."""
    state = np.array(state, own.dtype, order="C")
    _restore(state, np.ascontiguousarray(own))
    return state


@compiled
def _restore(state: Floats, own: Floats) -> None:
    places, layers, members = state.shape
    least = np.zeros(layers)
    for place in range(places):
        for layer in range(layers):
            if abs(state[place, layer, 0]) > least[layer]:
                least[layer] = abs(state[place, layer, 0])
    least *= _ROUNDING
    for place in range(places):
        for layer in range(layers):
            new, old = state[place, layer], own[place, layer]
            for k in range(members):
                new[k] = old[k] if abs(new[k] - old[k]) <= least[layer] else new[k]
