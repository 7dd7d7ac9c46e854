"""Several models' restart files as one forecast, and each model's restarts in its own terms again."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.assembling import as_tree, assemble
from xmmda.files.places.same_grid import on_grid_of
from xmmda.files.places.winds import is_along_grid, turned_to_east_and_north
from xmmda.files.quantities.units import convert, units_of
from xmmda.files.quantities.variables import VariableChoice, as_list, keep_variables
from xmmda.files.restarts.members import Members
from xmmda.files.restarts.writing import write_restart
from xmmda.files.time.calendars import as_seconds, show_range
from xmmda.files.time.matching import valid_times
from xmmda.grids.axes import FORECAST_DIMS

_OWN_NAME = "xmmda_own_name"
# Copying is the disk's work, and the NetCDF library takes one thread at a time.
_WRITERS = 2


def chosen_variables(
    models: Mapping[str, Members], variable: VariableChoice, earlier: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """Each model's: those that the user names, or those of the ``earlier`` step, or its whole state."""
    if isinstance(variable, Mapping) and (unknown := variable.keys() - models.keys()):
        raise OptionError(f"variable= names the model {listed(unknown)}; the models are {listed(models)}")
    chosen = {}
    for model, members in models.items():
        named = variable.get(model) if isinstance(variable, Mapping) else variable
        names = as_list(named or earlier.get(model) or members.state_variables())
        if named and not isinstance(variable, Mapping):
            # A model may lack a variable that another has.
            lacking = {
                n for n in names if n not in members.first and any(n in m.first for m in models.values())
            }
            names = [name for name in names if name not in lacking] or names
        if not names:
            raise InputError(f"the members of {model!r} have no field in which they differ; see variable=")
        chosen[model] = names
    return chosen


class Restarts:
    """``forecast`` has all models under common names and units, with the ``variables`` of each."""

    def __init__(
        self,
        models: Mapping[str, Members],
        variables: Mapping[str, Sequence[str]],
        time: Any,
        *,
        are_paired: bool,
    ) -> None:
        """Variables that ``are_paired`` are the same in the order given. A ``time`` overrides the files'."""
        self.models = models
        self._own = {name: _own(members, variables[name], time) for name, members in models.items()}
        times = {name: valid_times(data) for name, data in self._own.items()}
        known = {name: each.values.ravel() for name, each in times.items() if each is not None}
        if len({as_seconds(each)[-1] for each in known.values()}) > 1:
            ends = ", ".join(f"{name!r} at {show_range(each[-1:])}" for name, each in known.items())
            raise InputError(f"the models end at different times ({ends}); run them to the same")
        records = {None if t is None else (t.dims, *as_seconds(t.values).flat) for t in times.values()}
        if len(records) > 1:
            self._own = {name: _last(data) for name, data in self._own.items()}
        self._common = assemble(list(self._own.items()), dict(variables) if are_paired else None)[0]
        self.forecast = as_tree(self._common)

    def write(self, model: str, restarts: xr.Dataset, targets: Sequence[Path]) -> list[str]:
        """A model's ``restarts``, of one time, into copies of its files. It returns what there is to say."""
        members, own, common = self.models[model], _last(self._own[model]), _last(self._common[model])
        names = {name: field.attrs[_OWN_NAME] for name, field in common.items()}
        is_converted = any(
            units_of(field) != units_of(own[names[name]])
            or is_along_grid(field) != is_along_grid(own[names[name]])
            for name, field in common.items()
        )
        if is_converted:
            sources = [members.source(i) for i in range(len(targets))] if len(targets) > 1 else slice(None)
            before = common.isel(member=sources).compute()
            restarts = restarts.copy(
                data={n: (v.variable - before.variables[n]).data for n, v in restarts.items()}
            )
        new = _as_given(restarts.rename_vars(names), own, are_increments=is_converted)

        def write(i: int) -> list[str]:
            source = members.source(i)
            data = members.data[source]
            fields = new if "member" in data.dims else {name: v.isel(member=i) for name, v in new.items()}
            said = write_restart(members.paths[source], targets[i], data, fields, are_increments=is_converted)
            return [f"{members.paths[i]}: {remark}" for remark in said]

        with ThreadPoolExecutor(_WRITERS) as pool:
            return [remark for said in pool.map(write, range(len(targets))) for remark in said]


def _own(members: Members, names: Sequence[str], time: Any) -> xr.Dataset:
    data = keep_variables(members.ensemble(names), names).copy()
    for name in names:
        data.variables[name].attrs[_OWN_NAME] = name
    if time is None:
        return data
    return _last(data).drop_vars(FORECAST_DIMS, errors="ignore").assign_coords(time=np.asarray(time))


def _last(data: xr.Dataset) -> xr.Dataset:
    return data.isel(dict.fromkeys(FORECAST_DIMS, -1), missing_dims="ignore")


def _as_given(data: xr.Dataset, own: xr.Dataset, *, are_increments: bool) -> dict[Hashable, xr.Variable]:
    """On the model's ``own`` order of points; and increments in its units, with winds along its grid."""
    moved = on_grid_of(data, own)
    data = data if moved is None else moved
    if are_increments:
        fields = {
            name: convert(field.variable, own.variables[name], (name, name), str(name), difference=True)
            for name, field in data.items()
        }
        is_turned = any(is_along_grid(own[name]) and not is_along_grid(data[name]) for name in fields)
        data = own.assign({name: (each.dims, each.data, own[name].attrs) for name, each in fields.items()})
        data = turned_to_east_and_north(data, back=True) if is_turned else data
    return {name: data.variables[name] for name in data.data_vars}
