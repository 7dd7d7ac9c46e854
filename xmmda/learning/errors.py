"""What has been learned about the models at one lead, as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Floats, Integers
from xmmda.learning.ledger import Ledger

# Well within what single precision can hold.
_NARROW_RANGE = 1e25


@dataclass(frozen=True, eq=False)
class Quantity:
    """A variable of the ``errors`` file. ``state`` among its ``dims`` stands for (place, layer).

    ``power`` is that of the forecast's units. ``growth`` is the power of the lead with which it carries over
    to a longer one, if it does. One with a ``default`` is always stored, as one number if it is uniform.
    One that ``has_gaps`` keeps NaN where nothing is known. A sum is needed only to go on learning.
    Each tile keeps the sums of its own places, and a copy of those that are ``in_every_tile``.
    """

    name: str
    description: str
    dims: tuple[str, ...] = ()
    power: int = 0
    growth: int | tuple[int, ...] | None = None
    default: float | None = None
    has_gaps: bool = False
    is_sum: bool = False
    in_every_tile: bool = False

    # By name, so that a copy from another process is the same key.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantity) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)


def running_sum(name: str, description: str, *dims: str, in_every_tile: bool = False) -> Quantity:
    return Quantity(name, description, dims, is_sum=True, in_every_tile=in_every_tile)


@dataclass(frozen=True, eq=False)
class Errors:
    """The ``values`` that the filter applies, and the running ``sums`` behind them."""

    values: Mapping[Quantity, Any] = field(default_factory=dict)
    sums: Mapping[Quantity, Floats] = field(default_factory=dict)
    count: int = 0
    first_time: float = np.nan
    last_time: float = np.nan
    ledger: Ledger = field(default_factory=Ledger)

    def __getitem__(self, quantity: Quantity) -> Any:
        """The quantity's default until it is learned."""
        return self.values.get(quantity, quantity.default)

    def __or__(self, new: Mapping[Quantity, Any]) -> Errors:
        """With some values replaced; None forgets one."""
        values = {**self.values, **new}
        for quantity, value in new.items():
            if value is None:
                del values[quantity]
        return Errors(values, self.sums, self.count, self.first_time, self.last_time, self.ledger)

    def subset(self, places: Integers | slice) -> Errors:
        """What is needed to apply them to some places."""
        return replace(self, sums={}, ledger=Ledger()) | {
            quantity: self[quantity][places] for quantity in self._by_place
        }

    @staticmethod
    def joined(parts: Sequence[Errors]) -> Errors:
        """Subsets, one after the other."""
        return parts[0] | {q: np.concatenate([part[q] for part in parts]) for q in parts[0]._by_place}

    def without_places(self) -> Errors:
        return replace(self, sums={}) | dict.fromkeys(self._by_place)

    def narrowed(self) -> Errors:
        """With what is kept for each place in single precision."""
        values, sums = (
            {q: narrowed(q, each) for q, each in part.items()} for part in (self.values, self.sums)
        )
        return replace(self, values=values, sums=sums)

    def grown(self, k: float) -> Errors:
        """As a start for a lead ``k`` times as long."""
        values = {q: k ** np.array(q.growth) * v for q, v in self.values.items() if q.growth is not None}
        return self if k == 1 else Errors(values, last_time=self.last_time)

    def has_seen(self, moment: Moment) -> bool:
        return moment.time <= self.last_time and moment in self.ledger

    @property
    def _by_place(self) -> list[Quantity]:
        return [q for q, values in self.values.items() if is_by_place(q, values)]


def is_by_place(quantity: Quantity, values: Any) -> bool:
    return "state" in quantity.dims and bool(np.ndim(values))


def narrowed(quantity: Quantity, values: Any) -> Any:
    if not is_by_place(quantity, values) or values.dtype == np.float32:
        return values
    largest = np.fmax.reduce(np.abs(values), axis=None, initial=0)
    return (
        values.astype(np.float32) if largest == 0 or 1 / _NARROW_RANGE < largest < _NARROW_RANGE else values
    )
