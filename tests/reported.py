"""A forecast with fields aloft and at the surface, for reports to meet."""

import numpy as np
import xarray as xr

import xmmda
from xmmda.files import match_variables

NOON = np.datetime64("2024-01-13T12", "ns")


def weather(**fields):
    """Uniform fields. Those given as two values are at 1000 and 200 hPa."""
    coords = {"member": [0, 1, 2], "lat": [40.0, 50, 60], "lon": [0.0, 10, 20]}
    flat = xr.DataArray(np.zeros((3, 3, 3)) + np.reshape([-1, 0, 1], (3, 1, 1)), coords)
    level = xr.DataArray([1000.0, 200.0], dims="level", attrs={"units": "hPa"})
    data = {
        name: (flat + (xr.DataArray(value, {"level": level}) if np.ndim(value) else value)).assign_attrs(
            units=units
        )
        for name, (value, units) in fields.items()
    }
    return xr.Dataset(data).expand_dims(time=[NOON])


def departures(forecast, obs, **options):
    rows = xmmda.Filter(**options).innovations(forecast, obs)
    return sorted(rows.departure.values[rows.used.values])


def matched(obs, forecast):
    return match_variables(obs, forecast.isel(time=0, member=0, drop=True))
