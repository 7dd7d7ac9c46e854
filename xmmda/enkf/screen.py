"""The screen: a value is set aside only if its source's own record and all witnesses are against it.

A model's witnesses are the other models, and a member's the other members. An observation's are the forecast
and its neighbours, which ``quality`` asks. The record is that of earlier blocks, by layer, and all else is
decided place by place, so tiles and batches of times make no difference.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmmda.enkf import extremes
from xmmda.enkf.extremes import (
    FLAT,
    HIGHEST,
    LOWEST,
    MODEL_EXTREMES,
    SETTLED,
    TIMES,
    joined,
    may_be_temperature,
    norm_of,
)
from xmmda.enkf.faults import Fault, report
from xmmda.enkf.learning.network import Extent
from xmmda.grids.space import Space
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels import outliers
from xmmda.kernels.arrays import Booleans, Floats, Integers
from xmmda.kernels.members import Ensemble
from xmmda.kernels.outliers import FILL_SIZE, NO_TEMPERATURE, Norm, among_others, excess
from xmmda.kernels.ranges import Range
from xmmda.state.errors import EXPERIENCE, Errors
from xmmda.state.setting import Setting

# Equal members differ from their mean by rounding alone.
_ROUNDING = 1e-13


class Screened(NamedTuple):
    """The members that are left, their ensembles, and the ``faults``. For ``extremes``, see ``Prior``."""

    members: Sequence[Floats]
    ensembles: list[Ensemble]
    extremes: Floats
    faults: Sequence[Fault] = ()


class Screen:
    """``spaces`` are the models' own.

    A model whose bias is about to be learned may have any offset. In a cycle, some model must go on.
    """

    def __init__(
        self,
        setting: Setting,
        spaces: Sequence[Space],
        calendar: str | None,
        *,
        learns_bias: bool,
        cycling: bool,
    ) -> None:
        self.setting = setting
        self.threshold = setting.options.gross_error
        self._layers = setting.scales.own
        self._bounds = extremes.bounds_of(setting)
        self._layers_of = [space.first_layers_in(setting.space) for space in spaces]
        self._calendar = calendar
        self._learns_bias = learns_bias
        self._cycling = cycling
        self._is_single = np.array(setting.sizes) == 1
        self._may_be_temperature = may_be_temperature(setting.space)

    def models(
        self,
        members: Sequence[Floats],
        errors: Errors,
        gain: Floats | float,
        bias: Floats,
        moments: Sequence[Moment],
        extent: Extent,
    ) -> Screened:
        """Of ``members`` (time · place, layer, member) that were multiplied by ``gain`` (layer, model).

        The ``bias`` is (model, time · place, layer). Infinite values are set aside even with no threshold.
        """
        if self.threshold is None and not any(np.isinf(part).any() for part in members):
            return Screened(members, [Ensemble.of(part) for part in members], np.zeros(0))
        found, is_flat = self._surveyed(members, len(moments))
        where = np.zeros(found.ensembles[0].mean.shape, bool)
        if np.isinf(found.extremes).any():
            where |= np.any([np.isinf(part).any(axis=-1) for part in members], axis=0)
        if self.threshold is not None:
            records = self._records(errors)
            is_unusual = self._unusual(found, is_flat, records[:, :-1], bias)
            where |= is_unusual | outliers.suspect(members, found.ensembles)
        if not where.any():
            return found
        rows, layer = [part[where].astype(float) for part in members], where.nonzero()[1]
        kept = [np.where(np.isinf(part), np.nan, part) for part in rows]
        if self.threshold is not None:
            kept = self._among_members(kept, layer, bias[:, where], errors)
            if is_unusual.any() or np.isnan(records[layer, :-1, TIMES]).any():
                judged = self._among_models(kept, layer, bias[:, where], is_flat[:, where], records[:, :-1])
                kept = self._with_own_units(kept, judged, layer, gain, records)
        is_bad = [np.isnan(after) & ~np.isnan(before) for before, after in zip(rows, kept, strict=True)]
        if not any(each.any() for each in is_bad):
            return found
        members = [part.copy() if bad.any() else part for part, bad in zip(members, is_bad, strict=True)]
        faults: list[Fault] = []
        for m in np.flatnonzero([each.any() for each in is_bad]).tolist():
            members[m][where] = kept[m]
            faults += _faults(m, rows[m], is_bad[m], where, moments, extent)
        return self._surveyed(members, len(moments))[0]._replace(faults=faults)

    def absurd_reports(
        self, observed: ObservationVector, rows: Integers, forecast: Range, errors: Errors
    ) -> Booleans:
        """Of some ``rows``, given what the ``forecast`` allows there. In a cycle that may have drifted."""
        values, layer = observed.values[rows], observed.element[rows] % self._layers
        if observed.function is not None:
            return outliers.is_stray_fill(values, forecast, self.bounds_of(observed, rows))
        norm = self._norm(self._records(errors)).at((-1, layer))
        is_marked = outliers.is_marked(values, norm._replace(record=norm.record | forecast))
        is_marked |= np.isnan(norm.width) & outliers.is_stray_fill(values, forecast, norm.bounds)
        witnesses = [] if self._cycling else [forecast]
        return is_marked | outliers.is_unheard_of(values, norm, *witnesses)

    def on_own_layers(self, errors: Errors, gain: Floats | float) -> tuple[Norm | None, ...]:
        """For each model, the norm of its layers before they are mapped: that of their whole variable."""
        if self.threshold is None or errors[MODEL_EXTREMES] is None:
            return (None,) * len(self._layers_of)
        records = self._records(errors)
        for field in self.setting.space.fields:
            own = records[field.layers]
            own[..., LOWEST] = np.fmin.reduce(own[..., LOWEST])
            own[..., HIGHEST] = np.fmax.reduce(own[..., HIGHEST])
        norm, gains = self._norm(records), np.broadcast_to(gain, (self._layers, len(self._layers_of)))
        norms = []
        for m, layer in enumerate(self._layers_of):
            found, is_known = norm.at((m, layer)), (layer >= 0) & (gains[layer, m] == 1)
            norms.append(found._replace(width=np.where(is_known, found.width, np.nan)))
        return tuple(norms)

    def bounds_of(self, observed: ObservationVector, rows: Integers) -> Range:
        """What a user's H gives has none."""
        if observed.function is not None:
            return Range(np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
        return Range(*(end[observed.element[rows] % self._layers] for end in self._bounds))

    def report(self, faults: Sequence[Fault]) -> dict[str, str]:
        return report(faults, self.setting, self._calendar)

    def _norm(self, records: Floats) -> Norm:
        return norm_of(records, self.setting, self._bounds, self._may_be_temperature)

    def _records(self, errors: Errors) -> Floats:
        records = joined(errors, self.setting)
        return np.where(records[..., TIMES, None] >= SETTLED, records, np.nan)

    def _surveyed(self, members: Sequence[Floats], times: int) -> tuple[Screened, Booleans]:
        """With nothing set aside; and where (model, time · place, layer) each model is flat."""
        ensembles = [Ensemble.of(part) for part in members]
        is_flat = np.array(
            [
                each.mean == 0 if each.size == 1 else each.variance <= (_ROUNDING * each.mean) ** 2
                for each in ensembles
            ]
        )
        found = np.zeros((3, times, self._layers, len(members)))
        for m, part in enumerate(members):
            found[:2, ..., m] = extremes.of_members(part.reshape(times, -1, *part.shape[1:]))
        if is_flat.any():
            for own, each in zip(is_flat, ensembles, strict=True):
                own &= (each.mean != self._bounds.low) & (each.mean != self._bounds.high)
            found[2] = is_flat.reshape(len(members), times, -1, self._layers).max(axis=2).transpose(1, 2, 0)
        return Screened(members, ensembles, found), is_flat

    def _unusual(self, found: Screened, is_flat: Booleans, records: Floats, bias: Floats) -> Booleans:
        """Where (time · place, layer) a model needs a closer look. The extremes clear most layers at once."""
        members, ensembles = found.members, found.ensembles
        low, high = np.fmin.reduce(found.extremes[0]).T, np.fmax.reduce(found.extremes[1]).T
        where = np.zeros(ensembles[0].mean.shape, bool)
        norm = self._norm(records)
        floor, ceiling = norm.usual
        for m in np.flatnonzero(((low < floor) | (high > ceiling)).any(axis=1)).tolist():
            where |= ((members[m] < floor[m, :, None]) | (members[m] > ceiling[m, :, None])).any(axis=-1)
        if found.extremes[2].any():
            where |= (is_flat & (records[..., FLAT].T == 0)[:, None]).any(axis=0)
        if not (is_new := np.isnan(norm.width)).any():
            return where

        for m in np.flatnonzero((is_new & ((low <= -99) | (high >= FILL_SIZE))).any(axis=1)).tolist():
            if (is_uniform := is_flat[m] | self._is_single[m]).any():
                where |= is_uniform & outliers.is_fill(ensembles[m].mean, self._bounds)
        celsius, kelvin = NO_TEMPERATURE
        is_mixed = (
            (np.fmin.reduce(low) < celsius) & (np.fmax.reduce(high) > kelvin) & self._may_be_temperature
        )
        if self._has_majority and (is_mixed & is_new.any(axis=0)).any():
            means = np.array([each.mean for each in ensembles]) - bias
            where |= is_mixed & (np.fmax.reduce(means) - np.fmin.reduce(means) > celsius)
        return where

    def _among_members(
        self, rows: list[Floats], layer: Integers, bias: Floats, errors: Errors
    ) -> list[Floats]:
        """``rows`` (value, member) without what lies alone, far from all other members of all models.

        Bounded variables are skewed, and a single run whose bias is about to be learned may have any offset,
        so those must also be as large as a fill value.
        """
        sizes = [part.shape[-1] for part in rows]
        together, model = np.concatenate(rows, axis=-1), np.repeat(range(len(rows)), sizes)
        if not (is_bad := outliers.absurd_values(together)).any():
            return rows
        is_new = True if errors[EXPERIENCE] is None else errors[EXPERIENCE][: self._layers] == 0
        is_lenient = self._bounds.is_finite[:, None] | (is_new & self._is_single & self._learns_bias)
        is_bad &= outliers.absurd_values(together - bias[model].T)
        is_bad &= ~is_lenient[layer][:, model] | (np.abs(together) >= FILL_SIZE)
        return np.split(np.where(is_bad, np.nan, together), np.cumsum(sizes)[:-1], axis=-1)

    def _among_models(
        self, rows: list[Floats], layer: Integers, bias: Floats, is_flat: Booleans, records: Floats
    ) -> list[Floats]:
        """The same without what is marked as a fault, and then without what the rest do not bear out."""
        norm = self._norm(records).at((slice(None), layer, None))
        own = [norm.at(m) for m in range(len(rows))]
        kept = [np.where(outliers.is_marked(*pair), np.nan, pair[0]) for pair in zip(rows, own, strict=True)]
        if np.isnan(norm.width).any():
            kept = self._without_record(kept, norm, bias[..., None])
        ranges = _ranges(kept)
        others = among_others(ranges, (norm.record.low + norm.record.high) / 2)
        is_stuck = is_flat[..., None] & (records[layer, :, FLAT].T == 0)[..., None]
        # Zeros may be weather if another model has them too, or if a single run is near the others.
        is_blank = (ranges.low == 0) & ~norm.is_skewed
        is_blank &= (is_flat[..., None] & (ranges.low == 0)).sum(axis=0) == 1
        is_blank &= ~self._is_single[:, None, None] | (excess(ranges.low, others) > norm.width / 4)
        is_stuck &= is_blank | outliers.is_fill(ranges.low, norm.bounds)
        for m, part in enumerate(kept):
            witnesses = Range(others.low[m], others.high[m])
            part[is_stuck[m] | outliers.is_unheard_of(part, own[m], witnesses)] = np.nan
        if not self._cycling:
            return kept
        is_empty = np.isnan(_ranges(kept).low).all(axis=0)
        return [np.where(is_empty, before, after) for before, after in zip(rows, kept, strict=True)]

    def _with_own_units(
        self, rows: list[Floats], kept: list[Floats], layer: Integers, gain: Floats | float, records: Floats
    ) -> list[Floats]:
        """A rescaled model that is back in the observations' units must be heard, to lose its factor."""
        if not isinstance(gain, np.ndarray):
            return kept
        observed = self._norm(records).at((-1, layer, None)).usual
        return [
            np.where((own != 1) & (before != 0) & (excess(before / own, observed) <= 0), before, after)
            for before, after, own in zip(rows, kept, gain[layer].T[..., None], strict=True)
        ]

    def _without_record(self, rows: list[Floats], norm: Norm, bias: Floats) -> list[Floats]:
        """For a model that has none, today's other values stand in. They can show only a mark."""
        is_new, bounds = np.isnan(norm.width), norm.at(0).bounds
        low, high = _ranges([np.where(outliers.is_fill(part, bounds), np.nan, part) for part in rows])
        usual = Range(np.fmin.reduce(low), np.fmax.reduce(high))
        others = among_others(Range(low, high), bias)
        witnesses = np.isfinite(low).sum(axis=0) - np.isfinite(low)
        margin = outliers.margin(np.where(witnesses > 1, witnesses, np.nan), self.threshold or np.inf)
        norm = norm._replace(record=others, width=others.high - others.low, margin=margin)
        kept = []
        for m, part in enumerate(rows):
            is_bad = outliers.is_stray_fill(part, usual, bounds)
            if self._has_majority:
                is_bad |= outliers.is_in_other_degrees(part, norm.at(m))
            kept.append(np.where(is_bad & is_new[m], np.nan, part))
        return kept

    @property
    def _has_majority(self) -> bool:
        """Whether the other models can outvote one that has no record."""
        return len(self.setting.names) > 2 and not self._learns_bias


def _ranges(rows: Sequence[Floats]) -> Range:
    """Of each model's members: (model, value, 1)."""
    return Range(*np.swapaxes([Range.of(part) for part in rows], 0, 1)[..., None])


def _faults(
    model: int, rows: Floats, is_bad: Booleans, where: Booleans, moments: Sequence[Moment], extent: Extent
) -> Iterator[Fault]:
    """Those in the core, of the ``rows`` that were taken from ``where``."""
    row, layer = where.nonzero()
    step, position = np.divmod(row, len(extent.places))
    place, group = extent.places[position], step * where.shape[1] + layer
    is_own = is_bad.any(axis=-1) & (place >= extent.core.start) & (place < extent.core.stop)
    for each in np.unique(group[is_own]):
        these = np.flatnonzero(is_own & (group == each))
        first = these[0]
        member, *others = np.flatnonzero(is_bad[these].any(axis=0)).tolist()
        member = -1 if others or rows.shape[-1] == 1 else member
        value, size = float(rows[first][is_bad[first]][0]), int(is_bad[these].sum())
        yield Fault(
            model, moments[step[first]].time, int(layer[first]), int(place[first]), member, value, size
        )
