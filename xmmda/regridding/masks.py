"""The one rule for missing source cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xmmda.exceptions import InputError


def renormalisation(valid_weight: np.ndarray, total_weight: np.ndarray, min_cover: float) -> np.ndarray:
    """The factor that restores each row's total weight; NaN where less than ``min_cover`` of it is valid."""
    # The margin lets a cell that is exactly half valid pass whichever way its weights were rounded.
    covered = (valid_weight > 0) & (valid_weight >= (min_cover - 1e-9) * total_weight)
    factor: np.ndarray = total_weight / np.where(covered, valid_weight, np.nan)
    return factor


def without_missing(matrix: sparse.csr_array, valid: np.ndarray, min_cover: float = 0.5) -> sparse.csr_array:
    """A map that draws on valid source cells alone.

    Parameters
    ----------
    matrix
        The map, of shape (target size, source size).
    valid
        Whether each source cell holds a value; flattened in C order.
    min_cover
        Rows with less than this share of their weight on valid cells are emptied. The others are
        renormalised over those cells.
    """
    valid = np.asarray(valid, dtype=bool).ravel()
    if valid.size != matrix.shape[1]:
        raise InputError(f"the mask has {valid.size} cells for {matrix.shape[1]}; give it on the source grid")
    masked = sparse.csr_array(matrix, dtype=float, copy=True)
    factor = renormalisation(masked @ valid.astype(float), masked @ np.ones(valid.size), min_cover)
    masked.data *= valid[masked.indices] * np.repeat(np.nan_to_num(factor), np.diff(masked.indptr))
    masked.eliminate_zeros()
    return masked
