"""Run one case, and keep only its series of scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xmmda import Filter, verify
from xmmda.experiments.cases import Case, Length, World
from xmmda.models import Lorenz96, TwinExperiment

_KEPT = ["crps", "rmse", "spread"]


def score_cycles(case: Case, length: Length) -> xr.Dataset:
    """Assimilate, and score the ``forecast`` and ``analysis`` stages. The filter's history comes too."""
    twin = _as_resolved(case, case.world.twin(case.members, length.cycles))
    initial, obs, errors = twin.initial, twin.obs, None
    if case.warm_up:
        half = length.cycles // 2
        errors = case.warm_up.cycle(case.models, initial, obs.isel(time=slice(half)), progress=False).errors
        # The ensembles start afresh, as far from the truth as they were at first.
        first, later = (twin.truth.isel(time=cycle, drop=True) for cycle in (0, half))
        initial, obs = initial - first + later, obs.isel(time=slice(half, None))
    run = case.filter.cycle(case.models, initial, obs, errors=errors, progress=False)
    tail = {"time": slice(-length.scored, None)}
    stages: dict[str, Any] = {"analysis": run.analysis, "forecast": run.forecast}
    scores = [_verified(members.isel(tail), twin.truth, ["time"]) for members in stages.values()]
    learned = run.history[["inflation", "model_error", "weight"]].isel(tail)
    return _by_cycle(_stacked(scores, "stage", list(stages)).merge(learned), "time", length)


@dataclass(frozen=True, eq=False)
class ScoreForecasts:
    """Forecast from every cycle of an earlier analysis, which ``analyser`` makes with the true model.

    ``steps`` are the leads, in intervals between observations. The analysis has ``members`` members, which
    the models share out, so all cases start from the same ones.
    """

    analyser: Filter
    members: int
    steps: Sequence[int]
    recursive: bool

    def __call__(self, case: Case, length: Length) -> xr.Dataset:
        world = case.world
        twin, analysis = _analysed(self, world, length.cycles)
        twin = _as_resolved(case, replace(twin, initial=_shared_out(analysis, case)))
        leads = np.round(world.interval * np.array(self.steps), 9)
        run = case.filter.forecast(
            case.models, twin.initial, leads, twin.obs, recursive=self.recursive, progress=False
        )
        tail = {"init": slice(-length.scored, None)}
        scores = _verified(run.forecast.isel(tail), twin.truth, ["init", "lead"])
        return _by_cycle(scores, "init", length)


@lru_cache(maxsize=1)
def _analysed(score: ScoreForecasts, world: World, cycles: int) -> tuple[TwinExperiment, Any]:
    """Kept, since the next case starts from the same analyses."""
    twin = world.twin({"truth": score.members}, cycles + max(score.steps))
    obs = twin.obs.isel(time=slice(cycles))
    return twin, score.analyser.cycle({"truth": world.model}, twin.initial, obs, progress=False).analysis


def _shared_out(analysis: xr.DataArray, case: Case) -> xr.DataArray:
    analysis = analysis.drop_vars("source_model", errors="ignore").drop_attrs(deep=False)
    ends = np.cumsum(list(case.members.values()))
    shares = [
        analysis.isel(member=slice(end - size, end)).assign_coords(member=np.arange(size))
        for end, size in zip(ends, case.members.values(), strict=True)
    ]
    return xr.concat(shares, "model", join="outer").assign_coords(model=list(case.members))


def _as_resolved(case: Case, twin: TwinExperiment) -> TwinExperiment:
    """Take the small scales from the models that lack them, and from everything if all of them do."""
    if "scale" not in twin.truth.dims:
        return twin
    coarse = [name for name, model in case.models.items() if isinstance(model, Lorenz96)]
    if len(coarse) == len(case.models):
        return TwinExperiment(*(part.sel(scale=[0]) for part in (twin.truth, twin.obs, twin.initial)))
    lacking = twin.initial["model"].isin(coarse) & (twin.initial["kind"] == "y")
    return replace(twin, initial=twin.initial.where(~lacking))


def _verified(ensemble: Any, truth: xr.DataArray, by: Sequence[str]) -> xr.Dataset:
    """Scores against the truth; of x and y apart, along ``kind``, if there are two scales."""
    if "scale" not in truth.dims:
        return verify(ensemble, truth, by=by)[_KEPT].isel(forecast=0).reset_coords(drop=True)
    kinds = np.unique(truth["kind"]).tolist()
    parts = [verify(ensemble, truth.isel(scale=truth["kind"].values == kind), by=by)[_KEPT] for kind in kinds]
    return _stacked([part.isel(forecast=0).reset_coords(drop=True) for part in parts], "kind", kinds)


def _stacked(parts: Sequence[xr.Dataset], dim: Hashable, labels: Sequence[str]) -> xr.Dataset:
    return xr.concat(parts, dim, join="exact").assign_coords({dim: labels})


def _by_cycle(scores: xr.Dataset, dim: str, length: Length) -> xr.Dataset:
    cycles = np.arange(length.cycles - length.scored, length.cycles) + 1
    return scores.rename({dim: "cycle"}).assign_coords(cycle=cycles)
