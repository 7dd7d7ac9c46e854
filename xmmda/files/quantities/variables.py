"""Which variable in one data set is which in another."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files.quantities.standard_names import CANONICAL_UNITS
from xmmda.files.quantities.units import convert, units_of
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS

Names = str | Sequence[str]
VariableChoice = Names | Mapping[str, Names] | None


def as_list(names: Names) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def pair_names(
    own: Mapping[Hashable, xr.Variable], known: Mapping[Hashable, xr.Variable], owner: str
) -> dict[Hashable, Hashable]:
    """The known name for each variable that has one: the same, by standard name, or as the only one."""
    pairs = {name: name for name in own if name in known}
    for name in [name for name in own if name not in pairs]:
        meaning = own[name].attrs.get("standard_name")
        rivals, matches = (
            [n for n, v in group.items() if n not in taken and v.attrs.get("standard_name") == meaning]
            for group, taken in ((own, set(pairs)), (known, set(pairs.values())))
        )
        if meaning and len(rivals) == len(matches) == 1:
            pairs[name] = matches[0]
    if not pairs and len(own) == len(known) == 1:
        (name,), (match,) = own, known
        pairs[name] = match
        meanings = [own[name].attrs.get("standard_name"), known[match].attrs.get("standard_name")]
        # A misspelt standard name is no evidence that they differ.
        if all(meaning in CANONICAL_UNITS for meaning in meanings):
            warnings.warn(
                f"{str(name)!r} ({meanings[0]}) of {owner} is taken to be {str(match)!r} ({meanings[1]}), "
                "as each is the only variable; give them one name if that is right",
                XmmdaWarning,
                stacklevel=2,
            )
    return pairs


def fields(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The data variables, without their coordinates."""
    return {name: data.variables[name] for name in data.data_vars}


def keep_variables(data: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Some of the fields, with their bounds but without the dimensions that only the others have."""
    unused = {dim for v in fields(data).values() for dim in v.dims}
    unused -= {dim for name in names for dim in data.variables[name].dims}
    kept = data.drop_vars([name for name in data.data_vars if name not in names]).drop_dims(unused)
    return kept.drop_vars(names).assign({name: kept.variables[name] for name in names})


def choose(models: dict[str, xr.Dataset], variable: VariableChoice) -> dict[str, xr.Dataset]:
    """Keep the variables that the user chose. Those chosen model by model pair up in the order given."""
    if variable is None:
        return models
    if not isinstance(variable, Mapping):
        return _choose_everywhere(harmonise_names(models, as_list(variable)), as_list(variable))
    unknown = [name for name in variable if name not in models]
    if unknown:
        raise OptionError(f"variable= names the model {listed(unknown)}; the models are {listed(models)}")
    chosen = dict(models)
    common = next((as_list(variable[model]) for model in models if model in variable), [])
    for model, names in variable.items():
        data = _choose_everywhere({model: models[model]}, as_list(names))[model]
        if len(data.data_vars) == len(common):
            data = data.rename_vars(dict(zip(as_list(names), common, strict=True)))
        chosen[model] = data
    return chosen


def _choose_everywhere(models: dict[str, xr.Dataset], names: list[str]) -> dict[str, xr.Dataset]:
    anywhere = {name for data in models.values() for name in data.data_vars}
    chosen = {}
    for model, data in models.items():
        present = [name for name in names if name in data.data_vars]
        lacking = [name for name in names if name not in anywhere] if present else names
        if lacking or not present:
            raise OptionError(
                f"the model {model!r} has no variable {listed(lacking)}; choose from {listed(data.data_vars)}"
            )
        chosen[model] = keep_variables(data, present)
    return chosen


def harmonise_names(models: dict[str, xr.Dataset], preferred: Sequence[str] = ()) -> dict[str, xr.Dataset]:
    """Give each variable the name that it has in the first model with it, or else the preferred one."""
    known: dict[Hashable, xr.Variable] = {}
    for data in models.values():
        known = {name: v for name, v in fields(data).items() if name in preferred} | known
    renamed = {}
    for model, data in models.items():
        pairs = pair_names(fields(data), known, f"the model {model!r}")
        changes = {old: new for old, new in pairs.items() if old != new}
        renamed[model] = data.rename_vars(changes) if changes else data
        if not preferred:
            known = fields(renamed[model]) | known
    return renamed


def harmonise_units(models: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Put each variable in the units of the first model that states them."""
    stated: dict[Hashable, xr.Variable] = {}
    for data in models.values():
        stated = {name: v for name, v in fields(data).items() if units_of(v)} | stated
    return {
        model: data.assign(
            {
                name: convert(variable, stated[name], f"{str(name)!r} of the model {model!r}")
                for name, variable in fields(data).items()
                if name in stated and units_of(variable) != units_of(stated[name])
            }
        )
        for model, data in models.items()
    }


def _level_and_spread(variable: xr.Variable) -> tuple[float, float] | None:
    values = variable.values
    sample = values.flat[:: max(1, values.size // 5000) | 1]
    sample = sample[np.isfinite(sample)]
    if sample.size < 2:
        return None
    low, middle, high = np.percentile(sample, [5, 50, 95])
    return float(middle), float(high - low)


def warn_of_offsets(models: dict[str, xr.Dataset]) -> None:
    """Warn where models are so far apart that their units are probably wrong. Dask data are left alone."""
    first: dict[Hashable, tuple[str, float, float]] = {}
    for model, data in models.items():
        for name, variable in fields(data).items():
            found = None if variable.chunks is not None else _level_and_spread(variable)
            if found is None:
                continue
            other, level, spread = first.setdefault(name, (model, *found))
            scale = max(spread, found[1])
            if scale > 0 and abs(found[0] - level) > max(
                8 * scale, 0.5 * abs(level), 0.5 * abs(found[0]), 50
            ):
                warnings.warn(
                    f"{str(name)!r} is about {found[0]:.4g} in the model {model!r} but {level:.4g} in "
                    f"{other!r}; check their 'units' attributes",
                    XmmdaWarning,
                    stacklevel=3,
                )


def demote_shared_variables(data: xr.Dataset) -> xr.Dataset:
    """Variables that lack a model, member or time axis that others have, such as a mask, are coordinates."""
    for dim in ENSEMBLE_DIMS + FORECAST_DIMS:
        shared = [name for name, variable in fields(data).items() if dim not in variable.dims]
        if 0 < len(shared) < len(data.data_vars):
            data = data.set_coords(shared)
    if not data.data_vars:
        raise InputError(f"there is no numeric field among {listed(data.variables)}; give data with values")
    return data
