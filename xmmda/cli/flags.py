"""Every flag that commands share, declared once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, fields, replace
from itertools import groupby
from typing import Any

import click

from xmmda.cli.values import Reader, by_name, chains, headings, interval, names, number, numbers, word
from xmmda.options import CHOICES, Options


@dataclass(frozen=True)
class Flag:
    """``--name METAVAR``; without a metavar, the switch ``--name / --no-name``."""

    name: str
    metavar: str | None
    help: str
    read: Reader = word
    repeats: bool = False
    required: bool = False

    @property
    def spelling(self) -> str:
        return "--" + self.name.replace("_", "-")


@dataclass(frozen=True)
class Section:
    """Flags under one heading of the help."""

    title: str
    flags: Sequence[Flag]

    def chosen(self, given: dict[str, Any]) -> dict[str, Any]:
        return {flag.name: given[flag.name] for flag in self.flags if flag.name in given}


def _choices(name: str, *others: str) -> str:
    return "|".join((*CHOICES[name], *others))


FORECASTS = Section(
    "Forecasts",
    [
        Flag(
            "variable",
            "NAME,...|MODEL=NAME,...",
            "The variables to keep, or each model's name for one variable.",
            by_name(str, alone=names),
        ),
        Flag("at", "PLACES", "Take the forecasts to the stations or the grid in this table or file.", str),
    ],
)
PREDICTORS = Section(
    "Predictors",
    [
        Flag(
            "predictors",
            "PATH|NAME,...",
            "Every variable of a file or pattern, every column of a table, or these variables of the "
            "forecasts, which --variable need not list. A value is a path if it names a file, or holds a "
            "dot, a slash or a wildcard. A column that never changes at a station is static. Repeat for "
            "several.",
            str,
            repeats=True,
        )
    ],
)
OBSERVATIONS = Section(
    "Observations",
    [
        Flag("obs", "PATH", "A file, table or pattern. Repeat for several sets.", str, True, required=True),
        Flag(
            "obs_error",
            "X|VARIABLE=X,...",
            "The standard deviation of their error, in their units. Once, or once for each --obs.",
            by_name(number),
            repeats=True,
        ),
        Flag("obs_variable", "NAME,...", "The variables to keep. Once, or once for each --obs.", names, True),
        Flag(
            "obs_units",
            "UNITS|VARIABLE=UNITS,...",
            "Their units, in place of the file's. Once, or once for each --obs.",
            by_name(str),
            repeats=True,
        ),
    ],
)
RESTARTS = Section("Restarts", [replace(FORECASTS.flags[0], help="The variables to analyse.")])
ANY_OBSERVATIONS = Section(OBSERVATIONS.title, [replace(flag, required=False) for flag in OBSERVATIONS.flags])
PRODUCTS = Section(
    "Products",
    [
        Flag("quantiles", "Q,...", "Quantiles of the members, from 0 to 1.", numbers),
        Flag("above", "X,...", "The probability of a value above each of these.", numbers),
        Flag("below", "X,...", "The probability of a value below each of these.", numbers),
        Flag("terciles", "OBS", "The probability of each tercile of these observations.", str, repeats=True),
    ],
)
CLIMATOLOGY = Section(
    "Observations for --terciles",
    [
        Flag("obs_variable", "NAME,...", "The variables to keep.", names, repeats=True),
        Flag("obs_units", "UNITS|VARIABLE=UNITS,...", "In place of the file's.", by_name(str), repeats=True),
    ],
)
TABLES = Section(
    "Tables of observations and stations",
    [
        Flag("dayfirst", None, "Whether 03/04/2004 is the 3rd of April."),
        Flag("decimal", ".|,", "The decimal mark.", str),
        Flag("encoding", "NAME", "The text encoding, if it is not Unicode.", str),
        Flag(
            "columns",
            "ROLE=HEADING,...",
            "The heading of time, station, lat and so on, or a value for all rows: time=Data+Hora,lat=52.1.",
            headings,
        ),
        Flag("missing", "MARK,...", "Further numbers or texts that mark a missing value.", names),
    ],
)
SCORING = Section(
    "Scores",
    [
        Flag(
            "scores",
            "NAME,...",
            "Any of crps, crps_fair, rmse, bias, spread, brier, rps, coverage, energy and variogram.",
            names,
        ),
        Flag("thresholds", "X,...", "For brier, and for rps in place of the terciles.", numbers),
        Flag("against", "climatology|NAME", "Add the skill against this, with its 95 % interval.", str),
        Flag("weights", "area", "Weigh the cells of a latitude-longitude grid by their areas.", str),
        Flag("window", "DURATION", "Reports this near a forecast's time belong to it, such as 30min."),
        Flag("seed", "N", "The same seed gives the same intervals."),
    ],
)
# Functions and matrices need Python, and --obs-error is among the observations' flags.
_WITHOUT_FLAG = {"taper", "obs_error", "obs_covariance", "obs_operator", "maps"}
# How an option is typed, unless it is a switch or a number.
_SYNTAX: dict[str, tuple[str, Reader]] = {
    **{name: (_choices(name), word) for name in ("method", "solver", "weighting")},
    "reference": ("MODEL", str),
    "order": ("MODEL,...", names),
    "radius": ("X|NAME=X,...|auto|none", by_name(word)),
    "inflation": ("X|adaptive", word),
    "bias": (_choices("bias", "none"), word),
    "model_error": (_choices("model_error", "none", "X", "MODEL=X,..."), by_name(number, alone=word)),
    "model_error_basis": ("N", word),
    "initial_model_error": ("X|MODEL=X,...", by_name(number)),
    "static_covariance": ("N|MODEL=X,...", by_name(number, alone=word)),
    "members": ("N", word),
    "bounds": ("LOW:HIGH|VARIABLE=LOW:HIGH,...", by_name(interval)),
    "transform": (_choices("transform", "VARIABLE=NAME,..."), by_name(str)),
    "ordered": ("LOW:HIGH,...|auto|none", chains),
    "window": ("DURATION", word),
    "seed": ("N", word),
}


def _flag(option: Field[Any]) -> Flag:
    plain = {"bool": None, "float": "X"}.get(str(option.type), "X|none")
    metavar, read = _SYNTAX.get(option.name, (plain, word))
    first_sentence = re.split(r"(?<=\.)\s", option.metadata["about"])[0]
    return Flag(option.name, metavar, " ".join(first_sentence.split()), read)


FILTER = Section("Filter", [_flag(each) for each in fields(Options) if each.name not in _WITHOUT_FLAG])


class _Option(click.Option):
    """A Flag as Click needs it."""

    def __init__(self, flag: Flag, section: Section) -> None:
        self.flag, self.title = flag, section.title
        default = getattr(Options, flag.name, None)
        if isinstance(default, bool):
            default = "on" if default else "off"
        super().__init__(
            [flag.spelling if flag.metavar else f"{flag.spelling}/--no-{flag.spelling[2:]}"],
            metavar=flag.metavar,
            help=flag.help + ("" if default is None else f"  [default: {default}]"),
            multiple=flag.repeats,
            required=flag.required,
            type=flag.read if flag.metavar else None,
        )


class Command(click.Command):
    """A command with sections of flags, whose function is passed only the flags that were given."""

    def __init__(self, *args: Any, sections: Iterable[Section] = (), **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.params += [_Option(flag, section) for section in sections for flag in section.flags]

    def invoke(self, ctx: click.Context) -> Any:
        # None is a value that options take, so it cannot also stand for "not given".
        for option in self.params:
            is_default = ctx.get_parameter_source(str(option.name)) is click.core.ParameterSource.DEFAULT
            if isinstance(option, _Option) and is_default:
                del ctx.params[option.flag.name]
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        options.sort(key=lambda option: isinstance(option, _Option))
        for title, section in groupby(options, lambda option: getattr(option, "title", "Options")):
            with formatter.section(title):
                formatter.write_dl([row for option in section if (row := option.get_help_record(ctx))])
