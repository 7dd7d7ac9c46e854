"""Each experiment's cases, lengths, table and figure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from xmmda import Filter
from xmmda.experiments import fidelities, figures, four_models, standard, tables, two_scales
from xmmda.experiments.cases import Case, Length
from xmmda.experiments.scoring import ScoreForecasts, score_cycles


@dataclass(frozen=True)
class Experiment:
    """Without a ``figure``, the table is drawn."""

    cases: Callable[[], Mapping[str, Case]]
    full: Length
    quick: Length
    score: Callable[[Case, Length], xr.Dataset] = score_cycles
    columns: Callable[[xr.Dataset], tables.Columns] = tables.by_stage
    figure: Callable[[xr.Dataset], Figure] | None = None

    def drawn(self, scores: xr.Dataset) -> Figure:
        return self.figure(scores) if self.figure else figures.compared(self.columns(scores))


def _quick(cycles: int) -> Length:
    """At the paper's rate, Q would hardly leave its start in so few cycles."""
    return Length(cycles, max(cycles // 2, 2), model_error_rate=0.02)


def _by_lead(
    cases: Callable[[], Mapping[str, Case]],
    full: Length,
    quick: Length,
    score: ScoreForecasts,
    shown: Callable[[xr.Dataset], xr.DataArray] = lambda scores: scores["crps"],
    name: str = "CRPS",
) -> Experiment:
    return Experiment(
        cases,
        full,
        quick,
        score,
        lambda scores: tables.by_lead(shown(scores), name),
        lambda scores: figures.by_lead(shown(scores), name),
    )


_ASSIMILATION, _FORECASTING = Length(10_000, 2_000), Length(5_000, 3_000)
_perfect = partial(Filter.paper, model_error=None)
_one_scale = partial(
    ScoreForecasts, _perfect(radius=four_models.HALF_WIDTH), four_models.ALL_MEMBERS, steps=range(1, 6)
)
_RECURSIVE = _one_scale(recursive=True)

EXPERIMENTS = {
    "parametric": Experiment(four_models.contenders, _ASSIMILATION, _quick(60)),
    "convergence": Experiment(
        four_models.convergence,
        Length(10_000, 10_000),
        Length(100, 100, model_error_rate=0.02),
        columns=tables.by_period,
        figure=figures.convergence,
    ),
    "orders": Experiment(four_models.orders, _ASSIMILATION, _quick(10)),
    "partial": Experiment(four_models.partial, _ASSIMILATION, _quick(60)),
    "leads": _by_lead(four_models.forecasts, _FORECASTING, _quick(12), _one_scale(recursive=False)),
    "recursive": _by_lead(four_models.forecasts, _FORECASTING, _quick(12), _RECURSIVE),
    "static": Experiment(four_models.static, _ASSIMILATION, Length(240, 20, model_error_rate=0.02)),
    "fidelity": _by_lead(fidelities.contenders, _FORECASTING, _quick(20), _RECURSIVE),
    "two-scale": Experiment(two_scales.analyses, Length(2_000, 500), _quick(16), columns=tables.by_scale),
    "two-scale-forecasts": _by_lead(
        two_scales.forecasts,
        Length(500, 200),
        _quick(6),
        ScoreForecasts(_perfect(radius=two_scales.RADIUS), 40, steps=range(1, 5), recursive=True),
        lambda scores: scores["rmse"].sel(kind="x"),
        "RMSE in x",
    ),
    "standard": Experiment(standard.variants, Length(5_000, 4_500), Length(200, 150)),
}
