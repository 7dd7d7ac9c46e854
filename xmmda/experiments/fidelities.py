"""The cases with a small ensemble of an accurate model and a large one of a rough model."""

from __future__ import annotations

import numpy as np

from xmmda import Filter
from xmmda.experiments.cases import DEFAULT, Case
from xmmda.experiments.four_models import HALF_WIDTH, METHOD_2, POOLED, WELL_OBSERVED
from xmmda.models import WithModelError

_SITES, _BANDWIDTH = 40, 20


def contenders() -> dict[str, Case]:
    """Both models are the true one plus noise, whose covariance is ten times as large in the rough one."""
    site = np.arange(_SITES)
    in_band = np.abs(site[:, None] - site) <= _BANDWIDTH
    root = in_band * np.random.default_rng(0).random((_SITES, _SITES)) - 0.4
    covariance = root @ root.T
    models = {
        "High fidelity": WithModelError(WELL_OBSERVED.model, covariance / 10, seed=1),
        "Low fidelity": WithModelError(WELL_OBSERVED.model, covariance, seed=2),
    }
    members = dict(zip(models, (5, 40), strict=True))
    together = Case(WELL_OBSERVED, Filter.paper(radius=HALF_WIDTH), models, members)
    return {name: together.alone(name) for name in models} | {
        POOLED: together.with_options(method="pooled"),
        METHOD_2: together.with_options(method="superensemble"),
        DEFAULT: together.by_default(),
    }
