"""What a learner is: sums that add over times and tiles, and the errors that are solved from them.

A learner's ``quantities`` are its variables in the errors file. The step multiplies the models by the
learners' ``gain``, subtracts their ``bias``, and multiplies the covariance by their ``inflation``. A
``Regression`` brings its own sums, pooled over regions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from xmmda.enkf.combined import Combined
from xmmda.enkf.learning.samples import Samples
from xmmda.inputs.moment import Moment
from xmmda.kernels.arrays import Booleans, Floats, ratio
from xmmda.state.errors import Errors, Quantity
from xmmda.state.setting import Setting

SLOWEST_RATE = 1e-3

# Arrays, or lists, which add by joining. What is under a quantity adds up over the times of a block, and is
# stored with the errors. What is under a name lasts only while its own times are in hand.
Sums = dict[Quantity | str, Any]
Forecast = TypeVar("Forecast", bound=Combined, contravariant=True)


class Times(NamedTuple):
    """Those in hand. One ``is_used`` if it had an observation, and ``is_fresh`` if it is also the latest."""

    moments: Sequence[Moment]
    is_used: Booleans
    is_fresh: Booleans


@dataclass(frozen=True, eq=False)
class Block:
    """The ``new`` sums of the valid ``times`` of a block, and the running ``sums``, which learners update.

    So many times came ``before``, of which each layer was ``verified`` at some. However long the record,
    the block takes the share ``slowest`` from it.
    """

    setting: Setting
    new: Mapping[Quantity | str, Any]
    sums: dict[Quantity, Floats]
    times: Floats
    before: int
    verified: Floats
    slowest: float
    is_dated: bool

    def keep(self, rate: float | None = None) -> float:
        """The share of the sums to carry over.

        By default a time weighs in proportion to its number, which soon forgets the first forecasts, made
        before anything was known.
        """
        if rate is not None:
            return float((1 - rate) ** len(self.times))
        return min(self.before / (self.before + len(self.times)), 1 - self.slowest)

    def total(self, quantity: Quantity, keep: Floats | float, new: Floats | None = None) -> Floats:
        """Add the block's part, or this ``new`` one, to a running sum, of which ``keep`` carries over."""
        new = self.new[quantity] if new is None else new
        earlier = self.sums.get(quantity)
        if earlier is not None and earlier.shape == np.shape(new):
            new = keep * earlier + new
        self.sums[quantity] = np.asarray(new)
        return self.sums[quantity]

    def mean(self, quantity: Quantity, keep: float) -> Floats:
        """The same of a weight and a weighted total, as their ratio."""
        sums = self.total(quantity, keep)
        return ratio(sums[..., 1], sums[..., 0])


class Learner(ABC, Generic[Forecast]):
    """Something that is learned, and its ``quantities``."""

    quantities: ClassVar[tuple[Quantity, ...]]

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.options = setting.options

    @property
    def is_wanted(self) -> bool:
        """Whether the options call for learning it."""
        return True

    @property
    def axes(self) -> dict[str, list[str]]:
        """Labels for the dimensions of its quantities."""
        return {}

    def start(self, errors: Errors, *, learning: bool) -> Errors:
        """Stored errors, with what the options prescribe or switch off laid over them."""
        return errors

    def sums(self, errors: Errors, forecast: Forecast, samples: Samples) -> Sums:
        """What some times show on one tile."""
        return {}

    def add(self, errors: Errors, sums: Sums, times: Times) -> Errors:
        """What must be done time by time, once the tiles' ``sums`` are added. It may put more among them."""
        return errors

    @abstractmethod
    def solve(self, errors: Errors, block: Block) -> Errors:
        """The errors at the end of a block, with what the learners before this one have made of it."""

    def gain(self, errors: Errors) -> Floats | float:
        """A factor on each model's members, before anything else: (layer, model)."""
        return 1.0

    def bias(self, errors: Errors, moments: Sequence[Moment]) -> Floats | float:
        """What to take from each model's mean: (model, time, place, layer)."""
        return 0.0

    def inflation(self, errors: Errors) -> Floats | float:
        """A factor on the combined covariance: (place, layer)."""
        return 1.0


def gathered(parts: Sequence[Sequence[NDArray[Any]]]) -> Sequence[NDArray[Any]]:
    """Each of the tiles' arrays, one tile after the other."""
    return parts[0] if len(parts) == 1 else [np.concatenate(each) for each in zip(*parts, strict=True)]
