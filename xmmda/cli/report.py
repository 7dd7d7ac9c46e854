"""The page of ``verify --report``: one HTML file, with no scripts and nothing to fetch."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from xmmda._version import __version__
from xmmda.cli.score_table import score_rows
from xmmda.files import Ensembles, atomic_path
from xmmda.inputs.observation_record import Obs
from xmmda.plots import skill
from xmmda.plots.scores import draw_ranks, draw_spread
from xmmda.verification.scores import cases, verify

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Verification</title>
<style>
body {{ font-family: system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.3rem 0.8rem; text-align: right; border-bottom: 1px solid #ccc; }}
th:first-child, td:first-child {{ text-align: left; }}
figure {{ margin: 2rem 0; }}
img {{ width: 100%; }}
</style>
</head>
<body>
<h1>Verification</h1>
<p>All forecasts are scored on the same cases. Lower CRPS and RMSE are better, and a calibrated ensemble's
spread is near its RMSE. <em>pooled</em> is all the models' members, unweighted.</p>
{body}
<footer>Made by xmmda {version}.</footer>
</body>
</html>
"""


def write_report(path: Path, scores: xr.Dataset, forecasts: Mapping[str, Ensembles], obs: Obs) -> None:
    body = "\n".join([_table(scores), *_pictures(scores, forecasts, obs)])
    with atomic_path(path) as temporary:
        temporary.write_text(_PAGE.format(body=body, version=__version__), "utf-8", errors="replace")


def _table(scores: xr.Dataset) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    headings, *rows = score_rows(scores)
    return "\n".join(["<table>", row(headings, "th"), *(row(cells, "td") for cells in rows), "</table>"])


def _pictures(scores: xr.Dataset, forecasts: Mapping[str, Ensembles], obs: Obs) -> Iterator[str]:
    table = cases(forecasts, obs)
    by = [dim for dim in ("lead", "time") if dim in table and table[dim].notna().all()]
    by = [dim for dim in by if table[dim].nunique() > 1][:1]
    series = verify(forecasts, obs, by=by) if by else scores
    against = "pooled" if "pooled" in series["forecast"].values else None
    about_skill = "Skill: above zero is better than pooling." if against else "CRPS: lower is better."
    for variable, rows in table.groupby("variable"):
        yield f"<h2>{escape(variable)}</h2>"
        yield _figure(partial(skill, series, against=against, variable=variable), about_skill)
        if (rows["variance"] > 0).any():
            about_ranks = "Rank histogram: flat if calibrated, a U if too narrow, a slope if biased."
            yield _figure(partial(draw_ranks, table, variable), about_ranks)
            about_spread = "Error against spread: on the diagonal if calibrated, above it if too narrow."
            yield _figure(partial(draw_spread, table, variable), about_spread)


def _figure(draw: Callable[..., object], caption: str) -> str:
    figure, image = Figure((8, 3.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
