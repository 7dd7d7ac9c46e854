"""Values that cannot be weather: those that neither their source's own record nor any witness bears out.

Weather has long tails, so an unusual value must be far beyond both. The usual faults, such as a fill value,
give values that weather would hit only by chance, and so need less evidence (Gandin, 1988).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmmda.kernels.arrays import Booleans, Floats, Integers, zeroed
from xmmda.kernels.members import Ensemble
from xmmda.kernels.ranges import Range

_NINES = [999.9, 999.99, 9999.9, 9999.99, 9.99e8, 9.999e20, 9e33, *(10.0 ** np.arange(3, 9) - 1)]
_LARGEST = [32767, 32768, 65535, 2**31, 9.969209968386869e36, 3.4028235e38, *10.0 ** np.arange(6, 39)]
_FILLS = np.sort([-99, -99.9, -99.99, *np.outer([-1, 1], _NINES + _LARGEST).ravel()])
# A shower or a flood may be any multiple of all before it, so a fault must also be as large as a fill value.
FILL_SIZE = 900.0
# No temperature of air, soil or water lies between these, in kelvin or in degrees Celsius.
NO_TEMPERATURE = 100.0, 150.0
_DEVIATION_PER_MAD = 1.4826
_FEWEST, _FEW, _SET = 7, 11, 4
# How many times the other members' range a value must lie beyond them; further if they can bunch by chance.
_FAR, _FAR_OF_FEW = 30, 1000

_NOBODY = Range(np.array(np.nan), np.array(np.nan))

Index = int | Integers | tuple[int | slice | Integers | None, ...]


class Norm(NamedTuple):
    """What the values of some sources are judged by. All is NaN or false for a source with no record.

    ``width`` is the widest of the sources' records, and a value may lie ``margin`` times that beyond its own.
    """

    record: Range
    width: Floats
    margin: Floats
    bounds: Range
    may_be_temperature: Booleans

    def at(self, index: Index) -> Norm:
        record, bounds = (Range(low[index], high[index]) for low, high in (self.record, self.bounds))
        return Norm(record, self.width[index], self.margin[index], bounds, self.may_be_temperature[index])

    @property
    def usual(self) -> Range:
        """The record, and a little beyond. No value within it is a fault."""
        slack = self.width * np.minimum(self.margin / 8, 1 / 4)
        return Range(self.record.low - slack, self.record.high + slack)

    @property
    def is_skewed(self) -> Booleans:
        """With bounds, or piled up at zero as if it had one."""
        low = self.record.low
        is_piled = (low >= -self.width / 1000) & (low <= self.width / 50)
        return np.asarray(is_piled | self.bounds.is_finite)


def margin(samples: Floats, threshold: float) -> Floats:
    """In widths of a record of so many samples. Two widths are about ten deviations, and few span less."""
    return np.asarray(0.4 * threshold * (1 + 20 / samples))


def excess(values: Floats, within: Range) -> Floats:
    return np.asarray(np.maximum(within.low - values, values - within.high))


def scatter(values: Floats) -> Floats:
    """The standard deviation along the last axis, from the median absolute deviation."""
    middle = np.median(values, axis=-1, keepdims=True)
    return np.asarray(_DEVIATION_PER_MAD * np.median(np.abs(values - middle), axis=-1))


def rooted(values: Floats, bounds: Range) -> Floats:
    """On the variable's own scale: the cube root of the distance from a bound, if there is one.

    That makes a gamma variable nearly normal (Wilson and Hilferty, 1931).
    """
    if not bounds.is_finite.any():
        return values
    return np.where(bounds.is_finite, np.cbrt(values - _origin(bounds)), values)


def tolerance(
    centre: Floats, deviation: Floats, threshold: Floats | float, bounds: Range, least: Floats | float = 0.0
) -> Range:
    """So many deviations to either side, counted on the own scale, where one is at ``least`` so large."""
    middle, outwards = rooted(centre, bounds), np.where(np.isfinite(bounds.low), deviation, -deviation)
    # The root is steep at the bound, so if the size there is known, the deviation is measured further out.
    start = centre + outwards * (least > 0)
    reach = threshold * np.fmax(np.abs(rooted(start + outwards, bounds) - rooted(start, bounds)), least)
    ends = middle - reach, middle + reach
    return Range(*(np.where(bounds.is_finite, end**3 + _origin(bounds), end) for end in ends))


def is_fill(values: Floats, bounds: Range) -> Booleans:
    """Whether each is one of the usual marks for a missing value, to single precision, and not a bound."""
    nearest = _FILLS[np.searchsorted((_FILLS[1:] + _FILLS[:-1]) / 2, values)]
    return np.asarray(
        (np.abs(values / nearest - 1) < 2e-7) & (values != bounds.low) & (values != bounds.high)
    )


def is_stray_fill(values: Floats, usual: Range, bounds: Range) -> Booleans:
    return is_fill(values, bounds) & (excess(values, usual) > _edge(values, usual) / 2)


def is_in_other_degrees(values: Floats, norm: Norm) -> Booleans:
    """Whether each is Celsius among kelvin, or the other way round."""
    (low, high), (celsius, kelvin) = norm.record, NO_TEMPERATURE
    is_cold = (low > kelvin) & (high < 273.15 + celsius) & (np.abs(values) < celsius)
    is_hot = (low > -celsius) & (high < celsius) & (values > kelvin) & (values < 273.15 + celsius)
    is_far = excess(values, norm.record) > np.maximum(norm.margin / 2 * norm.width, celsius)
    return np.asarray(norm.may_be_temperature & is_far & (is_cold | (is_hot & ~norm.is_skewed)))


def is_marked(values: Floats, norm: Norm) -> Booleans:
    """Whether each is beyond the record, and is what a usual fault would give. No witness can save it."""
    outside = excess(values, norm.record | norm.bounds)
    is_impossible = (outside > norm.margin / 8 * norm.width) & (norm.width > 0)
    return is_impossible | is_stray_fill(values, norm.usual, norm.bounds) | is_in_other_degrees(values, norm)


def is_unheard_of(values: Floats, norm: Norm, witnesses: Range = _NOBODY) -> Booleans:
    """Whether each is far beyond both the record and the ``witnesses``, which are NaN if there are none."""
    known = norm.record | witnesses
    # What is piled up at zero has no tail below it.
    is_skewed = norm.bounds.is_finite | (norm.is_skewed & (values >= 0))
    width, beyond = np.maximum(norm.width, known.high - known.low), excess(values, known)
    # A skewed variable's margin is counted on the cube root of the distance from the record's other end.
    allowed = width * np.where(is_skewed, (1 + norm.margin) ** 3 - 1, norm.margin)
    size, is_large = np.abs(values), np.abs(values) >= FILL_SIZE
    is_far = (beyond > np.maximum(allowed, _edge(values, known) / 4)) & (is_large | ~is_skewed)
    # A source that is alone may be the first to see a change, so only its order of magnitude can condemn it.
    growth = np.where(is_skewed, _FAR**2, _FAR)
    has_grown = is_large & (size > growth * np.maximum(-known.low, known.high))
    has_shrunk = ~is_skewed & (_FAR * size < np.maximum(known.low, -known.high))
    is_blank = (values == 0) & ~is_skewed & (beyond > norm.margin / 2 * width)
    is_far &= np.isfinite(witnesses.low) | has_grown | has_shrunk
    return np.asarray((width > 0) & (is_blank | is_far))


def among_others(ranges: Range, centres: Floats) -> Range:
    """For each source (source, ...), the range of the others, moved from their ``centres`` to its own."""
    is_own = np.eye(len(centres), dtype=bool).reshape(len(centres), -1, *[1] * (ranges.low.ndim - 1))
    low, high = (np.where(is_own, np.nan, end - centres) for end in ranges)
    return Range(np.fmin.reduce(low, axis=1) + centres, np.fmax.reduce(high, axis=1) + centres)


def _origin(bounds: Range) -> Floats:
    return zeroed(np.where(np.isfinite(bounds.low), bounds.low, bounds.high))


def _edge(values: Floats, within: Range) -> Floats:
    """The size of the nearer end."""
    return np.abs(np.where(values > within.high, within.high, within.low))


def suspect(members: Sequence[Floats], ensembles: Sequence[Ensemble]) -> Booleans:
    """Where (...) some models' ``members`` (..., member) may hold an absurd value, from a quick look.

    Of three sets of members, one holds neither the lowest nor the highest, so it has at most the others'
    range. And no member is further from its mean than the root of the summed squares.
    """
    columns = [part[..., k] for part in members for k in range(min(part.shape[-1], 3 * _SET))][: 3 * _SET]
    if len(columns) < _FEWEST:
        return np.zeros(columns[0].shape, bool)
    sets = np.array(columns[: len(columns) // 3 * 3]).reshape(-1, 3, *columns[0].shape)
    means = np.array([each.mean for each in ensembles])
    reach = np.sqrt([each.variance * each.size for each in ensembles])
    whole = np.fmax.reduce(means + reach) - np.fmin.reduce(means - reach)
    return np.asarray((whole > 0) & ~(whole < _FAR * np.ptp(sets, axis=0).min(axis=0)))


def absurd_values(members: Floats) -> Booleans:
    """Mark, in each row, a lowest or highest value that lies far beyond the others, and by a quarter of them.

    Where they have no spread, or pile up at zero under a long tail as rain does, it must also look like a
    fill value.
    """
    if members.shape[-1] < _FEWEST:
        return np.zeros(members.shape, bool)
    is_finite = np.isfinite(members)
    ordered, count = np.sort(np.where(is_finite, members, np.nan)), is_finite.sum(axis=-1, keepdims=True)
    ends = np.take_along_axis(ordered, np.array([0, 1, -2, -1]) + count * np.array([0, 0, 1, 1]), axis=-1)
    lowest, low, high, highest = ends.astype(float).T[..., None]
    margin = np.maximum(np.where(count > _FEW, _FAR, _FAR_OF_FEW) * (high - low), np.maximum(-low, high) / 4)
    ceiling = np.maximum(high + margin, np.where((low >= 0) & (low <= high - low), FILL_SIZE, -np.inf))
    is_judged = (count >= _FEWEST) & ((low < high) | (np.maximum(low - lowest, highest - high) >= FILL_SIZE))
    return np.asarray(is_judged & ((members < low - margin) | (members > ceiling)))
