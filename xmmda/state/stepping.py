"""What one step leaves for the next: the ``errors``, with a record of the steps so far."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xmmda.disk import STEP_ATTRIBUTE, STEP_VERSION
from xmmda.exceptions import InputError
from xmmda.state import dataset

_RECORD = "xmmda_steps"
_MEMBERS = "step_members"


@dataclass(frozen=True)
class Steps:
    """``times`` are in seconds. Reports up to ``reach`` after the last have had their turn.

    ``sizes`` are each model's number of members, and ``files`` is for whoever reads and writes those.
    """

    times: list[float] = field(default_factory=list)
    reach: float = 0.0
    sizes: dict[str, int] = field(default_factory=dict)
    files: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, state: object) -> Steps:
        """Plain ``errors`` have none."""
        if state is None:
            return cls()
        if not dataset.is_errors(state):
            raise InputError("state must be the Dataset that step() or fit() gave, with its attributes")
        if (version := state.attrs.get(STEP_ATTRIBUTE, 0)) > STEP_VERSION:
            raise InputError(f"the state has format version {version}; upgrade xmmda")
        return cls(**json.loads(state.attrs.get(_RECORD, "{}")))

    def added_to(self, errors: xr.Dataset, members: Any = None) -> xr.Dataset:
        """With the analysis's ``members`` (place, layer, member), if later reports may need them."""
        state = errors.copy()
        for variable in state.variables.values():
            # The next step must start from the very numbers that this one ended with.
            variable.encoding = {}
        if members is not None:
            about = {"long_name": "latest analysis, for the reports between it and the next"}
            state[_MEMBERS] = ("step_place", "step_layer", "step_member"), members, about
        return state.assign_attrs({STEP_ATTRIBUTE: np.int32(STEP_VERSION), _RECORD: json.dumps(asdict(self))})


def last_analysis(state: xr.Dataset | None, shape: tuple[int, ...]) -> Any:
    """Its members, if they were kept and still have this ``shape``."""
    members = None if state is None else state.variables.get(_MEMBERS)
    return members.data if members is not None and members.shape == shape else None
