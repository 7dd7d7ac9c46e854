"""The cases with a two-scale model that is wrongly forced and a one-scale model that is rightly forced."""

from __future__ import annotations

from functools import cache

import numpy as np
import xarray as xr

from xmmda import Filter
from xmmda.experiments.cases import DEFAULT, Case, World
from xmmda.experiments.four_models import HALF_WIDTH, METHOD_1
from xmmda.kernels.arrays import Floats
from xmmda.kernels.covariance import nearest_semidefinite, unit_diagonal
from xmmda.kernels.taper import taper_matrix
from xmmda.models import Lorenz96, TwoScaleLorenz96

HIGH, LOW = "High resolution", "Low resolution"
# In sites. The y are correlated over a few of their own points, which are a tenth of a site apart.
RADIUS = {"x": HALF_WIDTH, "y": 0.5}
_SITES, _Y_PER_SITE = 20, 10

_FORCING = np.repeat([8.0, 10.0], 10)
_TRUTH = TwoScaleLorenz96(_FORCING)
_MODELS = {HIGH: TwoScaleLorenz96(np.repeat([8.5, 9.5], 10)), LOW: Lorenz96(_FORCING)}


def analyses() -> dict[str, Case]:
    cases = _contenders(interval=0.05)
    tapered = {
        f"{label}, paper's taper": cases[label].with_options(taper=own_site_taper())
        for label in (HIGH, METHOD_1)
    }
    return cases | tapered


def own_site_taper() -> Floats:
    """The paper's rule: a half-width of 4 sites within each scale, and a y informs only its own x.

    Taken literally, that is indefinite. This is the mean of two valid tapers, one that keeps the scales apart
    and one that keeps the sites apart.
    """
    site, scale = np.divmod(np.arange(_SITES * (1 + _Y_PER_SITE)), 1 + _Y_PER_SITE)
    positions, is_x = site + np.maximum(scale - 1, 0) / _Y_PER_SITE, scale == 0
    along = taper_matrix(positions[:, None], np.full(len(site), float(HALF_WIDTH)), np.array([float(_SITES)]))
    by_scale = unit_diagonal(nearest_semidefinite(along * (is_x[:, None] == is_x)))
    return np.asarray((by_scale + (site[:, None] == site)) / 2)


def forecasts() -> dict[str, Case]:
    return _contenders(interval=0.2)


def _contenders(interval: float) -> dict[str, Case]:
    obs_variance = _climate_variance() / 10
    paper = Filter.paper(method="reference", reference=HIGH, radius=RADIUS, initial_model_error=obs_variance)
    together = Case(World(_TRUTH, interval, obs_variance**0.5), paper, _MODELS, dict.fromkeys(_MODELS, 20))
    coarse = together.alone(LOW).with_options(reference=LOW, radius=HALF_WIDTH)
    return {HIGH: together.alone(HIGH), LOW: coarse, METHOD_1: together, DEFAULT: together.by_default()}


@cache
def _climate_variance() -> xr.DataArray:
    """Along ``scale``: one variance for x, and one for all y."""
    climate = World(_TRUTH, interval=0.2, obs_error=0.0).twin({"truth": 1}, cycles=500).truth
    is_x = climate["kind"] == "x"
    return xr.where(is_x, climate.where(is_x).var(), climate.where(~is_x).var())  # type: ignore[no-any-return]
