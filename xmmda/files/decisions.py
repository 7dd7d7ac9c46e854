"""What the readers decided about a file, kept for ``xmmda info``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Decisions = dict[tuple[str, str], None]  # each topic and text once, in order

_RECORD: ContextVar[Decisions | None] = ContextVar("decisions", default=None)


def decide(topic: str, text: str) -> None:
    """Note a decision, if anyone is recording them."""
    record = _RECORD.get()
    if record is not None:
        record[topic, text] = None


@contextmanager
def recording() -> Iterator[Decisions]:
    """The decisions that this thread makes meanwhile."""
    record: Decisions = {}
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)
