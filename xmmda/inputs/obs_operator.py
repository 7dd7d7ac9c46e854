"""The user's ``obs_operator``, which takes and gives labelled data, as a function of plain members."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.inputs.labels import Labels
from xmmda.inputs.observed_variable import ObservedVariable
from xmmda.kernels.arrays import Floats
from xmmda.options import Operator


def on_arrays(
    function: Operator, labels: Labels, all_series: Sequence[ObservedVariable]
) -> Callable[[Floats], Floats]:
    """It gives a row for each point of the series in turn, and a column for each member."""
    templates = {series.name: series.template for series in all_series}
    if len(templates) < len(all_series):
        raise OptionError("obs_operator finds each set of observations by its name; name them differently")
    return partial(_through_labels, function, labels, templates)


def _through_labels(
    function: Operator, labels: Labels, templates: Mapping[Hashable, xr.DataArray], members: Floats
) -> Floats:
    equivalents: Any = function(labels.state(members))
    rows = []
    for name, template in templates.items():
        part = equivalents
        if isinstance(equivalents, xr.Dataset):
            part = (
                equivalents[next(iter(equivalents))]
                if len(equivalents) == len(templates) == 1
                else equivalents.get(name)
            )
        if not isinstance(part, xr.DataArray) or set(part.dims) != {*template.dims, "member"}:
            wanted = listed((*template.dims, "member"))
            raise InputError(f"obs_operator must return {name!r} as a DataArray with the dimensions {wanted}")
        try:
            part = xr.align(part, template, join="right")[0]
        except ValueError as error:
            raise InputError(
                f"what obs_operator returned does not match the observations: {error}"
            ) from error
        rows.append(part.transpose(*template.dims, "member").values.reshape(template.size, -1))
    return np.concatenate(rows)
