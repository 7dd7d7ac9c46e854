"""Probabilities as shares of members: beyond thresholds, and in the categories of a climatology."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmmda import files
from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files.quantities.units import units_of
from xmmda.grids.axes import ENSEMBLE_DIMS
from xmmda.inputs.held_out import CROSS_VALIDATED, Period
from xmmda.inputs.labels import Labels
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observed_variable import Use
from xmmda.options import Options
from xmmda.products.climatology import Climatology, fewest_observations
from xmmda.products.members import described, gathered, numbers, share
from xmmda.products.observed import observed_series
from xmmda.products.thresholds import origin_of, side_of

TERCILES = (1 / 3, 2 / 3)
_NAMES = {2: ["below", "above"], 3: ["below", "normal", "above"]}


def probability(
    members: xr.Dataset, above: ArrayLike | None = None, below: ArrayLike | None = None
) -> xr.Dataset:
    if (above is None) == (below is None):
        raise OptionError("give either above= or below=, as in probability(above=[1.0, 10.0])")
    side, sign = ("above", 1) if below is None else ("below", -1)
    given = above if below is None else below
    if isinstance(given, xr.DataArray) and set(given.dims) & set(members.dims):
        raise OptionError(f"{side} cannot vary along {listed(given.dims)}; subtract it, and give {side}=0")
    values = numbers(given, side)
    units, *others = {units_of(field) for field in members.values()}
    if others:
        raise InputError(
            f"the variables {listed(members)} are in different units, so no threshold suits all; select one"
        )
    attrs = {"long_name": "threshold"} | ({"units": units} if units else {})
    thresholds = xr.Variable(("threshold",) * values.ndim, values, attrs)
    products = {}
    for name, field in members.items():
        beyond = side_of(field.variable, thresholds.astype(field.dtype), origin_of(units)) == sign
        about = f"probability of {{}} {side} the threshold"
        products[name] = described(share(beyond, field.variable), field, side, about, units="1")
    return gathered(products, members, {"threshold": thresholds})


def categories(members: xr.Dataset, obs: Obs, edges: ArrayLike = TERCILES) -> xr.Dataset:
    quantiles = np.atleast_1d(numbers(edges, "edges")).tolist()
    if quantiles[0] <= 0 or quantiles[-1] >= 1:
        raise OptionError(f"edges cannot be {edges!r}; give quantiles between 0 and 1, such as (1/3, 2/3)")
    valid = files.valid_times(members)
    if valid is None:
        raise InputError("the forecast has no valid time to take its season from; give it a 'time'")
    record = ObservationRecord(obs, Labels(members.isel(model=0, drop=True)), Options(), Use.series)
    period = Period.longest([*record.stamped, members])
    products = {}
    for name, observed in observed_series(record).items():
        field = members[name]
        leave_out = period if CROSS_VALIDATED in members.attrs | field.attrs else None
        climatology = Climatology(observed.astype(field.dtype), valid, files.start_times(members), leave_out)
        _warn_if_short(climatology, fewest_observations(quantiles), name)
        shares = category_shares(field.variable, *(each.variable for each in climatology.edges(quantiles)))
        about = "probability of {} in each category of the observed climatology"
        products[name] = described(shares, field, "categories", about, units="1", quantile_edges=quantiles)
    bins = list(pairwise([0, *quantiles, 1]))
    labels = _NAMES.get(len(bins)) or [f"{100 * low:.4g}-{100 * high:.4g}%" for low, high in bins]
    return gathered(
        products, members, {"category": ("category", labels, {"long_name": "category"})}, record.datasets
    )


def category_shares(members: xr.Variable, edges: xr.Variable, ties: xr.Variable) -> xr.Variable:
    """The members' shares along ``category``, from ``Climatology.edges``."""
    if members.chunks is not None:
        # The climatology comes in small tiles of long records, which would cut up the members.
        chunks = {dim: sizes for dim, sizes in members.chunksizes.items() if dim in edges.dims}
        edges, ties = edges.chunk(chunks), ties.chunk(chunks)
    side = side_of(members, edges, origin_of(units_of(members)))
    below = ((side < 0) + (side == 0) * ties).sum(ENSEMBLE_DIMS).where(edges.notnull())
    zero, present = 0 * below.isel(edge=[0]), members.notnull().sum(ENSEMBLE_DIMS)
    lower, upper = (xr.Variable.concat(parts, "edge") for parts in ([zero, below], [below, zero + present]))
    shares = ((upper - lower) / present.where(present > 0)).astype(members.dtype).transpose("edge", ...)
    return xr.Variable(("category", *shares.dims[1:]), shares.data)


def _warn_if_short(climatology: Climatology, fewest: int, name: Hashable) -> None:
    sizes = np.array([len(sample) for sample in climatology.samples])[climatology.which.values]
    if short := np.count_nonzero(sizes < fewest):
        warnings.warn(
            f"{short} of {sizes.size} forecast(s) of {str(name)!r} have fewer than {fewest} observations of "
            "their season, and so no categories; give a longer record",
            XmmdaWarning,
            stacklevel=4,
        )
