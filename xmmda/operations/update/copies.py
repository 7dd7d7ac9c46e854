"""Files that were delivered twice, under two names."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from xmmda.exceptions import XmmdaWarning
from xmmda.operations.update.arrivals import Arrival, undated


def without_copies(
    arrivals: Sequence[Arrival], *, are_forecasts: bool = False
) -> tuple[list[Arrival], dict[Path, Path]]:
    """The files that count, and the one that stands for each of the others. The newest correction counts."""
    groups: dict[object, list[Arrival]] = {}
    for each in arrivals:
        if each.contents.valid:
            groups.setdefault((each.contents.layout, *each.contents.keys), []).append(each)
    counted = {each: each for each in arrivals}
    copies = {}
    for group in groups.values():
        sizes = Counter(each.name for each in group)
        kept: list[Arrival] = []
        for later in sorted(group, key=lambda each: (each.modified, each.path)):
            # Members that have a file each, and no labels, look just like that.
            may_be_member = are_forecasts and not later.contents.has_members
            rivals = [] if may_be_member and sizes[later.name] > 2 else kept
            earlier = next((each for each in rivals if _is_again(each, later, may_be_member)), None)
            if earlier is None:
                kept.append(later)
                continue
            used, unused = later, earlier
            if _are_equal(earlier, later):
                used, unused = sorted([earlier, later], key=lambda each: (len(each.name), each.path))
            elif later.is_fresh:
                counted[later] = replace(later, corrected=tuple(range(len(later.contents.valid))))
            kept[kept.index(earlier)] = used
            del counted[unused]
            copies[unused.path] = used.path
            if used.path != unused.path and (used.is_fresh or unused.is_fresh):
                why = "has the same values" if _are_equal(used, unused) else "is a later delivery of it"
                warnings.warn(f"{unused.path} is left out: {used.path} {why}", XmmdaWarning, stacklevel=1)
    return list(counted.values()), copies


def _are_equal(ours: Arrival, theirs: Arrival) -> bool:
    return any(ours.contents.digests) and ours.contents.digests == theirs.contents.digests


def _is_again(earlier: Arrival, later: Arrival, may_be_member: bool) -> bool:
    """Of two files with the same times, variables and labels."""
    is_namesake = _are_namesakes(earlier.path, later.path, may_be_member)
    if earlier.name != later.name:
        # As a_20240302_v2.nc, which is named like a model of its own.
        return earlier.feed == later.feed and is_namesake and _are_equal(earlier, later)
    return is_namesake or (_are_equal(earlier, later) and not may_be_member)


def _are_namesakes(ours: Path, theirs: Path, may_be_member: bool) -> bool:
    """Whether they differ only in how they are dated, or by an ending such as ``_corrected``."""
    if list(map(undated, ours.parent.parts)) != list(map(undated, theirs.parent.parts)):
        return False
    short, long = sorted([ours.stem, theirs.stem], key=len)
    if undated(short) == undated(long):
        # A member's number after the date reads as an hour.
        return long.startswith(short) or not may_be_member
    return long.startswith(short) and not long[len(short)].isalnum()
