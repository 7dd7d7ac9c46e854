"""A warning for variables whose metadata and values show a bound that was not given."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.kernels.arrays import Floats


class _Kind(NamedTuple):
    """Patterns for a name or long name, and for units, either of which marks a bounded quantity."""

    names: str
    units: str
    is_share: bool = False


_KINDS = (
    _Kind(
        r"cloud.*(cover|fraction|amount)|area.fraction|relative.humidity|capacity|\b(tcc|clt|hurs|rh)\b",
        r"%|percent|oktas?",
        True,
    ),
    _Kind(
        r"precip|rain|snow|runoff|discharge|flow|speed|gust|concentration|wave.height|power|sunshine|visibility|\b(pr|tp|prcp|prec|sfcwind|si10)\b",
        r"mm ?(/ ?(day|d|hr?|s)|(day|d|hr?|s)-1)|m\^?3 ?(/ ?s|s-1)",
    ),
)
_SIGNED = r"anomal|difference|change|tendency|increment"
# In standard deviations: values this near a bound would give members beyond it. Packing may overstep it a
# little.
_NEAR, _ROUNDING = 0.5, 0.01
_MOST_VALUES = 100_000


def warn_of_missing_bounds(
    forecasts: Forecasts, observations: ObservationRecord | None, bounds: tuple[Floats, Floats] | None
) -> None:
    """It looks only at values that are in memory already."""
    for field in forecasts.space.fields:
        if bounds is not None and np.isfinite([each[field.layers.start] for each in bounds]).any():
            continue
        attrs = field.template.attrs
        text = " ".join(
            str(each) for each in (field.name, attrs.get("standard_name", ""), attrs.get("long_name", ""))
        )
        text, units = text.lower().replace("_", " "), str(attrs.get("units", "")).lower()
        kind = next((k for k in _KINDS if re.search(k.names, text) or re.fullmatch(k.units, units)), None)
        if (
            kind is None
            or re.search(_SIGNED, text)
            or (values := _some_values(forecasts, observations, field.name)) is None
        ):
            continue
        deviation = values.std()
        high = (
            next(
                (
                    end
                    for end in (1, 8 * ("okta" in units), 100)
                    if values.max() <= end + _ROUNDING * deviation
                ),
                None,
            )
            if kind.is_share
            else None
        )
        room = values.min() if high is None else min(values.min(), high - values.max())
        if -_ROUNDING * deviation <= room < _NEAR * deviation:
            warnings.warn(
                f"{field.name!r} seems to be bounded, but is treated as unbounded; pass bounds=(0, {high}) "
                "for members within the bounds and a calibrated chance of lying on them",
                XmmdaWarning,
                stacklevel=5,
            )


def _some_values(
    forecasts: Forecasts, observations: ObservationRecord | None, name: Hashable
) -> Floats | None:
    arrays = [each.values for each in observations.series if each.name == name] if observations else []
    arrays += [dataset[name].data for dataset in forecasts.datasets if name in dataset]
    for array in arrays:
        if isinstance(array, np.ndarray):
            values = array.flat[:: array.size // _MOST_VALUES + 1]
            return np.asarray(values[np.isfinite(values)]) if np.isfinite(values).any() else None
    return None
