"""Small forecasts and observations, in memory and as weather centres would send them."""

from pathlib import Path

import eccodes
import numpy as np
import xarray as xr

LAT, LON = np.array([48.0, 47.0, 46.0]), np.array([10.0, 11.0, 12.0, 13.0])
START = np.datetime64("2023-06-01T00", "ns")
HOUR = np.timedelta64(1, "h")
# Two points that differ show a field that was flipped or transposed.
PATTERN = np.arange(12.0).reshape(3, 4) / 8

_GRID = {
    **{"Ni": 4, "Nj": 3, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1},
    **{"latitudeOfFirstGridPointInDegrees": 48, "latitudeOfLastGridPointInDegrees": 46},
    **{"longitudeOfFirstGridPointInDegrees": 10, "longitudeOfLastGridPointInDegrees": 13},
}


def message(value, *, sample="regular_ll_sfc_grib2", grid=_GRID, **keys):
    """One GRIB message whose field is ``value``, plus ``PATTERN`` if that is a number."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    first = {"centre": keys.pop("centre", "ecmf"), **grid, "dataDate": 20230601, "dataTime": 0}
    if sample.endswith("2"):
        first["productDefinitionTemplateNumber"] = keys.pop("template", 11 if "stepRange" in keys else 1)
    for key, setting in (first | {"paramId": keys.pop("paramId", 167)} | keys).items():
        eccodes.codes_set(handle, key, setting)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(handle, np.ravel(value if np.ndim(value) else value + PATTERN).astype(float))
    try:
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def monthly(value, month, **keys):
    """A seasonal system's monthly mean, in GRIB 1 as C3S has it."""
    local = {"localDefinitionNumber": 16, "stream": "msmm", "type": "fcmean", "verifyingMonth": month}
    first = {"centre": keys.pop("centre", "ecmf"), "setLocalDefinition": 1}
    return message(value, sample="regular_ll_sfc_grib1", **first, **local, **keys)


def write(path, messages):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(b"".join(messages))
    return path


def forecast(value, name="t", hours=(12,), **attrs):
    """Three members that are ``value`` on average."""
    coords = {"time": START + np.array(hours) * HOUR, "member": [0, 1, 2], "lat": LAT, "lon": LON}
    values = np.reshape(value, (-1, 1, 1, 1)) + np.array([-0.5, 0, 0.5])[:, None, None]
    values = values + np.zeros((len(hours), 3, 3, 4))
    return xr.DataArray(values, coords, name=name, attrs=attrs).to_dataset()


def report(value, name="t", lat=47.0, lon=11.0, hour=12, **attrs):
    """One observation at a point."""
    place = {"time": START + hour * HOUR, "lat": lat, "lon": lon}
    return xr.Dataset({name: ("row", [value], attrs)}, {key: ("row", [each]) for key, each in place.items()})


def over(data, hours):
    """The data with time bounds that end at their times."""
    ends = data["time"].values
    bounds = np.stack([ends - np.asarray(hours) * HOUR, ends], axis=-1)
    data = data.assign_coords(time_bnds=((*data["time"].dims, "bnds"), bounds))
    return data.assign_coords(time=data["time"].assign_attrs(bounds="time_bnds"))
