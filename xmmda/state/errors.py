"""What has been learned about the models at one lead, as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Integers, narrow
from xmmda.kernels.threads import cached_property
from xmmda.state.ledger import Ledger

# The most places along a dimension ``probe``: enough for what is learned for a whole layer.
PROBES = 128


@dataclass(frozen=True, eq=False)
class Quantity:
    """A variable of the ``errors`` file. ``state`` among its ``dims`` stands for (place, layer).

    Attributes
    ----------
    power
        That of the forecast's units.
    growth
        The power of the lead with which it carries over to a longer one, if it does.
    default
        With one, it is always stored, as one number if it is uniform.
    new_model
        What a model that the errors do not know starts from; None for the others' mean.
    has_gaps
        Whether it keeps NaN where nothing is known.
    is_borrowed
        Whether a new place takes its neighbours' values even so.
    is_own
        Whether it is of no use to a new lead or a new place.
    is_sum
        Whether it is needed only to go on learning. Tiles get no sums but those that are ``in_every_tile``.
    """

    name: str
    description: str
    dims: tuple[str, ...] = ()
    power: int = 0
    growth: int | tuple[int, ...] | None = None
    default: float | None = None
    new_model: float | None = 0.0
    has_gaps: bool = False
    is_borrowed: bool = False
    is_own: bool = False
    is_sum: bool = False
    in_every_tile: bool = False

    # By name, so that a copy from another process is the same key.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantity) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    @cached_property
    def unsolved(self) -> Quantity:
        """Of a running sum: the part from the times of a block that is still open."""
        return running_sum(f"unsolved_{self.name}", f"{self.description}, in the open block", *self.dims)


def running_sum(name: str, description: str, *dims: str, in_every_tile: bool = False) -> Quantity:
    return Quantity(name, description, dims, is_sum=True, in_every_tile=in_every_tile)


EXPERIENCE = Quantity("model_count", "number of times that each model was verified", ("layer", "model"))


@dataclass(frozen=True, eq=False)
class Errors:
    """The ``values`` that the filter applies, and the running ``sums`` behind them.

    ``count`` times were learned from, of which the last ``unsolved`` are only in the sums so far. ``shown``
    also counts times that turned out to have no usable observation, and sets the edges of the blocks.
    """

    values: Mapping[Quantity, Any] = field(default_factory=dict)
    sums: Mapping[Quantity, Any] = field(default_factory=dict)
    count: int = 0
    first_time: float = np.nan
    last_time: float = np.nan
    ledger: Ledger = field(default_factory=Ledger)
    shown: int = 0
    unsolved: int = 0

    def __getitem__(self, quantity: Quantity) -> Any:
        """The quantity's default until it is learned."""
        return self.values.get(quantity, quantity.default)

    def __or__(self, new: Mapping[Quantity, Any]) -> Errors:
        """With some values replaced; None forgets one."""
        values = {**self.values, **new}
        for quantity, value in new.items():
            if value is None:
                del values[quantity]
        counts = self.count, self.first_time, self.last_time, self.ledger, self.shown, self.unsolved
        return Errors(values, self.sums, *counts)

    def __sizeof__(self) -> int:
        """By this, a cluster decides what to move and what to spill."""
        return sum(getattr(each, "nbytes", 0) for each in (*self.values.values(), *self.sums.values()))

    @property
    def solved(self) -> int:
        """The number of times that the values rest on."""
        return self.count - self.unsolved

    def subset(self, places: Integers | slice) -> Errors:
        """What a tile needs, on its places."""
        values, sums = (
            {q: each[places] if is_by_place(q, each) else each for q, each in whole.items()}
            for whole in (self.values, {q: v for q, v in self.sums.items() if q.in_every_tile})
        )
        return replace(self, values=values, sums=sums)

    def grown(self, k: float) -> Errors:
        """As a start for a lead ``k`` times as long."""
        values = {q: k ** np.array(q.growth) * v for q, v in self.values.items() if q.growth is not None}
        return self if k == 1 else Errors(values, last_time=self.last_time)

    def has_seen(self, moment: Moment) -> bool:
        return moment.time <= self.last_time and moment in self.ledger


def is_by_place(quantity: Quantity, values: Any) -> bool:
    return "state" in quantity.dims and bool(np.ndim(values))


def narrowed(quantity: Quantity, values: Any) -> Any:
    """In single precision, if it is kept for each place."""
    return narrow(values) if is_by_place(quantity, values) else values
