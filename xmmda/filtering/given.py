"""Covariances that the user supplies for each model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmmda.exceptions import OptionError, listed
from xmmda.grids.space import Space
from xmmda.kernels.arrays import Floats


class GivenCovariances(NamedTuple):
    """Variances (place, layer, model), and matrices (model, state, state) if any were given."""

    variances: Floats
    matrices: Floats | None

    def as_matrices(self) -> Floats:
        if self.matrices is not None:
            return self.matrices
        return np.stack([np.diag(model.ravel()) for model in np.moveaxis(self.variances, -1, 0)])


def given_covariances(given: Any, names: Sequence[str], space: Space, option: str) -> GivenCovariances:
    """From a variance, a labelled field of them or a matrix; one for all models, or one for each."""
    if isinstance(given, xr.DataArray | xr.Dataset) and "model" in given.dims:
        given = {str(name): given.sel(model=name, drop=True) for name in given["model"].values}
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        given = dict.fromkeys(names, given)
    if set(given) != set(names):
        raise OptionError(f"{option} is given for {listed(given)}, but the models are {listed(names)}")
    parts = [_one(given[name], space, option) for name in names]
    variances = np.stack([part[0] for part in parts], axis=-1)
    if all(matrix is None for _, matrix in parts):
        return GivenCovariances(variances, None)
    return GivenCovariances(variances, np.stack([np.diag(v.ravel()) if m is None else m for v, m in parts]))


def checked_covariance(given: Any, size: int, option: str) -> Floats:
    matrix = np.asarray(given, float)
    if matrix.shape != (size, size):
        raise OptionError(f"{option} has the shape {matrix.shape}; give a {size} by {size} matrix")
    tolerance = 1e-6 * np.abs(matrix).max()
    if not np.allclose(matrix, matrix.T, atol=tolerance) or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise OptionError(
            f"{option} is not a covariance; give a finite, symmetric, positive semidefinite matrix"
        )
    return matrix


def _one(given: Any, space: Space, option: str) -> tuple[Floats, Floats | None]:
    dims = {dim for field in space.fields for dim in field.template.dims}
    if isinstance(given, xr.Dataset) or (isinstance(given, xr.DataArray) and set(given.dims) <= dims):
        try:
            fields = {
                f.name: xr.align(
                    given[f.name] if isinstance(given, xr.Dataset) else given, f.template, join="right"
                )[0]
                .broadcast_like(f.template)
                .variable
                for f in space.fields
            }
        except (KeyError, ValueError) as error:
            raise OptionError(f"{option} is not on the forecast's grid and variables: {error}") from error
        if any(field.isnull().any() for field in fields.values()):
            raise OptionError(
                f"{option} has no value at some of the forecast's coordinates; give one everywhere"
            )
        variances = np.nan_to_num(np.asarray(space.pack(fields), float))
    elif np.ndim(given) == 0:
        variances = np.broadcast_to(float(given), space.shape)
    else:
        matrix = checked_covariance(given, space.size, option)
        return matrix.diagonal().reshape(space.shape), matrix
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise OptionError(f"{option} holds variances, which must be finite and not negative")
    return variances, None
