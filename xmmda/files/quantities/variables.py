"""Which variable in one data set is which in another."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.archives import short_name
from xmmda.files.decisions import decide
from xmmda.files.places.surface import surface_as_coords
from xmmda.files.quantities.identity import Quantity, complain
from xmmda.files.quantities.periods import PERIOD
from xmmda.files.quantities.rates import convert_field
from xmmda.files.quantities.units import units_of
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS
from xmmda.grids.level_formulas import term_names
from xmmda.grids.levels import mean_of_members

Names = str | Sequence[str]
VariableChoice = Names | Mapping[str, Names] | None


def as_list(names: Names) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def _are_namesakes(ours: Quantity, theirs: Quantity) -> bool:
    """A long name and its short one. A station's ``temperature`` is not a model's ``t`` on some level."""
    if short_name(ours.name) != short_name(theirs.name):
        return False
    return bool(ours.parameter and theirs.parameter) or (ours.level is None) == (theirs.level is None)


def pair_names(
    own: Mapping[Hashable, Quantity], known: Mapping[Hashable, Quantity]
) -> dict[Hashable, Hashable]:
    """The known name for each variable that has one: the same, the one like it, or else the only one."""
    pairs = {name: name for name in own if name in known}
    possible = [
        (name, match)
        for name, ours in own.items()
        for match, theirs in known.items()
        if name not in pairs
        and match not in pairs
        and (_are_namesakes(ours, theirs) or (ours.parameter and ours.parameter == theirs.parameter))
        and all(not difference.is_proved for difference in ours.differences(theirs))
    ]
    namesakes = [(name, match) for name, match in possible if _are_namesakes(own[name], known[match])]
    # What agrees in everything goes before what only may be the same.
    agreeing = [(name, match) for name, match in possible if not any(own[name].differences(known[match]))]
    for candidates in (namesakes, agreeing, possible):
        free = [
            (name, match) for name, match in candidates if name not in pairs and match not in pairs.values()
        ]
        pairs |= {name: match for name, match in free if sum(name == n or match == m for n, m in free) == 1}
    if not pairs and len(own) == len(known) == 1:
        return dict(zip(own, known, strict=True))
    return pairs


def fields(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The data variables, without their coordinates."""
    return {name: data.variables[name] for name in data.data_vars}


def keep_variables(data: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Some of the fields, with their bounds but without the dimensions that only the others have.

    Of the others, those that say where the levels are stay as coordinates, as the members' mean.
    """
    terms = term_names(data, names)
    means = {
        name: mean_of_members(data.variables[name])
        for name in terms
        if name in data.data_vars.keys() - {*names}
    }
    data = data.drop_vars(means).assign_coords(means) if means else data
    others = [name for name in data.data_vars if name not in names]
    unused = {dim for name in others for dim in data.variables[name].dims}
    unused -= {dim for name in (*names, *terms) for dim in data.variables[name].dims}
    periods = [{data.variables[name].attrs.get(PERIOD) for name in group} for group in (others, names)]
    kept = data.drop_dims(unused).drop_vars([*data.data_vars, *periods[0] - periods[1]], errors="ignore")
    return kept.assign({name: data.variables[name] for name in names})


def choose(
    models: dict[str, xr.Dataset], variable: VariableChoice, further: Sequence[str] = ()
) -> dict[str, xr.Dataset]:
    """Keep the variables that the user chose. Those chosen model by model pair up in the order given.

    The ``further`` ones stay too, in the models that have them.
    """
    if variable is None:
        return models
    if further:
        chosen = choose(models, variable)
        return {
            model: chosen[model].assign({name: data[name] for name in further if name in data.data_vars})
            for model, data in models.items()
        }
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
            data = data.rename_vars(dict(zip(as_list(names), common, strict=True))).copy()
            # The user has said that these are one parameter.
            for name in (new for old, new in zip(as_list(names), common, strict=True) if old != new):
                data.variables[name].attrs.pop("standard_name", None)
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
        chosen[model] = keep_variables(surface_as_coords(data, present), present)
    return chosen


def harmonise_names(models: dict[str, xr.Dataset], preferred: Sequence[str] = ()) -> dict[str, xr.Dataset]:
    """Give each variable the name that it has in the first model with it, or else the preferred one.

    Fields that would share a name and are not the same thing are refused.
    """
    if len(models) == 1:
        return models
    quantities = {model: Quantity.of(data) for model, data in models.items()}
    known: dict[Hashable, list[tuple[str, Quantity]]] = {}
    for model, own in quantities.items():
        known = {name: [(model, own[name])] for name in own if name in preferred} | known
    renamed = {}
    for model, own in quantities.items():
        pairs = pair_names(own, {name: earlier[0][1] for name, earlier in known.items()})
        changes = {old: new for old, new in pairs.items() if old != new}
        # Variables of a preferred name are compared once the others have been dropped.
        for old, new in (changes if preferred else pairs).items():
            for other, theirs in known[new]:
                for difference in own[old].differences(theirs):
                    complain(
                        difference,
                        f"{str(old)!r} of the model {model!r}",
                        f"{str(theirs.name)!r} of {other!r}",
                    )
        for old, new in changes.items():
            decide("paired", f"{old} of {model} is {new}")
        renamed[model] = models[model].rename_vars(changes) if changes else models[model]
        for name in () if preferred else own:
            known.setdefault(pairs.get(name, name), []).append((model, own[name]))
    return renamed


def harmonise_units(models: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Put each variable in the units of the first model that states them."""
    stated: dict[Hashable, xr.Variable] = {}
    for data in models.values():
        stated = {name: v for name, v in fields(data).items() if units_of(v)} | stated
    return {
        model: data.assign(
            {
                name: convert_field(data, stated[name], (name, name), f"{str(name)!r} of the model {model!r}")
                for name, variable in fields(data).items()
                if name in stated and units_of(variable) != units_of(stated[name])
            }
        )
        for model, data in models.items()
    }


def demote_shared_variables(data: xr.Dataset) -> xr.Dataset:
    """Variables that lack a model, member or time axis that others have, such as a mask, are coordinates."""
    for dim in ENSEMBLE_DIMS + FORECAST_DIMS:
        shared = [name for name, variable in fields(data).items() if dim not in variable.dims]
        if 0 < len(shared) < len(data.data_vars):
            data = data.set_coords(shared)
    if not data.data_vars:
        raise InputError(f"there is no numeric field among {listed(data.variables)}; give data with values")
    return data
