"""The filter's options: each one's type, default, rule and description.

``Filter``'s docstring and the command line's flags are made from them.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, Literal, Self, TypedDict, TypeVar, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmmda.exceptions import OptionError, listed

Method = Literal["auto", "reference", "superensemble", "direct", "pooled"]
Solver = Literal["auto", "dense", "local"]
Weighting = Literal["shrunk", "matrix", "pointwise"]
Bias = Literal["varying", "constant"]
Form = Literal["compact", "full", "diagonal"]
Transform = Literal["auto", "none", "sqrt", "cbrt", "fourth_root", "log"]
Radius = float | Mapping[str, float | None] | Literal["auto"] | None
Covariance = ArrayLike | xr.DataArray | xr.Dataset | Mapping[str, Any]
Bounds = tuple[float | None, float | None]
Ordered = Sequence[Sequence[str]] | Literal["auto"] | None
ObsError = float | xr.DataArray | Mapping[str, float | xr.DataArray] | None
Duration = str | float | timedelta | np.timedelta64
Operator = Callable[[Any], Any]
# Whether a value is valid, and what to give instead.
Rule = tuple[Callable[[Any], bool], str]
Default = TypeVar("Default")

CHOICES: dict[str, tuple[str, ...]] = {
    "method": get_args(Method),
    "solver": get_args(Solver),
    "weighting": get_args(Weighting),
    "bias": get_args(Bias),
    "model_error": get_args(Form),
    "transform": get_args(Transform),
}
# The power of each.
TRANSFORMS = {"none": 1, "sqrt": 1 / 2, "cbrt": 1 / 3, "fourth_root": 1 / 4, "log": 0}


class Keywords(TypedDict, total=False):
    """``Options`` as keyword arguments, which a type checker cannot derive. A test keeps the two equal."""

    method: Method
    reference: str | None
    order: Sequence[str] | None
    radius: Radius
    cross_variable: float
    taper: ArrayLike | None
    solver: Solver
    weighting: Weighting
    correlated_errors: bool
    inflation: Literal["adaptive"] | float
    local_inflation: bool
    relaxation: float | None
    bias: Bias | None
    model_error: Form | Covariance | None
    model_error_basis: int | ArrayLike | None
    initial_model_error: Covariance
    centred_noise: bool
    bias_rate: float | None
    model_error_rate: float | None
    inflation_rate: float | None
    obs_error_rate: float | None
    static_covariance: int | Covariance | None
    members: int | None
    bounds: Bounds | Mapping[str, Bounds] | None
    transform: Transform | Mapping[str, Transform]
    ordered: Ordered
    obs_error: ObsError
    obs_covariance: ArrayLike | None
    obs_operator: Operator | None
    maps: Mapping[str, Operator] | None
    window: Duration | None
    superob: float | None
    gross_error: float | None
    seed: int


PAPER = Keywords(
    weighting="matrix",
    correlated_errors=False,
    local_inflation=False,
    bias=None,
    model_error="full",
    initial_model_error=0.1,
    centred_noise=False,
    model_error_rate=1e-3,
    inflation_rate=1e-2,
    gross_error=None,
)


def is_word(value: object, *words: str) -> bool:
    """Equality that is safe when an option holds an array."""
    return isinstance(value, str) and value in words


def duration_seconds(value: Any) -> float:
    """A duration in seconds, or a plain number as it is. NaN for all else, such as text with no unit."""
    try:
        if isinstance(value, str | timedelta | np.timedelta64):
            has_unit = not isinstance(value, str) or any(c.isalpha() or c == ":" for c in value)
            return float(pd.Timedelta(value) / pd.Timedelta(seconds=1)) if has_unit else np.nan
    except (ValueError, OverflowError):
        return np.nan
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan


def _number(value: Any, low: float = 0, high: float = np.inf) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(low < float(value) <= high)


def _count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _each(is_valid: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: all(map(is_valid, value.values())) if isinstance(value, Mapping) else is_valid(value)


def _deviation(value: Any) -> bool:
    return isinstance(value, xr.DataArray) or (_number(value, -np.inf, np.finfo(float).max) and value >= 0)


def _interval(value: Any) -> bool:
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    low, high = (
        default if end is None else end for end, default in zip(value, (-np.inf, np.inf), strict=True)
    )
    return isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high)


def _chain(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) > 1 and all(isinstance(n, str) for n in value)


def _choice(name: str, *, optional: bool = False) -> Rule:
    words = CHOICES[name]
    return (
        lambda v: is_word(v, *words) or (optional and v is None),
        f"one of {listed(words)}" + ", or None" * optional,
    )


_SWITCH = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_RATE = (
    lambda v: v is None or _number(v, 0, 1),
    "a rate above 0 and at most 1, or None to choose it from the data",
)
_ANYTHING: Rule = (lambda _: True, "")


def _option(default: Default, rule: Rule, about: str) -> Default:
    """A field of ``Options``. The first sentence of ``about`` is also the help of its flag."""
    return field(default=default, metadata={"rule": rule, "about": about})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The fields of ``Filter``."""

    method: Method = _option(
        "auto",
        _choice("method"),
        """Whose members carry the result. ``"reference"`` is the paper's Method 1, which keeps the reference
        model's members, and ``"superensemble"`` its Method 2, which keeps every model's. ``"direct"`` is the
        closed form, and ``"pooled"`` the unweighted ensemble. ``"auto"`` is the superensemble, or Method 1
        for matrix weights across grids. In a cycle, the pooled ensemble learns the default's drift, model
        error and inflation, but every member counts alike and each model keeps its own mean.""",
    )
    reference: str | None = _option(
        None,
        (lambda v: v is None or isinstance(v, str), "a model's name"),
        """The reference model, on whose grid the result lies. Across grids it is by default the finest of the
        models that cover the most. ``errors`` remember a reference that was named.""",
    )
    order: Sequence[str] | None = _option(
        None,
        (
            lambda v: v is None or (isinstance(v, list | tuple) and len(set(v)) == len(v)),
            "a list that names each model once",
        ),
        """The order in which the models are taken in. By default it is the input's.""",
    )
    radius: Radius = _option(
        "auto",
        (
            lambda v: is_word(v, "auto") or _each(lambda r: r is None or _number(r))(v),
            "a positive half-width, a mapping of them, None or 'auto'",
        ),
        """The half-width of the Gaspari-Cohn taper, in km or the coordinate's units. The taper is zero at
        twice the radius. ``"auto"`` takes a horizontal one from the ensembles' correlations and, in a cycle,
        the innovations. It is one number for the whole state, which the local solver caps at about 200
        observations a point. None is no localisation. A mapping gives several:

        - ``{"horizontal": 300, "level": 200}`` localises in the vertical too, in the units of ``level``. Any
          numeric coordinate of the levels will do; one that varies by place is averaged.
        - ``{"horizontal": 300, "pressure": 200}`` uses the true pressure of model levels, in hPa.
          ``"height"`` and ``"depth"`` do the same in m.
        - ``{"x": 4, "y": 8}`` is by dimension. A dimension that is not named is not localised.
        - ``{"horizontal": 300, "rain": 50}`` is by variable, or by a text label along a dimension.""",
    )
    cross_variable: float = _option(
        1.0,
        (lambda v: _deviation(v) and v <= 1, "a factor from 0 to 1"),
        """The factor on covariances between different variables, from 0 to 1. With 0, an observation corrects
        only its own variable.""",
    )
    taper: ArrayLike | None = _option(
        None,
        (lambda v: v is None or np.ndim(v) == 2, "a matrix (state, state), or None"),
        """The whole localisation matrix over the flat state, for a rule that no radius can express. It must
        be positive semidefinite, with ones on its diagonal. The smoother, and the default's matrix-weighted
        predictor, still go by ``radius``.""",
    )
    solver: Solver = _option(
        "auto",
        _choice("solver"),
        """Whether to solve in state space, as the paper does, or locally, at a cost linear in the state's
        size. ``"auto"`` is dense up to 400 values and 1,000 observations. ``maps``, ``obs_covariance``,
        ``taper``, ``static_covariance`` and ``model_error_basis`` need the dense solver, and choose it.""",
    )
    weighting: Weighting = _option(
        "shrunk",
        _choice("weighting"),
        """How the models' weights are found. ``"shrunk"`` starts from cautious pointwise weights and corrects
        them by regression on past errors. ``"matrix"`` uses the paper's inverse covariances, and
        ``"pointwise"`` their diagonals alone. Those two ignore ``transform``, and learn neither persistence
        nor the chance of lying on a bound.""",
    )
    correlated_errors: bool = _option(
        True,
        _SWITCH,
        """Whether shrunk weights learn how errors are related between models and between places. Without it,
        or with a ``model_error`` that is given or full, a cycle's weights are inverse variances.""",
    )
    inflation: Literal["adaptive"] | float = _option(
        "adaptive",
        (lambda v: is_word(v, "adaptive") or _number(v, 0, 1e300), "'adaptive' or a positive factor"),
        """The factor on the combined covariance. ``"adaptive"`` learns it. A fixed one also turns off a
        cycle's random rotation of the members. ``Filter.paper()`` needs a fixed one where the forecast is
        much more accurate than the observations.""",
    )
    local_inflation: bool = _option(True, _SWITCH, """Whether adaptive inflation varies in space.""")
    relaxation: float | None = _option(
        None,
        (lambda v: v is None or (_deviation(v) and v <= 1), "a share from 0 to 1, or None"),
        """The share by which each analysis's spread is relaxed towards the forecast's. In ``cycle`` it takes
        the place of the default's adaptive inflation.""",
    )
    bias: Bias | None = _option(
        "varying",
        _choice("bias", optional=True),
        """How each model's bias is learned. A ``"varying"`` bias depends on place, season and time of day
        and, with shrunk weights, on recent misses and the forecast's own value. A ``"constant"`` one depends
        on place alone. None removes no bias, which suits models that are calibrated already.""",
    )
    model_error: Form | Covariance | None = _option(
        "compact",
        (
            lambda v: is_word(v, *CHOICES["model_error"]) or not isinstance(v, str | bool),
            f"one of {listed(CHOICES['model_error'])}, variances or covariances, or None",
        ),
        """How the covariance of model error, Q, is learned, or Q itself. It is learned as ``"compact"``
        (variances and a correlation function), ``"full"`` or ``"diagonal"``; the local solver always learns
        it compactly. It is given as a variance, a labelled field of them or a matrix, or a mapping of these
        by model. None is no model error.""",
    )
    model_error_basis: int | ArrayLike | None = _option(
        None,
        (
            lambda v: v is None or _count(v) or np.ndim(v) == 3,
            "a block size or an array (matrix, state, state)",
        ),
        """Learn Q as constant blocks with this side. An array (matrix, state, state) gives any other
        basis.""",
    )
    initial_model_error: Covariance = _option(
        0.0,
        _ANYTHING,
        """The Q that learning starts from. It takes the same forms as a given ``model_error``.""",
    )
    centred_noise: bool = _option(
        True,
        _SWITCH,
        """Whether sampled model error is made to leave the mean alone and to add exactly Q's variance.""",
    )
    bias_rate: float | None = _option(
        None,
        _RATE,
        """The weight of the newest time in the bias. None gives a running mean that settles as the record
        grows. A rate such as 0.02 forgets faster, which suits a model that is often upgraded.""",
    )
    model_error_rate: float | None = _option(
        None, _RATE, """The weight of the newest time in the model error. None is as for ``bias_rate``."""
    )
    inflation_rate: float | None = _option(
        None, _RATE, """The weight of the newest time in the inflation. None is as for ``bias_rate``."""
    )
    obs_error_rate: float | None = _option(
        None,
        (
            lambda v: v is None or (_number(v, -1, 1) and v >= 0),
            "a rate from 0 to 1, or None to choose it from the data",
        ),
        """The weight of the newest time in a cycle's factor on the observations' error; 0 takes the errors as
        stated. A fixed ``inflation`` and ``Filter.paper()`` also take them as stated.""",
    )
    static_covariance: int | Covariance | None = _option(
        None,
        (
            lambda v: _count(v) or not isinstance(v, Integral | str),
            "a number of forecasts to average, or covariances",
        ),
        """Fixed covariances in place of the ensembles' own, or the number of forecasts to average them over.
        They take the same forms as a given ``model_error``. The average includes Q as it is then, so pass
        ``errors`` that have settled.""",
    )
    members: int | None = _option(
        None,
        (lambda v: v is None or _count(v), "a positive whole number"),
        """The number of members in the result, which is redrawn to keep its mean and spread. New members can
        lie beyond every input, so give ``bounds`` where there are physical ones.""",
    )
    bounds: Bounds | Mapping[str, Bounds] | None = _option(
        None,
        (lambda v: v is None or _each(_interval)(v), "(low, high) with low below high, or a mapping of them"),
        """The least and the greatest possible value, either of which may be left open. Give ``(0, None)`` for
        rain, or a mapping by variable. The default filter then learns the chance of lying on a bound.
        ``errors`` remember the bounds, and bounds can be added to errors that had none.

        A mapping is taken as it is. One pair for a Dataset skips the variables that it cannot be meant for,
        with a warning, and is refused if it skips them all. It skips:

        - directions;
        - wind components, anomalies, tendencies and temperatures in °C or °F, if it excludes one sign;
        - rain, speeds, cloud and other bounded quantities whose mean is over a standard deviation beyond it;
        - any other variable that is beyond it by over 1 % of its standard deviation, on average.""",
    )
    transform: Transform | Mapping[str, Transform] = _option(
        "auto",
        (_each(_choice("transform")[0]), _choice("transform")[1] + ", or a mapping of them"),
        """The scale on which a bounded variable's distance from its bounds is modelled. It may be a mapping
        by variable. ``"auto"`` weights ``"none"``, ``"sqrt"`` and ``"fourth_root"`` by their past scores.
        Naming one of these, ``"cbrt"`` or ``"log"`` is faster. ``errors`` remember it.""",
    )
    ordered: Ordered = _option(
        "auto",
        (
            lambda v: (
                v is None or is_word(v, "auto") or (isinstance(v, tuple | list) and all(map(_chain, v)))
            ),
            "a list of names in rising order, such as [('d2m', 't2m')], None or 'auto'",
        ),
        """Variables of which, in every member, each is at most the next. An example is
        ``[("tmin", "t2m", "tmax"), ("d2m", "t2m")]``. Their units may differ, but not their points. None
        orders nothing. Learning and the weights ignore the order.

        ``"auto"`` orders dew point, wet bulb and air temperature; the minimum, mean and maximum of one
        quantity; and wind speed and gust. It knows them by standard names, ``cell_methods`` or usual names,
        at one level. It skips anomalies, a pair of which only one has units, and a pair that a quarter of the
        models' own values break; of lazy input, one chunk is read to tell. It leaves the paper's filter and
        the pooled ensemble alone.""",
    )
    obs_error: ObsError = _option(
        None,
        (
            lambda v: v is None or _each(_deviation)(v),
            "a standard deviation that is not negative, a DataArray of them, or a mapping by variable",
        ),
        """The standard deviation of the observations' error: a number, a DataArray, or a mapping by variable.
        By default it is their ``standard_error`` attribute, ancillary variable or coordinate.""",
    )
    obs_covariance: ArrayLike | None = _option(
        None,
        _ANYTHING,
        """The observations' full error covariance, over their points in C order. It applies to each time of a
        series separately.""",
    )
    obs_operator: Operator | None = _option(
        None,
        (lambda v: v is None or callable(v), "a function of the ensemble"),
        """H, as a function from the combined, labelled ensemble to the observed values of each member. It is
        localised at the observations' coordinates. It is linearised about the ensemble mean. The analysis
        then uses the members' covariance alone, and only shifts and clips bounded members.""",
    )
    maps: Mapping[str, Operator] | None = _option(
        None,
        (
            lambda v: v is None or (isinstance(v, Mapping) and all(map(callable, v.values()))),
            "a mapping from model names to functions of the reference ensemble",
        ),
        """G for some models, as functions from the reference model's labelled ensemble to theirs. They
        replace the maps that are found from the coordinates, and need not be linear. They are linearised
        about the ensemble mean.""",
    )
    window: Duration | None = _option(
        None,
        (
            lambda v: v is None or 0 <= duration_seconds(v) < np.inf,
            "a duration such as '30min', or a number if the times are numbers, that is not negative",
        ),
        """Reports at most this long before or after a forecast's time belong to it, such as 30min. Give text,
        a timedelta, or a number if the times are numbers. A report goes to the nearest time, or to the
        earlier of two as near, so it is used once.

        The members are interpolated linearly to the report's time, towards the next forecast on that side:
        along ``lead`` in the same run, or else along ``time``. Where there is none, the forecast stands as it
        is. So one time can cost three combinations. Learning takes the report less the change of the mean
        since the forecast's time, unless it lies on a bound. ``backtest`` and ``forecast`` learn from a time
        once its last report is made. ``xmmda update`` waits until the window has closed, and interpolates
        only within one run.""",
    )
    superob: float | None = _option(
        None,
        (lambda v: v is None or _number(v, 0, 1e300), "a positive size of box, or None"),
        """Average each set's reports in boxes of this size, in the units of the radius. They are averaged
        level by level, weighted by their precision, and compared with the same mean of the model. Their
        errors are taken to be independent. The report nearest to the centre carries the mean.""",
    )
    gross_error: float | None = _option(
        5.0,
        (lambda v: v is None or _number(v), "a positive number of standard deviations, or None"),
        """The standard deviations from the forecast beyond which an observation is suspect. None turns off
        this check, and the one for absurd values in the models. It also sets that check's margin, and where
        learning clips an innovation.""",
    )
    seed: int = _option(
        0,
        (lambda v: _count(v, 0), "a whole number that is not negative"),
        """The same seed gives the same numbers, whatever the chunks and the scheduler.""",
    )

    def __new__(cls, *_: object, **options: object) -> Self:
        check_names(options)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for entry in fields(Options):
            is_valid, expected = entry.metadata["rule"]
            if not is_valid(value := getattr(self, entry.name)):
                shown = repr(value) if np.isscalar(value) or len(repr(value)) < 60 else type(value).__name__
                raise OptionError(f"{entry.name} cannot be {shown}; give {expected}")
        if self.superob is not None and (self.obs_operator is not None or self.obs_covariance is not None):
            raise OptionError(
                "superob cannot average with obs_operator or obs_covariance; give one or the other"
            )
        if self.reference is not None and self.order and self.order[0] != self.reference:
            object.__setattr__(
                self, "order", (self.reference, *(m for m in self.order if m != self.reference))
            )


def check_names(names: Collection[str]) -> None:
    known = [entry.name for entry in fields(Options)]
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {listed(known)}"
            raise OptionError(f"there is no option {name!r}; {hint}")
