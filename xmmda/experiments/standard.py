"""The usual Lorenz-96 benchmark, which needs nothing of the paper but its square-root step."""

from __future__ import annotations

from xmmda import Filter
from xmmda.experiments.cases import DEFAULT, Case, World
from xmmda.models import Lorenz96

# DAPPER's settings for its LETKF. It inflates the anomalies, and xmmda the covariance.
_HALF_WIDTH = 7.28
_INFLATION = 1.04**2


def variants() -> dict[str, Case]:
    model = Lorenz96(8.0)
    perfect = Filter.paper(radius=_HALF_WIDTH, model_error=None)
    case = Case(World(model, interval=0.05, obs_error=1.0), perfect, {"true": model}, {"true": 7})
    return {
        f"{solver.capitalize()} solver, {kind} inflation": case.with_options(
            solver=solver, inflation=inflation
        )
        for solver in ("local", "dense")
        for kind, inflation in (("fixed", _INFLATION), ("adaptive", "adaptive"))
    } | {DEFAULT: case.by_default()}
