"""Run an experiment's cases on Dask, and write its three files."""

from __future__ import annotations

from numbers import Integral
from os import PathLike
from pathlib import Path

import xarray as xr
from dask.base import compute, get_scheduler
from dask.delayed import delayed

from xmmda import __version__
from xmmda.disk.atomic import atomic_path, require_writable, write_plainly
from xmmda.exceptions import FileError, OptionError, listed
from xmmda.experiments import NAMES
from xmmda.experiments.cases import Length
from xmmda.experiments.catalogue import EXPERIMENTS
from xmmda.experiments.tables import markdown

_FEWEST_CYCLES = 4


def run(name: str, folder: str | PathLike[str], *, quick: bool, cycles: int | None) -> str:
    if name not in NAMES:
        raise OptionError(f"there is no experiment {name!r}; choose from {listed(NAMES)}")
    if cycles is not None and not (isinstance(cycles, Integral) and cycles >= _FEWEST_CYCLES):
        raise OptionError(f"cycles cannot be {cycles!r}; give a whole number of at least {_FEWEST_CYCLES}")
    experiment = EXPERIMENTS[name]
    length = experiment.quick if quick else experiment.full
    length = length if cycles is None else length.resized(cycles)
    # Before the run, so that a bad folder does not cost it.
    target = _made(folder)
    for suffix in "nc", "md", "png":
        require_writable(target / f"{name}.{suffix}")

    # The cases hold the GIL, so threads gain nothing; and a quick run is over before processes start.
    scheduler = get_scheduler() or ("synchronous" if quick else "processes")
    tasks = {label: delayed(_score, pure=False)(name, label, length) for label in experiment.cases()}
    # Dask would hand several cases to one process at a time, and leave the others idle.
    (results,) = compute(tasks, scheduler=scheduler, chunksize=1)
    scores = xr.concat(list(results.values()), "case", join="outer").assign_coords(case=list(results))
    scores.attrs = {"title": NAMES[name], "source": f"xmmda {__version__}", "comment": _described(length)}

    table = f"{NAMES[name]}. {_described(length)} Time means ± standard errors.\n\n"
    table += markdown(experiment.columns(scores))
    write_plainly(scores, target / f"{name}.nc")
    with atomic_path(target / f"{name}.md") as path:
        path.write_text(table, encoding="utf-8")
    with atomic_path(target / f"{name}.png") as path:
        experiment.drawn(scores).savefig(path)
    return table


def _score(name: str, label: str, length: Length) -> xr.Dataset:
    """Takes names, so that nothing large has to reach the worker."""
    experiment = EXPERIMENTS[name]
    return experiment.score(experiment.cases()[label].lasting(length), length)


def _made(folder: str | PathLike[str]) -> Path:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: cannot make this folder ({error.strerror}); choose another") from error
    return path


def _described(length: Length) -> str:
    rate = f", with Q learned at a rate of {length.model_error_rate:g}" if length.model_error_rate else ""
    part = "All" if length.scored == length.cycles else f"The last {length.scored:,} of"
    return f"{part} {length.cycles:,} cycles{rate}."
