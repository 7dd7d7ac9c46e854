"""What was learned, as a table."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.calibration.extra import SURFACE, feature_labels
from xmmda.calibration.model import BLEND, LOCATION, TYPICAL_ERROR
from xmmda.calibration.performance import MODEL_TOTALS, SPREAD_TOTALS
from xmmda.calibration.transforms import TRANSFORM_WEIGHTS
from xmmda.cycling.weights import WEIGHT_CORRECTIONS
from xmmda.enkf.learning.bias import BIAS
from xmmda.enkf.learning.inflation import INFLATION
from xmmda.enkf.learning.model_error import MODEL_ERROR
from xmmda.exceptions import InputError
from xmmda.operations.departures import departures, is_innovations
from xmmda.state import dataset
from xmmda.state.errors import EXPERIENCE, Quantity
from xmmda.state.matching import decoded_leads
from xmmda.state.variables import StoredVariable, stored_variables

_LAYER = "error_layer"


def summary(errors: object) -> pd.DataFrame:
    """A row for each variable, lead and model. See ``Accessor.summary``."""
    if is_innovations(errors):
        return departures(errors)
    if not dataset.is_errors(errors):
        raise InputError(
            "summary() needs the errors that fit() returned, with their attributes, or a table of innovations"
        )
    data = dataset.checked(errors)
    if "lead" in data.coords:
        data = data.assign_coords(lead=decoded_leads(data["lead"]))
    dims = [dim for dim in ("lead", "model") if dim in data.coords]
    data = data.expand_dims([dim for dim in dims if dim not in data.dims])
    data = data.assign_coords(model=dataset.model_names(data))
    rows = xr.Coordinates({dim: data[dim].values for dim in dims})
    tables = {}
    for variable in stored_variables(data):
        columns = {name: xr.DataArray(values).variable for name, values in _columns(variable)}
        tables[variable.name] = xr.Dataset(columns, rows).compute().to_dataframe(dims)
    return pd.concat(tables, names=["variable"]) if len(tables) > 1 else tables.popitem()[1]


def _columns(variable: StoredVariable) -> Iterator[tuple[Hashable, xr.DataArray | float | str]]:
    cases = _cases(variable)
    is_cycle = variable.has(WEIGHT_CORRECTIONS)
    for column, term in ("weight", "share"), ("response", "response"):
        # A cycle has no pull to climatology.
        yield column, _cycle_weight(variable) if is_cycle else _followed(variable, term)
    yield "detail_weight", _followed(variable, "detail share")
    yield "detail_response", _followed(variable, "detail response")
    yield "bias", variable.mean(BIAS).where(cases > 0)
    yield "error", _mean_ratio(variable, MODEL_TOTALS, "squared error", "observations", power=0.5)
    yield "error_beyond_spread", variable.mean(MODEL_ERROR, power=0.5).where(cases > 0)
    yield "units", variable.units
    yield from zip(("transform", "transform_weight"), _transform(variable), strict=True)
    yield "spread_factor", _spread_factor(variable)
    yield "cases", cases
    yield from _earnings(variable)


def _earnings(variable: StoredVariable) -> Iterator[tuple[Hashable, xr.DataArray | float]]:
    """The share of the error's variance that each of the user's predictors removes."""
    data = variable.data
    if "error_column_source" not in data.coords:
        return
    earned = data.get(SURFACE[-1].name)
    sources = data["error_column_source"].values.astype(str)
    for source in dict.fromkeys(sources.tolist()):
        labels = data["error_column"].values[sources == source]
        own: xr.DataArray | float = np.nan
        if earned is not None:
            features = feature_labels(labels)[: 2 * len(labels)]
            own = (
                earned.sel(error_feature=features)
                .sum("error_feature")
                .isel({_LAYER: variable.layers["none"]})
                .mean(_LAYER)
            )
        yield f"earned by {source}", own


def _cases(variable: StoredVariable) -> xr.DataArray:
    """A new lead borrows some experience, which is no case of its own."""
    count, verified = variable.data["count"].fillna(0), variable.total(EXPERIENCE)
    return (count if verified is None else verified.max(_LAYER).clip(max=count)).astype(int)


def _cycle_weight(variable: StoredVariable) -> xr.DataArray:
    gains = variable.mean(WEIGHT_CORRECTIONS)
    is_present = _cases(variable) > 0
    equal = is_present / is_present.sum("model")
    return equal + gains * is_present - equal * (gains * is_present).sum("model")


def _followed(variable: StoredVariable, term: str) -> xr.DataArray:
    if (totals := variable.total(MODEL_TOTALS)) is None or term not in totals["error_model_term"]:
        return xr.DataArray(np.nan)
    # A model had no share in the forecasts from before it came.
    forecasts = totals.sel(error_model_term="forecasts", drop=True).max("model")
    return (totals.sel(error_model_term=term, drop=True) / forecasts.where(forecasts > 0)).mean(_LAYER)


def _spread_factor(variable: StoredVariable) -> xr.DataArray:
    """The default's ``inflation`` is a factor on its own model of the variance, not on the members'."""
    is_calibrated = any(map(variable.has, (LOCATION, TYPICAL_ERROR, BLEND, SPREAD_TOTALS)))
    if is_calibrated:
        return _mean_ratio(variable, SPREAD_TOTALS, "calibrated", "members", power=0.5)
    return variable.mean(INFLATION, power=0.5)


def _mean_ratio(variable: StoredVariable, sums: Quantity, of: str, to: str, power: float) -> xr.DataArray:
    if (totals := variable.total(sums)) is None:
        return xr.DataArray(np.nan)
    above, below = (totals.sel({f"error_{sums.dims[-1]}": term}, drop=True) for term in (of, to))
    return ((above.clip(min=0) / below.where(below > 0)) ** power).mean(_LAYER)


def _transform(variable: StoredVariable) -> tuple[xr.DataArray | str, xr.DataArray | float]:
    """The one with the most weight, and that weight."""
    if not variable.has(TRANSFORM_WEIGHTS):
        return "none", 1.0
    stored = variable.data[TRANSFORM_WEIGHTS.name].compute()
    by_name = [stored.isel({_LAYER: layers}).sum(_LAYER) for layers in variable.layers.values()]
    weights = xr.concat(by_name, pd.Index(list(variable.layers), name="transform", dtype=object))
    total = weights.sum("transform")
    return weights.idxmax("transform"), (weights.max("transform") / total.where(total > 0)).fillna(1)
