"""What the tiles of a state learn together.

A learner is written for some places, and asks a ``Pool`` for whatever depends on all of them. For a whole
state the answer is worked out at once. A tile instead stops with a ``Request``; one task answers the requests
of all tiles, and the learner then starts again and gets further. So until it returns, a learner may change
nothing but its own copy of the sums, and every tile must ask the same questions in the same order.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Quantity
from xmmda.learning.pyramid import Pyramid

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Record:
    """The running sums that belong to no one place, updated in place, and the whole grid's regions."""

    sums: dict[Quantity, Floats]
    pyramid: Pyramid

    def recall(self, quantity: Quantity, shape: tuple[int, ...]) -> Floats:
        earlier = self.sums.get(quantity)
        return earlier if earlier is not None and earlier.shape == shape else np.zeros(shape)

    def add(self, parts: Sequence[Floats], quantity: Quantity, keep: Floats | float) -> Floats:
        """Add the tiles' parts to a running sum, of which the share ``keep`` carries over."""
        new = summed(parts)
        self.sums[quantity] = keep * self.recall(quantity, new.shape) + new
        return self.sums[quantity]


class Pool(Protocol):
    def __call__(self, key: Hashable, finish: Callable[..., Answer], part: Any, *arguments: Any) -> Answer:
        """``finish(record, parts, *arguments)``, with each tile's ``part``, which may be a function for it.

        ``key`` names the question. The ``arguments`` are the same in every tile, and small.
        """


class Request(NamedTuple):
    finish: Callable[..., Any]
    part: Any
    arguments: tuple[Any, ...]


class UnansweredError(Exception):
    def __init__(self, key: Hashable, request: Request) -> None:
        self.key, self.request = key, request


class WholePool(NamedTuple):
    record: Record

    def __call__(self, key: Hashable, finish: Callable[..., Answer], part: Any, *arguments: Any) -> Answer:
        return finish(self.record, [part() if callable(part) else part], *arguments)


class TilePool(NamedTuple):
    answers: Mapping[Hashable, Any]

    def __call__(self, key: Hashable, finish: Callable[..., Answer], part: Any, *arguments: Any) -> Answer:
        if key not in self.answers:
            raise UnansweredError(key, Request(finish, part() if callable(part) else part, arguments))
        return self.answers[key]  # type: ignore[no-any-return]


def answered(record: Record, requests: Sequence[Mapping[Hashable, Request]]) -> dict[Hashable, Any]:
    """The answers to every tile's ``requests``."""
    assert all(own.keys() == requests[0].keys() for own in requests)
    return {
        key: request.finish(record, [own[key].part for own in requests], *request.arguments)
        for key, request in requests[0].items()
    }


def total(_: Record, parts: Sequence[Any]) -> Any:
    """The answer to a question that is only a sum."""
    return summed(parts)


def summed(parts: Sequence[Any]) -> Any:
    """Of arrays, or of tuples of them."""
    if len(parts) == 1:
        return parts[0]
    return tuple(map(sum, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else sum(parts)


def gathered(parts: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Each of the tiles' arrays, one tile after the other."""
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))
