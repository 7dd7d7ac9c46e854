"""Whether runs from several starts are one time-lagged ensemble or a hindcast."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import combinations

from xmmda.files.time.calendars import DAY


def are_lagged(fields: Iterable[tuple[float, float, Hashable]]) -> bool:
    """From the start and the valid time, in seconds, and the member of everything that a model holds.

    Runs are lagged if they meet at some valid time and either number their members on from one another,
    or are cycles of less than a day that were all cut to the same valid times.
    """
    times: dict[float, set[float]] = {}
    members: dict[float, set[Hashable]] = {}
    for start, valid, member in fields:
        times.setdefault(start, set()).add(valid)
        members.setdefault(start, set()).add(member)
    if len(times) < 2 or not set.intersection(*times.values()):
        return False
    if all(a.isdisjoint(b) for a, b in combinations(members.values(), 2)):
        return True
    return max(times) - min(times) < DAY and len(set(map(frozenset, times.values()))) == 1
