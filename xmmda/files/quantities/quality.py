"""What observations say of themselves: their errors, their quality flags and their adjusted values."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.files.decisions import decide
from xmmda.files.labels import as_text
from xmmda.files.quantities.parameters import standard_name

Names = dict[str, list[Hashable]]  # by their lower case

ERROR = "standard_error"
PASSIVE = "passive"

_ERROR_ENDINGS = ("_error", "_err", "_uncertainty", f"_{ERROR}")
_FLAG_ENDINGS = ("_qc", "_qc_flag", "_flag", "_flags", "_quality", "_quality_flag", "_qc_agg")
# These judge the report as a whole.
_REPORT_FLAGS = ("position_qc", "juld_qc", "time_qc", "pres_qc", "depth_qc", "quality_level")
_BAD = re.compile(
    r"no_data|(?!not?_).*(bad|fail|suspect|missing|invalid|reject|wors|poor|questionable|doubtful|erroneous"
    r"|wrong|out_?(side|of)_?(valid_)?range)",
    re.IGNORECASE,
)
_ABSENT = re.compile(r"no_data|missing(_value|_data)?", re.IGNORECASE)
# The scale that Argo, OceanSITES and QARTOD share.
_IOC_SCALE = {3: "probably_bad", 4: "bad", 9: "missing"}
_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "", "nan", "none")
_ADJUSTED = "_ADJUSTED"


def _by_lower_case(obs: xr.Dataset) -> Names:
    names: Names = {}
    for name in obs.variables:
        names.setdefault(str(name).lower(), []).append(name)
    return names


def _companions(obs: xr.Dataset, name: Hashable, endings: tuple[str, ...], names: Names) -> list[Hashable]:
    """The variables that a field names as its ancillaries, then those that are named after it."""
    linked = str(obs.variables[name].attrs.get("ancillary_variables", "")).split()
    found = [
        *filter(obs.variables.__contains__, linked),
        *(other for ending in endings for other in names.get(f"{name}{ending}".lower(), ())),
    ]
    return [other for other in dict.fromkeys(found) if other != name]


def _is_error(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("standard_name")).endswith(f" {ERROR}")


def _is_flag(name: Hashable, variable: xr.Variable) -> bool:
    described = "flag_meanings" in variable.attrs or str(variable.attrs.get("standard_name")).endswith(
        "_flag"
    )
    return described or str(name).lower().endswith(_FLAG_ENDINGS)


def error_name(obs: xr.Dataset, name: Hashable) -> Hashable | None:
    """The variable that holds a field's errors."""
    companions = _companions(obs, name, _ERROR_ENDINGS, _by_lower_case(obs))
    others = [n for n in companions if not _is_flag(n, obs.variables[n])]
    marked = [other for other in others if _is_error(obs.variables[other])]
    named = [other for other in others if str(other).lower().endswith(("error", "err", "uncertainty"))]
    wanted = f"{standard_name(obs.variables[name])} {ERROR}"
    by_meaning = [n for n, v in obs.variables.items() if v.attrs.get("standard_name") == wanted]
    return next(iter(marked + named + [ERROR] * (ERROR in obs.coords) + by_meaning), None)


def ancillaries(obs: xr.Dataset, name: Hashable, names: Names | None = None) -> list[Hashable]:
    """A field's errors and flags."""
    names = names or _by_lower_case(obs)
    of_reports = [other for flag in _REPORT_FLAGS for other in names.get(flag, ()) if other != name]
    return _companions(obs, name, _ERROR_ENDINGS + _FLAG_ENDINGS, names) + of_reports


def observed_variables(obs: xr.Dataset) -> list[Hashable]:
    """The observed fields, without their errors and flags."""
    names = _by_lower_case(obs)
    ancillary = {other for name in obs.variables for other in ancillaries(obs, name, names)}
    return [name for name in obs.data_vars if name not in ancillary and not _is_error(obs.variables[name])]


def standard_error(obs: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """The standard deviation of a variable's error, from its attribute or else its ancillary variable."""
    stated = obs.variables[name].attrs.get(ERROR)
    if stated is None:
        ancillary = error_name(obs, name)
        return None if ancillary is None else obs[ancillary]
    try:
        return xr.DataArray(float(np.asarray(stated).item()))
    except (TypeError, ValueError):
        raise InputError(f"the {ERROR!r} of {str(name)!r} is {stated!r}; give one number") from None


def _codes(attribute: Any) -> list[Any]:
    """Flags' values, which some write as one text."""
    if not isinstance(attribute, str):
        return list(np.ravel(attribute))
    return [
        int(word.rstrip("b")) if re.fullmatch(r"\d+b?", word) else word
        for word in re.findall(r"\w+", attribute)
    ]


def _raised(name: Hashable, flag: xr.Variable, *, if_absent: bool) -> xr.Variable | None:
    """Where a flag says that the value is bad, or perhaps absent; None if what it says is unknown."""

    def is_bad(meaning: str) -> bool:
        return bool(_BAD.match(meaning)) and (if_absent or not _ABSENT.fullmatch(meaning))

    meanings = str(flag.attrs.get("flag_meanings", "")).split()
    values, masks = (_codes(flag.attrs.get(key, ())) for key in ("flag_values", "flag_masks"))
    bad = [i for i, meaning in enumerate(meanings) if is_bad(meaning)]
    if meanings and len(masks) == len(meanings) and flag.dtype.kind in "iuf":
        bits, wanted = flag.fillna(0).astype(np.int64), values if len(values) == len(masks) else masks
        raised = (((bits & int(masks[i])) == wanted[i]).data for i in bad)
        return flag.copy(data=sum(raised, 0 * bits.data) > 0)
    if meanings and len(values) == len(meanings):
        codes = [values[i] for i in bad]
    elif str(name).lower().endswith(("_qc", "_qc_agg")) and flag.dtype.kind != "b":
        codes = [code for code, meaning in _IOC_SCALE.items() if is_bad(meaning)]
    else:
        return None
    if flag.dtype.kind in "iuf":
        return flag.copy(data=np.isin(flag.data, [code for code in codes if not isinstance(code, str)]))
    return xr.Variable(flag.dims, np.isin(as_text(flag).values, [str(code) for code in codes]))


def _flags(obs: xr.Dataset, name: Hashable, names: Names | None = None) -> dict[Hashable, xr.Variable]:
    dims = set(obs.variables[name].dims)
    others = {other: obs.variables[other] for other in ancillaries(obs, name, names)}
    return {other: flag for other, flag in others.items() if _is_flag(other, flag) and set(flag.dims) <= dims}


def flagged(obs: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Where ``without_flagged`` has blanked a field; None if it has no flags that are understood.

    A flag that only says that there is no value does not count.
    """
    field = obs.variables[name]
    raised = (_raised(other, flag, if_absent=False) for other, flag in _flags(obs, name).items())
    known = [each for each in raised if each is not None]
    if not known:
        return None
    return xr.Variable(field.dims, (field.isnull() & reduce(or_, known)).data)


def as_flag(rejected: xr.Variable) -> xr.Variable:
    """Booleans as a CF flag."""
    attrs = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "accepted rejected"}
    return xr.Variable(rejected.dims, rejected.data.astype(np.int8), attrs)


def with_passive(obs: xr.Dataset) -> xr.Dataset:
    """A variable called ``passive`` as a boolean coordinate. Where it is blank, it is false."""
    name = next((name for name in obs.variables if str(name).lower() == PASSIVE), None)
    if name is None:
        return obs
    given = obs.variables[name].to_base_variable().compute()
    marks, index = np.unique(given.values.astype(str), return_inverse=True)
    words = np.char.lower(np.char.strip(marks))
    if unknown := marks[~np.isin(words, _TRUE + _FALSE)].tolist():
        raise InputError(f"{str(name)!r} holds {listed(unknown)}; write true or false, 1 or 0, or yes or no")
    passive = np.isin(words, _TRUE)[index].reshape(given.shape)
    return obs.drop_vars([name]).assign_coords({PASSIVE: (given.dims, passive)})


def without_flagged(obs: xr.Dataset) -> xr.Dataset:
    """The observations with NaN where a quality flag calls them bad, suspect or missing."""
    changed = {}
    names = _by_lower_case(obs)
    for name in observed_variables(obs):
        field = obs.variables[name]
        for other, flag in _flags(obs, name, names).items():
            if (bad := _raised(other, flag, if_absent=True)) is not None:
                decide("missing", f"{name} where {other} calls it bad, suspect or missing")
                changed[name] = field = field.copy(data=field.where(~bad).data)
            elif flag.chunks is None and np.unique(as_text(flag).values).size > 1:
                warnings.warn(
                    f"{str(other)!r} has no 'flag_meanings', so {str(name)!r} is used whatever it says; "
                    "set the values that it rejects to NaN, and drop it",
                    XmmdaWarning,
                    stacklevel=2,
                )
    return obs.assign(changed) if changed else obs


def with_adjusted(obs: xr.Dataset) -> xr.Dataset:
    """Argo's ``NAME_ADJUSTED``, and its error, in the place of ``NAME`` wherever that has been adjusted."""
    for name in [name for name in obs.data_vars if f"{name}{_ADJUSTED}" in obs.data_vars]:
        other = f"{name}{_ADJUSTED}"
        raw, adjusted, error = obs.variables[name], obs.variables[other], error_name(obs, other)
        # A value that was adjusted and found bad must not give way to the raw one.
        mode = as_text(obs.variables.get("DATA_MODE", xr.Variable((), "R")))
        is_adjusted = adjusted.notnull() | (mode == "A") | (mode == "D")
        merged = raw.copy(data=adjusted.where(is_adjusted, raw).transpose(*raw.dims).data)
        linked = [n for n in _companions(obs, other, _FLAG_ENDINGS, _by_lower_case(obs)) if n != error]
        if error is not None and obs.variables[error].notnull().any():
            linked.insert(0, error)
        elif error is not None:
            obs = obs.drop_vars([error])
        linked += str(raw.attrs.get("ancillary_variables", "")).split()
        merged.attrs["ancillary_variables"] = " ".join(map(str, linked))
        obs = obs.drop_vars([other]).assign({name: merged})
    return obs
