"""Every flag that commands share, declared once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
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
        Flag("variable", "NAME,...|MODEL=NAME,...", "The variables to keep.", by_name(str, alone=names)),
        Flag("at", "PLACES", "Take the forecasts to the stations or the grid in this table or file.", str),
    ],
)
PREDICTORS = Section(
    "Predictors",
    [
        Flag(
            "predictors",
            "PATH|NAME,...",
            "A file, table or pattern, or variables of the forecast. Repeat for several.",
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
            "The heading of time, station, lat and so on, or a value for all rows.",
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
FILTER = Section(
    "Filter",
    [
        Flag("method", _choices("method"), "Whose members carry the result."),
        Flag("reference", "MODEL", "The reference model.", str),
        Flag("order", "MODEL,...", "The order in which models are taken in.", names),
        Flag(
            "radius",
            "X|NAME=X,...|auto|none",
            "The localisation half-width, in km or the coordinate's units.",
            by_name(word),
        ),
        Flag("cross_variable", "X", "The factor on covariances between variables, from 0 to 1."),
        Flag("solver", _choices("solver"), "Dense is the paper's; local is linear in the state's size."),
        Flag("weighting", _choices("weighting"), "How the models' weights are found."),
        Flag("correlated_errors", None, "Learn how errors are related between models and places."),
        Flag("inflation", "X|adaptive", "The factor on the combined covariance."),
        Flag("local_inflation", None, "Let adaptive inflation vary in space."),
        Flag(
            "relaxation", "X|none", "The share by which the analysis's spread is relaxed to the forecast's."
        ),
        Flag("bias", _choices("bias", "none"), "How bias is learned."),
        Flag(
            "model_error",
            _choices("model_error", "none", "X", "MODEL=X,..."),
            "How model error is learned, or its variance.",
            by_name(number, alone=word),
        ),
        Flag("model_error_basis", "N", "Learn model error in constant blocks of this side."),
        Flag(
            "initial_model_error", "X|MODEL=X,...", "The variance that learning starts at.", by_name(number)
        ),
        Flag("centred_noise", None, "Keep sampled model error from moving the mean."),
        Flag("bias_rate", "X|none", "The weight of the newest time in the bias."),
        Flag("model_error_rate", "X|none", "The weight of the newest time in the model error."),
        Flag("inflation_rate", "X|none", "The weight of the newest time in the inflation."),
        Flag("obs_error_rate", "X|none", "The same in a step's factor on their error; 0 takes it as stated."),
        Flag(
            "static_covariance",
            "N|MODEL=X,...",
            "Fixed covariances: the number of forecasts to average, or each model's variance.",
            by_name(number, alone=word),
        ),
        Flag("members", "N", "The size of the result."),
        Flag("bounds", "LOW:HIGH|VARIABLE=LOW:HIGH,...", "Either end may be empty.", by_name(interval)),
        Flag(
            "transform",
            _choices("transform", "VARIABLE=NAME,..."),
            "The scale on which a bounded variable is modelled.",
            by_name(str),
        ),
        Flag(
            "ordered",
            "LOW:HIGH,...|auto|none",
            "Variables of which each is at most the next, such as d2m:t2m.",
            chains,
        ),
        Flag("window", "DURATION", "Reports this near a forecast's time belong to it, such as 30min."),
        Flag("superob", "X|none", "Average each set's reports in boxes of this size, in --radius's units."),
        Flag("gross_error", "X|none", "The standard deviations beyond which an observation is suspect."),
        Flag("seed", "N", "The same seed gives the same numbers."),
    ],
)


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
