"""Which member each of a model's files is, and which files should be there and are not."""

from __future__ import annotations

import glob
import math
import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from xmmda.exceptions import FileError, listed
from xmmda.files.labels import natural_order
from xmmda.files.sources import expand


def member_files(patterns: Sequence[str], known: Sequence[str]) -> dict[str, Path]:
    """Each member's path by its label, which is the part in which the paths differ.

    A file is expected in every folder that a pattern matches, at the gaps in a numbering, and for each of the
    labels that are ``known`` from the last step.
    """
    paths = [path for pattern in patterns for path in _matches(pattern)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise FileError(f"{listed(patterns)}: two members are one file; give each its own")
    words = [re.findall(r"\d+|\D", str(path)) for path in paths]
    start = len(os.path.commonprefix(words))  # noqa: RUF071
    end = len(os.path.commonprefix([each[start:][::-1] for each in words]))  # noqa: RUF071
    before, after = "".join(words[0][:start]), "".join(words[0][len(words[0]) - end :])
    labels = ["".join(each[start : len(each) - end]) for each in words]
    labels = list(known) if set(labels) <= set(known) else labels if known else _without_gaps(labels)
    return {label: Path(before + label + after) for label in sorted(labels, key=natural_order)}


def _matches(pattern: str) -> list[Path]:
    path = Path(pattern).expanduser()
    if glob.has_magic(str(path.parent)) and not glob.has_magic(path.name) and "**" not in pattern:
        found = expand(pattern)
        folders = filter(Path.is_dir, map(Path, glob.glob(str(path.parent))))  # noqa: PTH207
        # A folder of another kind, such as that of the logs, is named unlike the members'.
        kinds = {re.sub(r"\d+", "0", str(each.parent)) for each in found}
        return [each / path.name for each in folders if re.sub(r"\d+", "0", str(each)) in kinds]
    return expand(pattern)


def _without_gaps(labels: list[str]) -> list[str]:
    """Numbers that go up in even steps but for a few. Seeds and dates do not."""
    if len(labels) < 2 or not all(map(str.isdecimal, labels)):
        return labels
    numbers = sorted(map(int, labels))
    step = math.gcd(*(b - a for a, b in pairwise(numbers)))
    whole = range(numbers[0], numbers[-1] + 1, step or 1)
    if len(whole) >= 2 * len(labels):
        return labels
    width = min(map(len, labels))
    return labels + [f"{number:0{width}}" for number in whole if number not in numbers]
