"""The members' values that were set aside, and the words for them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.files.time.calendars import show_seconds
from xmmda.grids.space import Field
from xmmda.state.setting import Setting

_NAMED_TIMES = 3


class Fault(NamedTuple):
    """So many values of one model in one layer at one time, and the ``place`` and ``value`` of the first.

    ``member`` is the only one that has them, or -1.
    """

    model: int
    time: float
    layer: int
    place: int
    member: int
    value: float
    size: int


def described(faults: Sequence[Fault], setting: Setting, calendar: str | None) -> Iterator[str]:
    """A sentence for each model and variable."""
    for m, name in enumerate(setting.names):
        for field in setting.space.fields:
            layers = range(field.layers.start, field.layers.stop)
            if not (own := sorted(each for each in faults if each.model == m and each.layer in layers)):
                continue
            first, count = own[0], sum(each.size for each in own)
            is_one = first.member >= 0 and all(each.member == first.member for each in own)
            culprit = f"member {first.member} of {name!r}" if is_one else f"the model {name!r}"
            yield (
                f"{culprit} has absurd values, which are treated as absent: {count:,} of {str(field.name)!r}"
                f"{_when(own, calendar)}, such as {first.value:.6g}{_where(first, field)}"
            )


def report(faults: Sequence[Fault], setting: Setting, calendar: str | None) -> dict[str, str]:
    """Warn of them, and return the attribute that names them in a result."""
    sentences = list(described(faults, setting, calendar)) if faults else []
    for sentence in sentences:
        warnings.warn(sentence, XmmdaWarning, stacklevel=2)
    return {"mmda_set_aside": "; ".join(sentences)} if sentences else {}


def _when(faults: Sequence[Fault], calendar: str | None) -> str:
    times = np.unique([each.time for each in faults if np.isfinite(each.time)])
    labels = [show_seconds(time, calendar) for time in times[:_NAMED_TIMES]]
    more = f" and {len(times) - _NAMED_TIMES} later time(s)" * (len(times) > _NAMED_TIMES)
    return f" valid at {', '.join(labels)}{more}" if labels else ""


def _where(fault: Fault, field: Field) -> str:
    element = (fault.place - field.places.start) * field.shape[1] + fault.layer - field.layers.start
    position = zip(field.dims, np.unravel_index(element, field.template.shape), strict=True)
    labels = [f"{dim}={field.template[dim].values[i]}" for dim, i in position]
    return f" at {', '.join(labels)}" if labels else ""
