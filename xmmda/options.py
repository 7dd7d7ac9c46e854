"""The filter's options, and their validation."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, Literal, Self, TypedDict, get_args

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
    """``Options`` as keyword arguments, for type checkers."""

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


@dataclass(frozen=True, kw_only=True)
class Options:
    """The fields of ``Filter``, which documents them."""

    method: Method = "auto"
    reference: str | None = None
    order: Sequence[str] | None = None
    radius: Radius = "auto"
    cross_variable: float = 1.0
    taper: ArrayLike | None = None
    solver: Solver = "auto"
    weighting: Weighting = "shrunk"
    correlated_errors: bool = True
    inflation: Literal["adaptive"] | float = "adaptive"
    local_inflation: bool = True
    relaxation: float | None = None
    bias: Bias | None = "varying"
    model_error: Form | Covariance | None = "compact"
    model_error_basis: int | ArrayLike | None = None
    initial_model_error: Covariance = 0.0
    centred_noise: bool = True
    bias_rate: float | None = None
    model_error_rate: float | None = None
    inflation_rate: float | None = None
    obs_error_rate: float | None = None
    static_covariance: int | Covariance | None = None
    members: int | None = None
    bounds: Bounds | Mapping[str, Bounds] | None = None
    transform: Transform | Mapping[str, Transform] = "auto"
    ordered: Ordered = "auto"
    obs_error: ObsError = None
    obs_covariance: ArrayLike | None = None
    obs_operator: Operator | None = None
    maps: Mapping[str, Operator] | None = None
    window: Duration | None = None
    superob: float | None = None
    gross_error: float | None = 5.0
    seed: int = 0

    def __new__(cls, *_: object, **options: object) -> Self:
        check_names(options)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, (is_valid, expected) in _RULES.items():
            if not is_valid(value := getattr(self, name)):
                shown = repr(value) if np.isscalar(value) or len(repr(value)) < 60 else type(value).__name__
                raise OptionError(f"{name} cannot be {shown}; give {expected}")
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


def _choice(name: str, *, optional: bool = False) -> tuple[Callable[[Any], bool], str]:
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
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "method": _choice("method"),
    "solver": _choice("solver"),
    "weighting": _choice("weighting"),
    "bias": _choice("bias", optional=True),
    "reference": (lambda v: v is None or isinstance(v, str), "a model's name"),
    "order": (
        lambda v: v is None or (isinstance(v, list | tuple) and len(set(v)) == len(v)),
        "a list that names each model once",
    ),
    "radius": (
        lambda v: is_word(v, "auto") or _each(lambda r: r is None or _number(r))(v),
        "a positive half-width, a mapping of them, None or 'auto'",
    ),
    "cross_variable": (lambda v: _deviation(v) and v <= 1, "a factor from 0 to 1"),
    "taper": (lambda v: v is None or np.ndim(v) == 2, "a matrix (state, state), or None"),
    "inflation": (
        lambda v: is_word(v, "adaptive") or _number(v, 0, 1e300),
        "'adaptive' or a positive factor",
    ),
    "relaxation": (lambda v: v is None or (_deviation(v) and v <= 1), "a share from 0 to 1, or None"),
    "model_error": (
        lambda v: is_word(v, *CHOICES["model_error"]) or not isinstance(v, str | bool),
        f"one of {listed(CHOICES['model_error'])}, variances or covariances, or None",
    ),
    "model_error_basis": (
        lambda v: v is None or _count(v) or np.ndim(v) == 3,
        "a block size or an array (matrix, state, state)",
    ),
    "static_covariance": (
        lambda v: _count(v) or not isinstance(v, Integral | str),
        "a number of forecasts to average, or covariances",
    ),
    "members": (lambda v: v is None or _count(v), "a positive whole number"),
    "bounds": (
        lambda v: v is None or _each(_interval)(v),
        "(low, high) with low below high, or a mapping of them",
    ),
    "transform": (_each(_choice("transform")[0]), _choice("transform")[1] + ", or a mapping of them"),
    "ordered": (
        lambda v: v is None or is_word(v, "auto") or (isinstance(v, tuple | list) and all(map(_chain, v))),
        "a list of names in rising order, such as [('d2m', 't2m')], None or 'auto'",
    ),
    "obs_error": (
        lambda v: v is None or _each(_deviation)(v),
        "a standard deviation that is not negative, a DataArray of them, or a mapping by variable",
    ),
    "obs_operator": (lambda v: v is None or callable(v), "a function of the ensemble"),
    "maps": (
        lambda v: v is None or (isinstance(v, Mapping) and all(map(callable, v.values()))),
        "a mapping from model names to functions of the reference ensemble",
    ),
    "window": (
        lambda v: v is None or 0 <= duration_seconds(v) < np.inf,
        "a duration such as '30min', or a number if the times are numbers, that is not negative",
    ),
    "superob": (lambda v: v is None or _number(v, 0, 1e300), "a positive size of box, or None"),
    "gross_error": (lambda v: v is None or _number(v), "a positive number of standard deviations, or None"),
    "seed": (lambda v: _count(v, 0), "a whole number that is not negative"),
    **dict.fromkeys(("correlated_errors", "local_inflation", "centred_noise"), _SWITCH),
    **dict.fromkeys(("bias_rate", "model_error_rate", "inflation_rate"), _RATE),
    "obs_error_rate": (
        lambda v: v is None or (_number(v, -1, 1) and v >= 0),
        "a rate from 0 to 1, or None to choose it from the data",
    ),
}
