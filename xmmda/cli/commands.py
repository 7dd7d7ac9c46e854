"""The commands. Each imports what it needs when it runs, which keeps ``--help`` quick."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from xmmda import experiments
from xmmda._version import __version__
from xmmda.cli.console import Program
from xmmda.cli.flags import (
    ANY_OBSERVATIONS,
    CLIMATOLOGY,
    FILTER,
    FORECASTS,
    OBSERVATIONS,
    PREDICTORS,
    PRODUCTS,
    RESTARTS,
    SCORING,
    TABLES,
    Command,
    Section,
)
from xmmda.cli.values import OpenChoice

_FILE = click.Path(path_type=Path, readable=False)
_FOLDER = click.Path(path_type=Path, file_okay=False)
_ABOUT_FORECASTS = (
    "FORECAST is PATH, for a model named after its file, or NAME=PATH. PATH may be a quoted pattern, "
    "for a model with a file for each member or time."
)
_FORECAST = click.Argument(["forecast"], nargs=-1, required=True)
_PER_MEMBER = click.option("--per-member", is_flag=True, help="Write OUT_000.nc, OUT_001.nc and so on.")
_OUTPUT = click.Option(
    ["-o", "--output"], type=_FILE, required=True, help="NetCDF, or else .zarr, or .csv for stations."
)
_FILTERING = (
    _FORECAST,
    _OUTPUT,
    click.Option(["--errors"], metavar="PATH", help="What 'xmmda fit' has learned."),
    click.Option(
        ["--paper"], is_flag=True, help="Start from the published filter's options, not our defaults."
    ),
    click.Option(["--workers"], type=click.IntRange(1), metavar="N", help="Run on this many threads."),
    click.Option(["--processes"], is_flag=True, help="Make the workers processes, in a local Dask cluster."),
    click.Option(["--scheduler"], metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)


@click.group("xmmda", cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xmmda")
def main() -> None:
    """Several models' ensembles in, one calibrated forecast out. To see it work, run 'xmmda demo'."""


def _filtering(*sections: Section) -> Callable[[Callable[..., None]], click.Command]:
    return main.command(
        cls=Command,
        params=list(_FILTERING),
        sections=(FORECASTS, PREDICTORS, *sections, FILTER),
        epilog=_ABOUT_FORECASTS,
    )


def _run(operation: str, given: dict[str, Any], **arguments: Any) -> None:
    from xmmda.cli.running import run

    run(operation, given, **arguments)


@_filtering(OBSERVATIONS, TABLES)
def fit(**given: Any) -> None:
    """Learn each model's bias and error from past forecasts.

    With --errors, learning goes on from that file, which may also be the output. Forecasts that it has
    already learned from are skipped with a warning.
    """
    _run("fit", given)


@_filtering(TABLES)
@_PER_MEMBER
def combine(**given: Any) -> None:
    """Combine the models into one ensemble."""
    _run("combine", given)


@_filtering(OBSERVATIONS, TABLES)
@_PER_MEMBER
def assimilate(**given: Any) -> None:
    """Combine the models and assimilate observations."""
    _run("assimilate", given)


@_filtering(OBSERVATIONS, TABLES)
@_PER_MEMBER
@click.option(
    "--delay", metavar="DURATION", help="How long before its valid time a forecast starts, as in 48h."
)
@click.option(
    "--cross-validate", type=click.Choice(["year"]), help="Forecast each year from all others: not causal."
)
def backtest(delay: str | None, cross_validate: str | None, **given: Any) -> None:
    """Combine past forecasts with only what was known then."""
    _run("backtest", given, delay=delay, cross_validate=cross_validate)


@main.command(
    cls=Command,
    params=[each for each in _FILTERING if each.name != "errors"],
    sections=(FORECASTS, PREDICTORS, OBSERVATIONS, TABLES, FILTER),
    epilog="FORECAST is NAME=PATTERN, or a quoted PATTERN whose files are named after their models.",
)
@click.option("--errors", metavar="PATH", required=True, help="What is learned; made if it does not exist.")
@click.option("--today", metavar="PATTERN", help="Combine the newest start in these files, and no later one.")
@click.option(
    "--keep",
    metavar="DURATION",
    default="14d",
    show_default=True,
    help="How far back files that are corrected or late are taken up; 0 keeps no snapshots.",
)
@click.option("--forget", metavar="DATE", multiple=True, help="Unlearn this day. Repeat for several.")
@_PER_MEMBER
def update(**given: Any) -> None:
    """Do the daily job: learn what is new, and combine the newest start.

    Name all the files so far, of which any may be late or missing. It can be run at any time, and any
    number of times. Observations from after the newest start wait for the next one.
    """
    from xmmda.cli.update import run_update

    run_update(given)


@main.command(
    cls=Command,
    params=[each for each in _FILTERING if each is not _OUTPUT],
    sections=(RESTARTS, ANY_OBSERVATIONS, TABLES, FILTER),
    epilog="FORECAST is NAME=PATTERN, a quoted pattern that matches one restart file for each member.",
)
@click.option("--state", type=_FILE, required=True, help="What the steps have learned; made by the first.")
@click.option("--into", type=_FOLDER, metavar="DIR", help="Write a copy of each file below this folder.")
@click.option("--in-place", is_flag=True, help="Replace the files instead.")
@click.option(
    "--grid", metavar="[NAME=]PATH", multiple=True, help="A file with the coordinates that the restarts lack."
)
@click.option("--time", metavar="DATE", help="The restarts' time, if they do not say.")
@click.option(
    "--crashed",
    type=click.Choice(["stop", "replace", "drop"]),
    default="stop",
    show_default=True,
    help="What to do about a member whose file is missing, cut short, behind the others or all NaN.",
)
@click.option(
    "--innovations", type=_FILE, help="Write every observation, with its status, to this NetCDF file."
)
def step(**given: Any) -> None:
    """Assimilate into a model's restart files, once.

    Only the analysed values change. If it is interrupted, run it again: a step is never done twice.
    """
    from xmmda.cli import stepping

    click.echo(stepping.step(given), nl=False)


@main.command(
    cls=Command,
    params=[click.Argument(["forecast"], nargs=-1, required=True, metavar="ENSEMBLE..."), _OUTPUT],
    sections=(PRODUCTS, FORECASTS, CLIMATOLOGY, TABLES),
    epilog="ENSEMBLE is a result of xmmda, or any models' files, whose members are then pooled.",
)
def products(**given: Any) -> None:
    """Write an ensemble's mean, spread, quantiles and probabilities."""
    from xmmda.cli.products import write_products

    write_products(given)


@main.command(
    cls=Command,
    params=[_FORECAST],
    sections=(SCORING, FORECASTS, OBSERVATIONS, TABLES),
    epilog=_ABOUT_FORECASTS,
)
@click.option(
    "--by",
    type=OpenChoice(["time", "init", "lead", "season", "place"]),
    metavar="NAME",
    multiple=True,
    help="A row for each time, init, lead, season or place, or each value of a coordinate such as level.",
)
@click.option(
    "--report", type=_FILE, metavar="FILE.html", help="Also write a page: the answer, and pictures."
)
@click.option("-o", "--output", type=_FILE, help="Write the scores to NetCDF, Zarr or CSV, and print none.")
def verify(by: Sequence[str], report: Path | None, output: Path | None, **given: Any) -> None:
    """Score forecasts against observations, on the same cases.

    Models are scored alone and pooled. Results of xmmda are scored beside them, and stay out of the pool.
    """
    from xmmda.cli.scoring import score

    click.echo(score(given, by, report, output), nl=False)


@main.command(cls=Command, sections=(TABLES,))
@click.argument("file", nargs=-1, required=True)
def info(file: Sequence[str], **given: Any) -> None:
    """Say how files are understood, or what errors have learned."""
    from xmmda.cli.info import described

    for pattern in file:
        click.echo(described(pattern, given))


@main.command()
@click.argument("folder", metavar="[DIR]", type=_FOLDER, default="xmmda-demo")
def demo(folder: Path) -> None:
    """Run a small simulated case, with scores and a picture.

    It needs no data or network, and writes to DIR, by default xmmda-demo.
    """
    from xmmda.cli.demo import run_demo

    run_demo(folder, main)


# Click does not rewrap a paragraph that starts with a backspace.
@main.command(epilog="\b\n" + "\n".join(f"{name:<21}{about}" for name, about in experiments.NAMES.items()))
@click.argument("name", type=click.Choice(list(experiments.NAMES)), metavar="NAME")
@click.option("-o", "--output", type=_FOLDER, metavar="DIR", required=True, help="The folder to write to.")
@click.option("--quick", is_flag=True, help="A short run, to see that it works.")
@click.option("--cycles", type=click.IntRange(1), metavar="N", help="The length, in place of the paper's.")
def experiment(name: str, output: Path, quick: bool, cycles: int | None) -> None:
    """Reproduce one of the paper's experiments."""
    click.echo(experiments.run_experiment(name, output, quick=quick, cycles=cycles))
