"""``errors`` as the plain, labelled Dataset that users keep, and back."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, TypeGuard

import cftime
import dask.array as da
import numpy as np
import xarray as xr

from xmmda import files
from xmmda.disk import ERRORS_ATTRIBUTE, ERRORS_ENCODING, ERRORS_VERSION, VERSION_ATTRIBUTE
from xmmda.exceptions import InputError
from xmmda.files.labels import as_text
from xmmda.files.quantities.units import parse_units
from xmmda.files.time.calendars import calendar_of, from_seconds
from xmmda.grids.axes import same_coordinate
from xmmda.grids.space import Field, Space
from xmmda.inputs.columns import Column
from xmmda.kernels.arrays import Floats, fits_single_precision
from xmmda.state.errors import Errors, Quantity, is_by_place
from xmmda.state.formats import migrated
from xmmda.state.ledger import Ledger
from xmmda.state.setting import Schema, Setting

# A larger state is stored compressed, and in single precision.
_UNPACKED_VALUES = 1_000
_COUNTS = {
    "count": ("count", "number of times learned from"),
    "unsolved": ("unsolved_count", "number of those that are only in the sums so far"),
    "shown": ("shown_count", "number of times shown, which sets the edges of the blocks"),
}
_TIMES = {"first_time": "first valid time learned from", "last_time": "last valid time learned from"}
_LEARNED_AS, _MODELLED = "learned_as", "mmda_modelled_as"
_COLUMN = "error_column"
PREDICTOR_UNITS = "mmda_predictor_units"
REGRIDDED = "mmda_regridded"
# The model that was named as the reference, and the variables that were learned as directions.
REFERENCE = "mmda_reference"
CIRCULAR = "mmda_circular"
_LEDGER, _UNLISTED = "learned_from", "unlisted_until"


def to_dataset(
    by_lead: list[Errors],
    schema: Schema,
    leads: xr.DataArray | None,
    times: np.ndarray | None,
    order: Sequence[int],
) -> xr.Dataset:
    """With the models in this ``order``. ``times`` are any in the forecasts' calendar.

    It empties ``by_lead``, so that no more than one quantity is held twice.
    """
    setting, dims, record = schema.setting, () if leads is None else ("lead",), {}
    for name, description in _TIMES.items():
        seconds = np.reshape([getattr(errors, name) for errors in by_lead], [len(by_lead)] * len(dims))
        record[name] = dims, _like(seconds, times), {"long_name": description}
    record |= _ledger_variables([errors.ledger for errors in by_lead], dims)
    parts = [_one_lead(errors, schema) for errors in by_lead]
    by_lead.clear()
    variables = {
        name: _joined([part.pop(name, None) for part in parts], dims, order)
        for name in dict.fromkeys(chain(*parts))
    }
    data = xr.Dataset(variables | record, None if leads is None else {"lead": leads})
    axes = {_dim(dim): labels for dim, labels in schema.axes.items() if _dim(dim) in data.dims}
    # Without predictors, that is the dimension of the paper's matrices.
    axes.pop(_COLUMN, None)
    state = {name: c for name, c in setting.space.coords.items() if c.dims and name not in data}
    models = [setting.names[m] for m in order]
    names = {"model": models, _LEARNED_AS: ("model", models, {"long_name": "name in the labels of sums"})}
    attrs = {
        "title": "xmmda errors",
        VERSION_ATTRIBUTE: ERRORS_VERSION,
        ERRORS_ATTRIBUTE: _signature(setting.space),
    }
    if setting.scales.is_candidate.any():
        attrs[_MODELLED] = json.dumps(setting.scales.settings)
    return data.assign_coords(state | axes | names | _column_coords(setting.predictors)).assign_attrs(attrs)


def _column_coords(columns: Sequence[Column]) -> dict[Hashable, Any]:
    if not columns:
        return {}
    labels, sources, is_static = zip(*columns, strict=True)
    return {
        _COLUMN: list(labels),
        f"{_COLUMN}_source": (_COLUMN, list(sources), {"long_name": "predictor that it is made from"}),
        f"{_COLUMN}_static": (_COLUMN, np.array(is_static, np.int8), {"long_name": "1 if it has no time"}),
    }


def predictor_units(data: xr.Dataset | None) -> dict[str, str]:
    return {} if data is None else dict(json.loads(data.attrs.get(PREDICTOR_UNITS, "{}")))


def predictor_columns(data: xr.Dataset | None) -> list[Column]:
    """Those that some errors were learned with."""
    if data is None or f"{_COLUMN}_source" not in data.variables:
        return []
    labels, sources = (as_text(data.variables[name]).values for name in (_COLUMN, f"{_COLUMN}_source"))
    rows = zip(labels, sources, data[f"{_COLUMN}_static"].values, strict=True)
    return [Column(str(label), str(source), bool(is_static)) for label, source, is_static in rows]


def _joined(
    by_lead: Sequence[xr.Variable | None], dims: tuple[str, ...], order: Sequence[int]
) -> xr.Variable:
    """NaN at the leads that have not learned it. One number may stand for another lead's field."""
    joined = max((each for each in by_lead if each is not None), key=lambda each: each.ndim)
    if dims:
        is_narrow = all(each.encoding.get("dtype") != "float64" for each in by_lead if each is not None)
        absent = xr.Variable((), np.float32(np.nan))
        encoding = joined.encoding if is_narrow else ERRORS_ENCODING
        values = [(absent if each is None else each).set_dims(joined.sizes).data for each in by_lead]
        joined = xr.Variable((*dims, *joined.dims), np.stack(values), joined.attrs, encoding)
    return joined.isel(model=list(order), missing_dims="ignore")


def _ledger_variables(ledgers: Sequence[Ledger], dims: tuple[Hashable, ...]) -> dict[str, Any]:
    """Plain numbers, which can be missing in any calendar."""
    entries = np.full((len(ledgers), max(1, *(len(each.entries) for each in ledgers)), 2), np.nan)
    for own, ledger in zip(entries, ledgers, strict=True):
        own[: len(ledger.entries)] = ledger.entries
    until, lead = np.array([each.unlisted_until for each in ledgers]), slice(None) if dims else 0
    about = "valid time and start of each forecast learned from, in seconds from 1970 or the model's time"
    variables = {_LEDGER: ((*dims, _dim("forecast"), _dim("stamp")), entries[lead], {"long_name": about})}
    if np.isfinite(until).any():
        variables[_UNLISTED] = (
            dims,
            until[lead],
            {"long_name": f"last time learned before {_LEDGER} was kept"},
        )
    return variables


def ledger_of(data: xr.Dataset) -> Ledger:
    """Of one lead, or of all together."""
    if _LEDGER not in data:
        return Ledger(unlisted_until=float(np.fmax.reduce(files.as_seconds(data["last_time"].values), None)))
    entries = data[_LEDGER].transpose(..., _dim("stamp")).values.reshape(-1, 2)
    until = float(np.fmax.reduce(data[_UNLISTED].values, None)) if _UNLISTED in data else np.nan
    return Ledger(entries[np.isfinite(entries[:, 0])], until)


def model_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(data["model"].values)]


def known_sets(stored: object) -> list[str]:
    """The sets of observations that some errors have learned of."""
    if not isinstance(stored, xr.Dataset) or _dim("set") not in stored.coords:
        return []
    return [str(name) for name in np.atleast_1d(stored[_dim("set")].values)]


def regridded(data: xr.Dataset | None) -> list[str]:
    """The models that are not on the errors' own grid."""
    return [] if data is None else list(json.loads(data.attrs.get(REGRIDDED, "[]")))


def state_fields(data: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """A field on each variable's grid, by its name unless it is the only one; none if none is stored."""
    names = [part.partition("(")[0] for part in data.attrs[ERRORS_ATTRIBUTE].split("; ")]
    first = data.isel(model=0, lead=0, drop=True, missing_dims="ignore")
    keys = {name: f"model_error_{name}" if name else "model_error" for name in names}
    return {name: first[key] for name, key in keys.items() if key in first}


def modelled_as(stored: object) -> list[Any] | None:
    """The bounds and transforms of each variable that some errors were learned with, if there were any."""
    text = stored.attrs.get(_MODELLED) if isinstance(stored, xr.Dataset) else None
    return None if text is None else list(json.loads(text))


def _one_lead(errors: Errors, schema: Schema) -> dict[Hashable, xr.Variable]:
    variables: dict[Hashable, Any] = {
        name: ((), getattr(errors, field), {"long_name": about}) for field, (name, about) in _COUNTS.items()
    }
    for quantity in schema.quantities:
        values = errors.sums.get(quantity) if quantity.is_sum else errors[quantity]
        if values is None:
            continue
        dims = tuple(map(_dim, quantity.dims))
        attrs = {"long_name": quantity.description}
        encoding = _encoding(quantity, values, schema.setting)
        if not is_by_place(quantity, values):
            variables[quantity.name] = dims[: np.ndim(values)], values, attrs, encoding
            continue
        for field, transform, name in field_names(quantity.name, schema.setting):
            block = values[field.places, field.layers].reshape(field.template.shape + values.shape[2:])
            part = xr.Variable((*field.dims, *dims[1:]), block).transpose("model", ..., missing_dims="ignore")
            has_units = not quantity.is_sum and (transform == "none" or not quantity.power)
            units = _units(field, quantity.power) if has_units else {}
            variables[name] = part.dims, part.data, attrs | units, encoding
    return {name: xr.Variable(*each) for name, each in variables.items()}


def _encoding(quantity: Quantity, values: Any, setting: Setting) -> dict[str, Any]:
    if min(setting.space.size, math.prod(np.shape(values))) <= _UNPACKED_VALUES:
        return {}
    # What is left on disk is not read to find out.
    is_narrow = values.dtype == np.float32 or (
        isinstance(values, np.ndarray) and fits_single_precision(values)
    )
    # Normal equations repeat themselves, which only a longer search finds.
    effort = {} if "state" in quantity.dims else {"complevel": 6}
    return ERRORS_ENCODING | effort | {"dtype": "float32" if is_narrow else "float64"}


def from_dataset(data: xr.Dataset, schema: Schema, setting: Setting, *, learning: bool) -> Errors:
    """Read one lead's errors, whose places are the ``setting``'s. What is not learned yet is all NaN.

    Fields stay on Dask if they are.
    """
    data = migrated(data, lambda stem: field_names(stem, setting), setting)
    # A new model must not be taken for one that once had its name.
    former = {name: f"{name} (new)" for name in setting.names}
    former |= dict(zip(model_names(data), data[_LEARNED_AS].values.astype(str), strict=True))
    if model_names(data) != list(setting.names):
        data = data.drop_vars(_LEARNED_AS).reindex(model=list(setting.names), copy=False)
    axes = {_dim(dim): [_renamed(label, former) for label in labels] for dim, labels in schema.axes.items()}
    axes[_COLUMN] = [column.label for column in setting.predictors]
    axes = {dim: own for dim, own in axes.items() if dim in data.coords and own != data[dim].values.tolist()}
    found = {q: _values(data, q, setting, axes) for q in schema.quantities if learning or not q.is_sum}
    count, unsolved, shown = (int(np.nan_to_num(data.get(name, 0))) for name, _ in _COUNTS.values())
    first, last = (
        float(files.as_seconds(data[name].values)) if count or data[name].dtype != object else np.nan
        for name in _TIMES
    )
    sums: dict[Quantity, Any] = {
        q: values if np.ndim(values) else np.asarray(values)
        for q, values in found.items()
        if q.is_sum and values is not None
    }
    errors = Errors({}, sums, count, first, last, ledger_of(data) if count else Ledger(), shown, unsolved)
    return errors | {q: values for q, values in found.items() if not q.is_sum}


def _values(
    data: xr.Dataset, quantity: Quantity, setting: Setting, axes: Mapping[str, list[str]]
) -> Floats | float | None:
    dims = tuple(map(_dim, quantity.dims))

    def read(name: str, *leading: Hashable) -> Any:
        """What the file lacks along a labelled dimension is not learned yet."""
        variable = data.variables[name]
        if own := {dim: axes[dim] for dim in dims if dim in axes and dim in variable.dims}:
            variable = data[name].reindex(own, copy=False).variable
        values = variable.transpose(*leading, missing_dims="ignore").data
        return values if values.dtype == np.float32 and setting.is_large else values.astype(float)

    fields = [
        each
        for each in field_names(quantity.name, setting)
        if each[2] in data.data_vars and "state" in quantity.dims
    ]
    # One number in place of a field of the paper's filter.
    if fields and (
        quantity.default is None or any(data[name].dims for *_, name in fields) or setting.scales.extra
    ):
        blocks = {name: read(name, *field.dims, *dims[1:]) for field, _, name in fields}
        first = next(iter(blocks.values()))
        rest, columns = first.shape[first.ndim - len(dims) + 1 :], []
        for field, _, name in field_names(quantity.name, setting):
            block = np.broadcast_to(blocks.get(name, first.dtype.type(np.nan)), field.template.shape + rest)
            block, beyond = block.reshape(*field.shape, *rest), setting.space.shape[0] - field.places.stop
            padding = [(field.places.start, beyond), *[(0, 0)] * (block.ndim - 1)]
            columns.append(np.pad(block, padding, constant_values=np.nan) if np.any(padding) else block)
        values: Any = np.concatenate(columns, axis=1)
    elif quantity.name in data.data_vars:
        values = np.asarray(read(quantity.name, *dims), float)
    else:
        return None
    is_lazy = isinstance(values, da.Array)
    if all(np.isnan(block).all() for block in (values.blocks.ravel() if is_lazy else [values])):
        return None
    if not quantity.has_gaps:
        values = np.where(np.isnan(values), float(np.nan_to_num(quantity.default or 0)), values)
    return values if is_lazy else np.array(values, order="C") if values.ndim else float(values)


def _renamed(label: str, former: Mapping[str, str]) -> str:
    stem, colon, name = label.partition(": ")
    return stem + colon + former.get(name, name)


def _like(seconds: Floats, times: np.ndarray | None) -> np.ndarray:
    """As dates, if ``times`` are. Other calendars have no missing date, so a count of 0 must tell."""
    if times is None or times.dtype != object:
        return from_seconds(seconds, None if times is None else calendar_of(times))
    return np.asarray(
        cftime.num2date(np.nan_to_num(seconds), "seconds since 1970-01-01", times.flat[0].calendar)
    )


def is_errors(data: object) -> TypeGuard[xr.Dataset]:
    return isinstance(data, xr.Dataset) and {ERRORS_ATTRIBUTE, VERSION_ATTRIBUTE} <= data.attrs.keys()


def checked(data: object) -> xr.Dataset:
    """Refuse what is not an errors Dataset."""
    if not is_errors(data):
        raise InputError(
            "errors must be the Dataset that fit() returned, with its attributes; this is something else"
        )
    if (version := data.attrs[VERSION_ATTRIBUTE]) > ERRORS_VERSION:
        raise InputError(
            f"the errors have format version {version}, newer than this xmmda reads; upgrade xmmda"
        )
    return files.restore_labels(data)


def check_state(data: xr.Dataset, setting: Setting) -> None:
    """Refuse errors of another grid or quantity."""
    space = setting.space
    if data.attrs[ERRORS_ATTRIBUTE] != _signature(space):
        raise InputError(
            f"the errors are for another grid or variable, {data.attrs[ERRORS_ATTRIBUTE]}, "
            f"than the forecast's {_signature(space)}; fit again"
        )
    for field, _, key in field_names("model_error", setting):
        ours, theirs = _units(field, 2).get("units"), data[key].attrs.get("units") if key in data else None
        if ours and theirs and not _same_squares(ours, theirs):
            raise InputError(
                f"the errors' variances are in {theirs}, and the forecast's in {ours}; fit again"
            )
    for name, coordinate in space.coords.items():
        if coordinate.dims and name in data.coords and not same_coordinate(coordinate, data[name].variable):
            raise InputError(
                f"the errors are for another grid: their {name!r} differs from the forecast's; fit again"
            )


def _same_squares(*squares: str) -> bool:
    """Squaring would hide the difference between kelvin and degrees Celsius."""
    ours, theirs = (parse_units(_unsquared(units)) or units for units in squares)
    return type(ours) is type(theirs) and bool(ours == theirs)


def state_units(data: xr.Dataset, variable: Hashable | None) -> str:
    """Of one of the state's variables, or of its only one; empty if they are not known."""
    name = "model_error" if variable is None else f"model_error_{variable}"
    return _unsquared(data[name].attrs.get("units", "")) if name in data else ""


def _unsquared(units: str) -> str:
    root = units.removesuffix("^2")
    return root[1:-1] if root.startswith("(") else root


def _signature(space: Space) -> str:
    """A lone variable's name does not matter; its sizes do."""

    def describe(field: Field) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in field.template.sizes.items())
        return f"{field.name if len(space.fields) > 1 else ''}({sizes})"

    return "; ".join(map(describe, space.fields))


def _dim(name: str) -> str:
    """Dimensions of our own are prefixed, so that they cannot be taken for the state's."""
    return name if name == "model" else f"error_{name}"


def field_names(quantity: str, setting: Setting) -> Iterator[tuple[Field, str, str]]:
    """With several variables, a field's name ends in its variable's; then comes its transform's."""
    for field, transform in setting.scales.fields:
        variable = f"_{field.name}" if len(setting.space.fields) > 1 else ""
        yield field, transform, f"{quantity}{variable}" + f"_as_{transform}" * (transform != "none")


def _units(field: Field, power: int) -> dict[str, str]:
    units = str(field.template.attrs.get("units", "")) if power else "1"
    if units and power == 2:
        units = f"{units}^2" if units.isalpha() else f"({units})^2"
    return {"units": units} if units else {}
