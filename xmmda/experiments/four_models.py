"""The cases with four Lorenz-96 models, each of which has the true forcing on a quarter of the ring."""

from __future__ import annotations

from dataclasses import replace
from itertools import permutations

import numpy as np

from xmmda import Filter
from xmmda.experiments.cases import DEFAULT, Case, World
from xmmda.models import Lorenz96

POOLED, METHOD_1, METHOD_2 = "Pooled", "Method 1", "Method 2"
ORDER = "Order "
HALF_WIDTH = 4
ALL_MEMBERS = 80

OBSERVED = World(Lorenz96(np.repeat([8.0, 10.0, 12.0, 14.0], 10)), interval=0.2, obs_error=0.5)
# Forecasts start from analyses of better observations.
WELL_OBSERVED = replace(OBSERVED, obs_error=0.1**0.5)

BY_FORCING = ("F = 8", "F = 10", "F = 12", "F = 14")
# In the order in which the paper takes them in.
_FORCINGS = (8, 12, 14, 10)


def contenders(
    world: World = OBSERVED, model_error_basis: int | None = None, dt: float = Lorenz96.dt
) -> dict[str, Case]:
    """Each model alone with as many members as the four together, and the ways to join them."""
    paper = Filter.paper(radius=HALF_WIDTH, model_error_basis=model_error_basis)
    models = {f"F = {forcing}": Lorenz96(forcing, dt=dt) for forcing in _FORCINGS}
    together = Case(world, paper, models, dict.fromkeys(models, ALL_MEMBERS // len(models)))
    methods = {POOLED: "pooled", METHOD_1: "reference", METHOD_2: "superensemble"}
    alone = {name: together.alone(name, ALL_MEMBERS) for name in BY_FORCING}
    joined = {label: together.with_options(method=method) for label, method in methods.items()}
    return alone | joined | {DEFAULT: together.by_default()}


def convergence() -> dict[str, Case]:
    cases = contenders()
    return {label: cases[label] for label in (POOLED, METHOD_2)}


def orders() -> dict[str, Case]:
    cases = contenders()
    method_1, *_ = map(cases.pop, (METHOD_1, METHOD_2, DEFAULT))
    return cases | {
        ORDER + ", ".join(name.removeprefix("F = ") for name in order): method_1.with_options(order=order)
        for order in permutations(BY_FORCING)
    }


def partial() -> dict[str, Case]:
    world = replace(OBSERVED, observed={"site": slice(None, None, 2)})
    # Half of the sites cannot determine a full Q, so it is constant on blocks of ten sites.
    # Members now and then stray to 50 and more, where the paper's time step of 0.05 is unstable.
    return contenders(world, model_error_basis=10, dt=0.025)


def forecasts() -> dict[str, Case]:
    return contenders(WELL_OBSERVED)


def static() -> dict[str, Case]:
    method_1 = contenders()[METHOD_1]
    early = method_1.with_options(static_covariance=100)
    # The covariances include Q, so those of the first hundred cycles keep its starting value for ever.
    settled = replace(early, warm_up=method_1.filter)
    return {
        "Static": settled,
        "Static, from the first cycles": early,
        "Flow-dependent": method_1,
        DEFAULT: method_1.by_default(),
    }
