"""The cases with a two-scale model that is wrongly forced and a one-scale model that is rightly forced."""

from __future__ import annotations

from functools import cache

import numpy as np
import xarray as xr

from xmmda import Filter
from xmmda.experiments.cases import Case, World
from xmmda.experiments.four_models import HALF_WIDTH, METHOD_1
from xmmda.models import Lorenz96, TwoScaleLorenz96

HIGH, LOW = "High resolution", "Low resolution"
# In sites. The y are correlated over a few of their own points, which are a tenth of a site apart.
RADIUS = {"x": HALF_WIDTH, "y": 0.5}
# The paper's 40 points of y.
_WIDE_RADIUS = {"x": HALF_WIDTH, "y": 4}

_FORCING = np.repeat([8.0, 10.0], 10)
_TRUTH = TwoScaleLorenz96(_FORCING)
_MODELS = {HIGH: TwoScaleLorenz96(np.repeat([8.5, 9.5], 10)), LOW: Lorenz96(_FORCING)}


def analyses() -> dict[str, Case]:
    cases = _contenders(interval=0.05)
    return cases | {
        f"{label}, wide y taper": cases[label].with_options(radius=_WIDE_RADIUS) for label in (HIGH, METHOD_1)
    }


def forecasts() -> dict[str, Case]:
    return _contenders(interval=0.2)


def _contenders(interval: float) -> dict[str, Case]:
    obs_variance = _climate_variance() / 10
    paper = Filter.paper(method="reference", reference=HIGH, radius=RADIUS, initial_model_error=obs_variance)
    together = Case(World(_TRUTH, interval, obs_variance**0.5), paper, _MODELS, dict.fromkeys(_MODELS, 20))
    coarse = together.alone(LOW).with_options(reference=LOW, radius=HALF_WIDTH)
    return {HIGH: together.alone(HIGH), LOW: coarse, METHOD_1: together}


@cache
def _climate_variance() -> xr.DataArray:
    """Along ``scale``: one variance for x, and one for all y."""
    climate = World(_TRUTH, interval=0.2, obs_error=0.0).twin({"truth": 1}, cycles=500).truth
    is_x = climate["kind"] == "x"
    return xr.where(is_x, climate.where(is_x).var(), climate.where(~is_x).var())  # type: ignore[no-any-return]
