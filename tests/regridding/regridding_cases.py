"""Grids and smooth fields for the regridding tests."""

import numpy as np
import xarray as xr

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def smooth(lat, lon):
    """A field that is smooth over the whole globe, poles included."""
    phi, lam = np.radians(lat.astype(float)), np.radians(lon.astype(float))
    return np.sin(phi) + np.cos(phi) * np.cos(lam - 0.3) + 0.5 * np.cos(phi) ** 2 * np.sin(2 * lam)


def _field(dims, lat_dims, lat, lon_dims, lon):
    coords = xr.Dataset(coords={"lat": (lat_dims, lat, NORTH), "lon": (lon_dims, lon, EAST)})
    return smooth(coords.lat, coords.lon).transpose(*dims).drop_attrs(deep=False).rename("t")


def grid(lat, lon):
    return _field(("lat", "lon"), "lat", np.asarray(lat, float), "lon", np.asarray(lon, float))


def globe(step, west=0.0):
    return grid(np.arange(-90 + step / 2, 90, step), np.arange(west, west + 360, step))


def stations(lat, lon):
    return _field(("station",), "station", np.asarray(lat, float), "station", np.asarray(lon, float))


def rotated(pole_lat, pole_lon, half_width=20.0, size=41):
    """A square grid about the equator of a sphere whose pole has been moved."""
    phi, lam = np.radians(np.meshgrid(*[np.linspace(-half_width, half_width, size)] * 2, indexing="ij"))
    tilt = np.radians(90 - pole_lat)
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    lat, lon = np.degrees(np.arcsin(z.clip(-1, 1))), (np.degrees(np.arctan2(y, x)) + pole_lon) % 360 - 180
    return _field(("y", "x"), ("y", "x"), lat, ("y", "x"), lon)


def noisy(field, seed=0):
    return field.copy(data=np.random.default_rng(seed).normal(size=field.shape))


def line(values, dim="x", **attrs):
    return xr.DataArray(np.asarray(values, float), {dim: (dim, values, attrs)}, dim)
