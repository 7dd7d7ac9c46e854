"""Text coordinates: as Python strings in memory, and as CF character labels in files."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

_LABEL_OF = "label_of"


def natural_order(label: object) -> list[Any]:
    """A key that sorts numbers by size, and member 2 before member 10."""
    if not isinstance(label, str):
        return ["", label]
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", label))]


def is_text(variable: xr.Variable) -> bool:
    """Whether a variable holds strings or bytes."""
    if variable.dtype.kind in "SUT":
        return True
    return variable.dtype.kind == "O" and any(isinstance(v, str | bytes) for v in variable.values.flat)


def as_text(variable: xr.Variable) -> xr.Variable:
    """Anything as strings. Bytes lose the blanks that pad them in a file."""
    texts = [
        value.decode(errors="replace").strip("\0 ") if isinstance(value, bytes) else str(value)
        for value in variable.values.flat
    ]
    return xr.Variable(variable.dims, np.array(texts, dtype=str).reshape(variable.shape), variable.attrs)


def encode_labels(data: xr.Dataset, unnumbered: Collection[Hashable]) -> xr.Dataset:
    """Turn each text index into a label, beside an integer index unless it is among ``unnumbered``."""
    for dim in [dim for dim in data.dims if dim in data.coords and is_text(data.variables[dim])]:
        label = as_text(data.variables[dim])
        label.attrs = {"long_name": f"{dim} name", **label.attrs, _LABEL_OF: str(dim)}
        name = f"{dim}_name"
        while name in data.variables:
            name += "_"
        data = data.drop_vars([dim]).assign_coords({name: label})
        if dim not in unnumbered:
            data = data.assign_coords({dim: (dim, np.arange(label.size, dtype=np.int32))})
    return data


def restore_labels(data: xr.Dataset) -> xr.Dataset:
    """Make the labels in a file that xmmda wrote the index of their dimension again."""
    for name, variable in list(data.variables.items()):
        dim = variable.attrs.get(_LABEL_OF)
        if dim is not None and variable.dims in ((dim,), ()):
            label = as_text(variable)
            label.attrs = {key: value for key, value in label.attrs.items() if key != _LABEL_OF}
            data = data.drop_vars([name]).assign_coords({dim: label})
    return data
