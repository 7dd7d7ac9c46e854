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
_ABOUT_FORECASTS = """FORECAST is PATH, for a model named after its file or for all the models in it, or
NAME=PATH. Repeat a name to add files to that model. PATH may be a URL, a folder of GRIB files, or a quoted
pattern, for a model with a file for each member or time. A pattern with no name gives a model for each file,
or one model if no two files hold the same member at the same time. Start it with ./ if its first part holds
an equals sign."""
_ABOUT_ALL = """'python -m xmmda' is the same program. The filter's flags are the options of xmmda.Filter,
with hyphens for underscores; those that take functions or matrices need Python. With --paper, other flags
are laid over the published filter's options. Values are written as in '--bounds 0:' for (0, None),
'--bounds rain=0:,rh=0:100' or '--radius horizontal=300,level=2' for a mapping, '--ordered d2m:t2m,tmin:tmax'
for a list of pairs, and '--radius none' for None.

Output is refused before any work if it cannot be written, or if it is an input, holds one or lies inside one,
also through links and patterns. A Zarr store is replaced whole, so it counts as holding all of its groups. A
new file may go into a folder of GRIB files, or into a store whose other groups are read. A command that fails
or is stopped leaves its output as it was, or else whole.

Inputs under 100 MB are read into memory, and larger ones go through Dask's threads, one for each core.
--workers, --processes and --scheduler change where the work runs, and never the numbers. 'fit' and 'backtest'
learn from one time after another, so their workers share out only the leads and the tiles of a large state. A
cluster needs the distributed extra, and its workers need xmmda and the inputs at the same paths. A terminal
shows one progress bar, and is told if Numba is compiling, as it does on first use.

Errors, warnings and the tally of observations are single lines on standard error. XMMDA_TRACEBACK=1 shows
where an unforeseen error arose. The exit status is 0 if the work is done, perhaps with warnings; 1 if a file
cannot be read, used or written; 2 if a flag or its value is wrong; and 130 after Ctrl-C or SIGTERM."""
_FORECAST = click.Argument(["forecast"], nargs=-1, required=True)
_PER_MEMBER = click.option(
    "--per-member",
    is_flag=True,
    help="Write OUT_000.nc, OUT_001.nc and so on, and remove those left from a larger ensemble. They are "
    "replaced together; if a kill leaves old beside new, with a .journal file, run the command again.",
)
_OUTPUT = click.Option(
    ["-o", "--output"], type=_FILE, required=True, help="NetCDF, or else .zarr, or .csv for stations."
)
_FILTERING = (
    _FORECAST,
    _OUTPUT,
    click.Option(["--errors"], metavar="PATH", help="What 'xmmda fit' has learned."),
    click.Option(["--paper"], is_flag=True, help="Start from the published filter's options."),
    click.Option(["--workers"], type=click.IntRange(1), metavar="N", help="Run on this many threads."),
    click.Option(["--processes"], is_flag=True, help="Make the workers processes, in a local Dask cluster."),
    click.Option(["--scheduler"], metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)


@click.group(
    "xmmda", cls=Program, epilog=_ABOUT_ALL, context_settings={"help_option_names": ["-h", "--help"]}
)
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
    already learned from are skipped with a warning. A second run on the same output waits for the first, for
    an hour at most.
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
    epilog="""FORECAST is NAME=PATTERN, or a quoted PATTERN whose files are named after their models, less any
date: gefs_20240302.nc and gefs/20240302.nc both belong to gefs. A model with a file for each member or lead,
or with an ending such as _v2, needs NAME=PATTERN. Of --predictors, each run reads the files that have its
start or its times, and those with no time.

Models that start less than a day apart and reach the same times are one run, which starts with the earliest.
While such a model is awaited, nothing after its usual start is learned. If no start has several leads, each
valid time is a run, and the errors are not by lead. If files state no start, each day's times are a run,
which may know all earlier times. All models must have the same calendar. Where times are plain numbers, each
start counts as a day of --keep, and --forget does not apply.

A file that comes again under another name counts once, with a warning. If the values differ, and the names
only in their date or by an ending such as _v2, the later file counts. A table whose last line is unfinished
is tried again next time, until it has been left alone for an hour. Of a file over 100 MB that keeps growing,
only the times within --keep are checked for changes. Errors that know a time after the newest start are
refused; use 'xmmda backtest' for the past.

Beside errors.nc, the file .errors.nc.index lists each input's times and digests, so that only new, changed
and unverified files are opened. It may be deleted. The folder .errors.nc.history holds the snapshots, and
forgotten.txt, whose dates are left out for as long as they are listed.""",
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
@click.option(
    "--forget",
    metavar="DATE",
    multiple=True,
    help="Unlearn the forecasts valid on this day, and deleted files of its runs. Repeat for several.",
)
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
    epilog="""FORECAST is NAME=PATTERN, a quoted pattern that matches one restart file for each member. Files
are NetCDF, or plain HDF5 with the hdf5 extra. A member's file counts as missing if its folder matches the
pattern, if the numbering has a gap, or if the last step had it.

A file for --grid lends its coordinates and masks. If it has a variable of the same name and shape as a
restart's, it also lends that variable's dimensions and attributes. If a variable has a dimension for the
model's time levels, give the observations a coordinate that chooses one.""",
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
    """Write an ensemble's mean, spread, quantiles and probabilities.

    Each variable NAME gives NAME_mean and NAME_spread, the standard deviation with n - 1. The flags add
    NAME_quantile along 'quantile', linear between members; NAME_above and NAME_below along 'threshold' (with
    both, the second is along 'threshold_below'); and NAME_tercile along 'category'. CDO reads each of these
    dimensions as levels, so for CDO select one level of the model, and one lead or one start.
    """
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
    The table is in the units of the first forecast.

    The report is one HTML page with no scripts and nothing to fetch. For each variable it says whether the
    best result of xmmda, or else the best forecast, has a lower CRPS than --against, the pooled models, the
    best model and climatology, and by how much. The pictures that the data allow follow, and then the table.
    """
    from xmmda.cli.scoring import score

    click.echo(score(given, by, report, output), nl=False)


@main.command(cls=Command, sections=(TABLES,))
@click.argument("file", nargs=-1, required=True)
def info(file: Sequence[str], **given: Any) -> None:
    """Say how files are understood, or what errors have learned.

    It lists models, members, quantities, grid and times, and each decision made in reading, without reading
    the gridded fields. Of errors, or of innovations, it prints the summary.
    """
    from xmmda.cli.info import described

    for pattern in file:
        click.echo(described(pattern, given))


@main.command()
@click.argument("folder", metavar="[DIR]", type=_FOLDER, default="xmmda-demo")
def demo(folder: Path) -> None:
    """Run a small simulated case, with scores and a picture.

    It needs no data or network, and writes to DIR, by default xmmda-demo. It replaces only files that it made
    and that have not changed since.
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
    """Reproduce one of the paper's experiments.

    It writes NAME.nc, NAME.png and NAME.md. --cycles scores the same share of the run as the paper does.
    --quick learns Q twenty times as fast, and its numbers mean little.
    """
    click.echo(experiments.run_experiment(name, output, quick=quick, cycles=cycles))
