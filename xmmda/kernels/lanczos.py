"""``A⁻¹ x`` and ``A^-½ x`` for ``A = I + Yᵀ W Y``, from one short Lanczos run (Higham, 2008, chapter 13).

Many vectors, each with its own diagonal ``W``, take their steps together. They are the last axis of every
array, so a step is two matrix products and some loops that vectorise.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ellipj, ellipk

from xmmda.kernels.arrays import Booleans, Floats, Integers, aligned_zeros, compiled, inner
from xmmda.kernels.blocks import Tapers
from xmmda.kernels.lanes import LANES, plus_multiple, product, row, set_row, zeros_like
from xmmda.kernels.members import Ensemble

_MOST_STEPS = 60
# Loops over the lanes take this many members at once, since shorter ones are mostly overhead.
_FOLD = 4


class Precision(NamedTuple):
    """A run stops at the residual ``tolerance``. The type of ``shifts`` is that of the arithmetic.

    ``λ^-½ ≈ Σ weight / (λ + shift)`` up to ``condition``. The last shift is zero, and gives ``λ⁻¹``.
    """

    tolerance: float
    condition: float
    shifts: Floats
    weights: Floats

    @classmethod
    def of(cls, dtype: type[np.floating], tolerance: float, condition: float, poles: int) -> Precision:
        """With the rule of Hale, Higham and Trefethen (2008)."""
        parameter = 1 - 1 / condition
        quarter = ellipk(parameter)
        sn, cn, dn, _ = ellipj((np.arange(poles) + 0.5) * quarter / poles, parameter)
        rule = (sn / cn) ** 2, 2 * quarter / (np.pi * poles) * dn / cn**2
        return cls(tolerance, condition, *(np.append(each, 0).astype(dtype) for each in rule))


DOUBLE = Precision.of(np.float64, 1e-7, 1e8, poles=24)
# Twice as fast. Rounding grows with the condition, and up to this one costs a few times the tolerance.
SINGLE = Precision.of(np.float32, 1e-6, 300.0, poles=8)


class Work(NamedTuple):
    """Room for the runs of many blocks, none of which has more observations than ``rows`` has."""

    rows: Floats
    products: Floats
    vectors: Floats
    basis: Floats
    matrix: Floats
    scratch: Floats
    wide: Floats

    @classmethod
    def of(cls, observations: int, members: int, dtype: np.dtype[np.floating]) -> Work:
        members, steps = -(-members // _FOLD) * _FOLD, _MOST_STEPS + 1
        by_lane = (observations,), (2, members), (steps, members), (2, steps), (3, steps)
        shapes = (observations, members), *((*each, LANES) for each in by_lane), (3, _FOLD * LANES)
        return cls(*(aligned_zeros(shape, dtype) for shape in shapes))


def update(
    state: Ensemble, values: Integers, seen: Floats, tapers: Tapers, precision: Precision, work: Work
) -> Booleans:
    """Analyse the flat ``values`` (block, lane) of a state in place, and say which blocks were solved.

    ``seen`` is ``Y``, with ``d`` as a last column: ``x`` becomes ``A^-½ x``, and the mean gains ``dᵀ W Y A⁻¹
    x``.
    """
    flat, is_solved = (
        (state.mean.ravel(), state.anomalies.reshape(-1, state.size)),
        np.ones(len(values), bool),
    )
    starts, observations, weights = tapers
    _update(*flat, values, seen, starts, observations, weights, precision, is_solved, np.zeros(LANES), *work)
    return is_solved


@compiled
def _update(
    mean: Floats,
    anomalies: Floats,
    values: Integers,
    seen: Floats,
    starts: Integers,
    observations: Integers,
    tapers: Floats,
    precision: Precision,
    is_solved: Booleans,
    norms: Floats,
    rows: Floats,
    products: Floats,
    vectors: Floats,
    basis: Floats,
    matrix: Floats,
    scratch: Floats,
    wide: Floats,
) -> None:
    members, lanes, (tolerance, condition, shifts, factors) = anomalies.shape[1], len(norms), precision
    for block in range(len(values)):
        first, end, at = starts[block], starts[block + 1], values[block]
        if first == end:
            continue
        own, weights, projected = rows[: end - first], tapers[first:end], products[: end - first]
        for j in range(len(own)):
            source = seen[observations[first + j]]
            for k in range(members):
                own[j, k] = source[k]
        _normalise(anomalies, at, norms, basis[0])
        steps = _tridiagonalise(own, weights, basis, matrix, scratch, wide, tolerance, condition)
        if not steps:
            is_solved[block] = False
            continue
        _solve_tridiagonal(matrix, steps, shifts, factors, scratch)
        _expand(basis, scratch, steps, wide, vectors)
        np.dot(own, vectors[1], projected)
        for j in range(len(own)):
            departure = seen[observations[first + j], members]
            for b in range(lanes):
                projected[0, b] = departure * weights[j, b] * projected[j, b] + (projected[0, b] if j else 0)
        for b in range(lanes):
            if b == 0 or at[b] != at[b - 1]:
                x = anomalies[at[b]]
                mean[at[b]] += norms[b] * projected[0, b]
                for k in range(members):
                    x[k] += norms[b] * vectors[0, k, b]


@inner
def _normalise(anomalies: Floats, at: Integers, norms: Floats, out: Floats) -> None:
    for b in range(len(at)):
        x, squares = anomalies[at[b]], 0.0
        for k in range(len(x)):
            squares += x[k] * x[k]
        norms[b] = np.sqrt(squares)
        scale = 1 / norms[b] if squares > 0 else 0.0
        for k in range(len(x)):
            out[k, b] = x[k] * scale


@inner
def _tridiagonalise(
    seen: Floats,
    weights: Floats,
    basis: Floats,
    matrix: Floats,
    scratch: Floats,
    wide: Floats,
    tolerance: float,
    condition: float,
) -> int:
    """From the unit or zero vectors in ``basis[0]``; gives the steps taken, or 0 if it fails.

    ``matrix`` gets the diagonal, and each row's link to the one before. A lane stops at its own residual,
    whatever the others still need.
    """
    residuals, pivots, along, lanes = scratch[0, 0], scratch[1, 0], scratch[2, 0], weights.shape[1]
    sums, factors, links, width = wide[0], wide[1], wide[2], wide.shape[1]
    folded = basis.reshape(len(basis), basis.shape[1] // _FOLD, width)
    for b in range(lanes):
        residuals[b] = pivots[b] = 1
    for step in range(_MOST_STEPS):
        before, current, after = folded[max(step - 1, 0)], folded[step], folded[step + 1]
        diagonal, link, length = matrix[0, step], matrix[1, step], matrix[1, step + 1]
        _multiply(seen, weights, basis[step], basis[step + 1])
        for k in range(len(after)):
            for b in range(width):
                sums[b] += after[k, b] * current[k, b]
        _collect(sums, along)
        _repeat(along, factors)
        _repeat(link, links)
        for k in range(len(after)):
            for b in range(width):
                left = after[k, b] - factors[b] * current[k, b] - links[b] * before[k, b]
                after[k, b] = left
                sums[b] += left * left
        _collect(sums, length)
        going = 0
        for b in range(lanes):
            if not along[b] <= condition:
                return 0
            norm, diagonal[b] = np.sqrt(length[b]), 1 + along[b]
            pivots[b] = diagonal[b] - link[b] * link[b] / pivots[b]
            residuals[b] *= norm / pivots[b]
            if residuals[b] < tolerance:
                residuals[b] = length[b] = along[b] = 0
            else:
                length[b], along[b], going = norm, 1 / norm, going + 1
        if not going:
            return step + 1
        _repeat(along, factors)
        for k in range(len(after)):
            for b in range(width):
                after[k, b] *= factors[b]
    return 0


@inner
def _multiply(seen: Floats, weights: Floats, x: Floats, out: Floats) -> None:
    """``Yᵀ W Y x`` (member, lane), for four observations at a time. Beyond the last, the weights are zero."""
    zero: Any = zeros_like(x)  # type: ignore[call-arg]
    last = len(seen) - 1
    for k in range(len(out)):
        set_row(out, k, zero)
    for j in range(0, len(seen), 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a = b = c = d = zero
        for k in range(len(x)):
            values = row(x, k)
            a = plus_multiple(a, seen[j, k], values)
            b = plus_multiple(b, seen[j1, k], values)
            c = plus_multiple(c, seen[j2, k], values)
            d = plus_multiple(d, seen[j3, k], values)
        a = product(a, row(weights, j))
        b = product(b, row(weights, j1) if j1 > j else zero)
        c = product(c, row(weights, j2) if j2 > j1 else zero)
        d = product(d, row(weights, j3) if j3 > j2 else zero)
        for k in range(len(x)):
            total = plus_multiple(plus_multiple(row(out, k), seen[j, k], a), seen[j1, k], b)
            set_row(out, k, plus_multiple(plus_multiple(total, seen[j2, k], c), seen[j3, k], d))


@inner
def _repeat(by_lane: Floats, wide: Floats) -> None:
    for first in range(0, len(wide), len(by_lane)):
        part = wide[first:]
        for b in range(len(by_lane)):
            part[b] = by_lane[b]


@inner
def _collect(wide: Floats, by_lane: Floats) -> None:
    """Add up each lane's sums, and leave them at zero."""
    for first in range(0, len(wide), len(by_lane)):
        part = wide[first:]
        for b in range(len(by_lane)):
            by_lane[b] = by_lane[b] + part[b] if first else part[b]
            part[b] = 0


@inner
def _solve_tridiagonal(matrix: Floats, steps: int, shifts: Floats, weights: Floats, out: Floats) -> None:
    """``(T^-½ - I) e₁`` and ``T⁻¹ e₁`` into ``out``, from ``(T + shift I)⁻¹ e₁`` by elimination.

    As a change, so that a value which nothing reaches is not rounded.
    """
    diagonal, link, root, solution, pivots, lanes = matrix[0], matrix[1], out[0], out[1], out[2], out.shape[2]
    for i in range(root.size):
        root.flat[i], pivots.flat[i] = 0, 1
    for pole in range(len(shifts)):
        shift, weight = shifts[pole], weights[pole]
        for i in range(steps - 1, -1, -1):
            for b in range(lanes):
                pivots[i, b] = diagonal[i, b] + shift - link[i + 1, b] * link[i + 1, b] / pivots[i + 1, b]
        for b in range(lanes):
            solution[0, b] = 1 / pivots[0, b]
        for i in range(steps):
            for b in range(lanes):
                root[i, b] += weight * solution[i, b]
                solution[i + 1, b] = -link[i + 1, b] * solution[i, b] / pivots[i + 1, b]
    for b in range(lanes):
        root[0, b] = 0 if diagonal[0, b] == 1 and link[1, b] == 0 else root[0, b] - 1


@inner
def _expand(basis: Floats, coefficients: Floats, steps: int, wide: Floats, out: Floats) -> None:
    """The two vectors (2, member, lane) with these ``coefficients`` in the basis."""
    rows, width = basis.shape[1] // _FOLD, wide.shape[1]
    folded, vectors = basis.reshape(len(basis), rows, width), out.reshape(2, rows, width)
    first, second, for_first, for_second = vectors[0], vectors[1], wide[1], wide[2]
    for i in range(out.size):
        out.flat[i] = 0
    for i in range(steps):
        _repeat(coefficients[0, i], for_first)
        _repeat(coefficients[1, i], for_second)
        for k in range(rows):
            for b in range(width):
                first[k, b] += for_first[b] * folded[i, k, b]
                second[k, b] += for_second[b] * folded[i, k, b]
