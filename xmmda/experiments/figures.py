"""The experiments' figures. Error bars are two standard errors either side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xmmda.experiments.cases import DEFAULT
from xmmda.experiments.four_models import BY_FORCING, METHOD_1, METHOD_2, ORDER, POOLED
from xmmda.experiments.statistics import mean_and_error
from xmmda.experiments.tables import Columns

# Okabe and Ito's colours, which the colour-blind can tell apart.
_JOINED = {POOLED: "#000000", METHOD_1: "#0072B2", METHOD_2: "#D55E00", DEFAULT: "#7B3294"}
_OTHERS = ("#E69F00", "#009E73", "#CC79A7", "#56B4E9")
_MARKERS = "os^vDPX*"


def compared(columns: Columns) -> Figure:
    """A panel for each column of the table, and a row in it for each case."""
    cases = next(iter(columns.values()))["case"].values.tolist()
    figure = _figure(height=1.2 + 0.2 * len(cases))
    panels = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for axes, (heading, series) in zip(panels, columns.items(), strict=True):
        means, errors = mean_and_error(series)
        for row, case in enumerate(cases):
            colour = _JOINED.get(METHOD_1 if case.startswith((ORDER, METHOD_1)) else case, "#888888")
            axes.errorbar(means.values[row], row, xerr=2 * errors.values[row], fmt="o", ms=4, color=colour)
        axes.set(xlabel=heading, ylim=(len(cases) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=3)
        axes.grid(color="#EEEEEE")
    panels[0].set_yticks(range(len(cases)), cases)
    return figure


def by_lead(series: xr.DataArray, name: str) -> Figure:
    """The scores, and beside them the same as a ratio, which shows the short leads too."""
    figure = _figure(height=3.4)
    absolute, relative = figure.subplots(1, 2)
    means, errors = mean_and_error(series)
    cases, leads = series["case"].values.tolist(), series["lead"].values
    best_alone = means.drop_sel(case=list(_JOINED), errors="ignore").min("case")
    for case, colour, marker in zip(cases, _colours(cases), _MARKERS, strict=False):
        mean = means.sel(case=case)
        style = {"color": colour, "marker": marker, "ms": 4, "lw": 1}
        absolute.errorbar(leads, mean, 2 * errors.sel(case=case), label=case, **style)
        relative.plot(leads, mean / best_alone, **style)
    absolute.set(xlabel="Lead time", ylabel=f"Forecast {name}")
    relative.set(xlabel="Lead time", ylabel="Ratio to the best single model")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def convergence(scores: xr.Dataset) -> Figure:
    figure = _figure(height=3.4)
    learned, skill = figure.subplots(1, 2)
    model_error = scores["model_error"].sel(case=METHOD_2, model=list(BY_FORCING))
    _lines(learned, model_error, "model", f"Mean model error variance, {METHOD_2}")
    window = max(scores.sizes["cycle"] // 50, 1)
    crps = scores["crps"].sel(stage="analysis").coarsen(cycle=window, boundary="trim").reduce(np.mean)
    _lines(skill, crps, "case", f"Analysis CRPS, means of {window} cycles")
    return figure


def _lines(axes: Axes, series: xr.DataArray, dim: str, label: str) -> None:
    names = series[dim].values.tolist()
    for name, colour in zip(names, _colours(names), strict=True):
        axes.plot(series["cycle"], series.sel({dim: name}), color=colour, label=name, lw=1.2)
    axes.set(xlabel="Cycle", ylabel=label)
    axes.legend(frameon=False, ncols=2)


def _figure(height: float) -> Figure:
    return Figure(figsize=(9, height), dpi=90, layout="constrained")


def _colours(cases: Sequence[str]) -> list[str]:
    others = iter(_OTHERS)
    return [_JOINED.get(case) or next(others) for case in cases]
