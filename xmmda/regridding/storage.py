"""Everything that defines a regridder, and xmmda's own file for it."""

from __future__ import annotations

import json
import os
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda.disk import VERSION_ATTRIBUTE
from xmmda.disk.atomic import write_plainly
from xmmda.exceptions import FileError
from xmmda.regridding.templates import blank

FORMAT_VERSION = 1


class Weights(NamedTuple):
    """A map before masking, so that the mask and the NaN in the data can be counted together."""

    matrix: sparse.csr_array
    valid: np.ndarray
    source: xr.DataArray
    target: xr.DataArray
    method: str
    min_cover: float = 0.5
    variables: tuple[str, ...] | None = None
    transposed: bool = False


def write_weights(weights: Weights, path: str | os.PathLike[str]) -> None:
    """Write the matrix's entries at the root of a NetCDF-4 file, and each grid in a group."""
    entries = weights.matrix.tocoo()
    root = xr.Dataset(
        {
            "row": ("entry", entries.row, {"long_name": "target cell, from 0 in C order"}),
            "column": ("entry", entries.col, {"long_name": "source cell, from 0 in C order"}),
            "weight": ("entry", entries.data),
        },
        attrs={
            "title": "xmmda regridder",
            VERSION_ATTRIBUTE: FORMAT_VERSION,
            "method": weights.method,
            "min_cover": weights.min_cover,
            "variables": json.dumps(weights.variables),
            "transposed": int(weights.transposed),
        },
    )
    source = weights.source.copy(data=weights.valid.reshape(weights.source.shape))
    target = weights.target.copy(data=np.diff(weights.matrix.indptr).reshape(weights.target.shape) > 0)
    groups = {"source": source.to_dataset(name="valid"), "target": target.to_dataset(name="valid")}
    write_plainly(xr.DataTree.from_dict({"/": root, **groups}), path)


def stored_weights(tree: xr.DataTree, path: str | os.PathLike[str]) -> Weights:
    """The weights in a file that `write_weights` made."""
    if tree.attrs[VERSION_ATTRIBUTE] > FORMAT_VERSION:
        raise FileError(
            f"{path}: written in format {tree.attrs[VERSION_ATTRIBUTE]}, but this xmmda reads up to "
            f"{FORMAT_VERSION}; upgrade xmmda, or make the regridder again"
        )
    grids = [tree[side].to_dataset()["valid"] for side in ("source", "target")]
    source, target = (blank(grid.sizes, grid.coords.variables) for grid in grids)
    weight, row, column = (tree.dataset[name].to_numpy() for name in ("weight", "row", "column"))
    variables = json.loads(tree.attrs["variables"])
    return Weights(
        sparse.csr_array((weight, (row, column)), shape=(target.size, source.size)),
        grids[0].to_numpy().ravel(),
        source,
        target,
        tree.attrs["method"],
        float(tree.attrs["min_cover"]),
        None if variables is None else tuple(variables),
        bool(tree.attrs["transposed"]),
    )
